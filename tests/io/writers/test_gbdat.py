import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gbe_jax import Boundaries
from gbe_jax.crystal.rotations import from_bunge, random_rotations
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.io.writers.gbdat import write_gbdat

# GBToolbox's groups, in SciPy's words. A dihedral group has a two-fold axis along X.
GBTOOLBOX = {
    "m-3m": ("O", "Z"),
    "6/mmm": ("D6", "Z"),
    "4/mmm": ("D4", "Z"),
    "mmm": ("D2", "Z"),
    "-3m": ("D3", "Z"),
    "2/m": ("C2", "Y"),
    "-1": ("C1", "Z"),
}


@pytest.mark.parametrize("symmetry", GBTOOLBOX)
def test_equivalent_boundaries_stay_equivalent_in_gbtoolbox(symmetry, tmp_path):
    rng, ours = np.random.default_rng(0), laue_rotations(symmetry)
    grains = ours[rng.integers(len(ours), size=(2, 200))] @ random_rotations(rng, 2, 1)
    boundaries = Boundaries.from_arrays(*grains, np.tile([1, 2, 3], (200, 1)))
    write_gbdat(boundaries, np.ones(200), symmetry, tmp_path / "out.gbdat")

    table = np.loadtxt(tmp_path / "out.gbdat", skiprows=6)
    theirs = Rotation.create_group(*GBTOOLBOX[symmetry]).as_matrix().reshape(-1, 9)
    for angles in (table[:, :3], table[:, 3:6]):
        relabellings = from_bunge(angles) @ from_bunge(angles[0]).T
        assert ((relabellings.reshape(-1, 9) @ theirs.T).max(axis=1) > 3 - 1e-8).all()
