from pathlib import Path

import numpy as np

from gbe_jax import Boundaries
from gbe_jax.fields.traced import TracedField
from gbe_jax.inference.results import Fit

SAVED = Path(__file__).parents[1] / "saved"


def test_twins_keep_their_energies_and_the_field_is_saved_whole(x64):
    base, planes = (
        Fit.open(SAVED / f"format-2-{name}.nc").field for name in ("misorientation", "symmetric")
    )
    field = TracedField.from_dataset(TracedField(base, planes).to_dataset())
    asked = Boundaries.from_names(["twin (111)", "sigma3 (1-10)", "sigma5 (310)"])
    at = asked.misorientations, asked.normals_crystal
    added = np.asarray(planes.values(*at)) * [[0], [0], [1]]
    np.testing.assert_allclose(field.values(*at), np.hstack([base.values(*at), added]), atol=1e-9)
