import numpy as np
import pytest

from gbe_jax import GrainMap, InputError
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations
from gbe_jax.crystal.symmetry import disorientation_angle, laue_rotations
from gbe_jax.errors import DataWarning

IDS = np.random.default_rng(0).integers(1, 4, (10, 11, 12))
TABLE = random_rotations(np.random.default_rng(1), 4)


@pytest.mark.parametrize("symmetry", ["m-3m", "6/mmm"])
def test_voxels_are_averaged_across_equivalents_and_strays(symmetry):
    rng = np.random.default_rng(0)
    noise = from_axis_angle(rng.normal(size=(*IDS.shape, 3)), 2.0)
    voxels = rng.choice(laue_rotations(symmetry), IDS.shape) @ TABLE[IDS] @ noise
    voxels[0] = random_rotations(rng, 11, 12)
    voxels[1] = np.nan
    found = GrainMap.from_arrays(IDS, voxels, symmetry=symmetry).orientations
    assert disorientation_angle(found[1:] @ TABLE[1:].mT, symmetry).max() < 0.5


def test_sparse_ids_are_renumbered():
    grain_map = GrainMap.from_arrays(IDS * 10**12, TABLE[IDS], axes="xyz")
    np.testing.assert_allclose(grain_map.orientations[grain_map.grain_ids], TABLE[IDS], atol=1e-9)


def test_axes():
    found = GrainMap.from_arrays(IDS.transpose(1, 2, 0), TABLE, axes="yzx")
    np.testing.assert_array_equal(found.grain_ids, IDS)


def test_a_grain_without_an_orientation_is_left_out():
    with pytest.warns(DataWarning, match="first: 2"):
        found = GrainMap.from_arrays(IDS, TABLE * np.array([1, 1, np.nan, 1])[:, None, None])
    assert set(found.grain_ids.ravel()) == {1, -1, 3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((IDS[0], TABLE), "three dimensions"),
        ((IDS / 2, TABLE), "whole numbers"),
        ((0 * IDS, TABLE), "no grain"),
        ((IDS, TABLE[1:]), "a row for each grain id from 0 to 3"),
        ((IDS, np.ones((4, 5))), "3 Bunge angles or a 3×3 matrix"),
        ((IDS, TABLE, (1, 0, 1)), "three positive lengths"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(InputError, match=message):
        GrainMap.from_arrays(*arguments)
