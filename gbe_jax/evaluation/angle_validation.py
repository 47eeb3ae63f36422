"""Cross-validation of the misorientation model, by the angles at junctions that it has not seen."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int

from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.inference.misorientation.building import Ingredients
from gbe_jax.inference.misorientation.estimation import AngleModel, estimate, field_prior
from gbe_jax.threads import single_threaded_blas


@single_threaded_blas()
def held_out_angles(
    junctions: Dihedrals,
    folds: Int[np.ndarray, "junction"],
    columnar: bool,
    progress: Callable[[str], None] | None,
) -> Float[np.ndarray, "junction 3"]:
    """Each junction's angles, in degrees, as the other folds predict them. Needs float64."""
    ingredients = Ingredients.of(junctions, columnar)
    model, prior = AngleModel.of(ingredients), field_prior(ingredients.field)
    expected = np.empty((len(junctions), 3))
    for fold in range(folds.max() + 1):
        if progress:
            progress(f"fold {fold + 1} of {folds.max() + 1}: misorientation")
        # Weights of zero leave a fold out, and the shapes, and so the compiled code, as they are.
        weights = jax.device_put(ingredients.weights * (folds != fold))
        found = estimate(model._replace(weights=weights), prior)
        sites = model.sites(found.posterior.mean)
        angles = np.asarray(model.likelihood.expected_degrees(sites[:, :3], sites[0, 3]))
        expected[folds == fold] = angles[folds == fold]
    return expected
