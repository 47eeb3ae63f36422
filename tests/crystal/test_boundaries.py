import numpy as np
import pytest

from gbe_jax import Boundaries, InputError
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import laue_rotations


def flatten(misorientations, normals):
    return np.concatenate([misorientations.reshape(-1, 9), normals.reshape(-1, 3)], axis=1)


def test_misorientation_and_crystal_normal_agree_with_orix():
    quaternion = pytest.importorskip("orix.quaternion")
    vector = pytest.importorskip("orix.vector")
    rng = np.random.default_rng(0)
    angles, normals = rng.uniform(0, [360, 180, 360], (2, 20, 3)), unit(rng.normal(size=(20, 3)))
    a, b = (quaternion.Rotation.from_euler(x, degrees=True) for x in angles)
    boundaries = Boundaries.from_arrays(*angles, 7 * normals)
    np.testing.assert_allclose(boundaries.misorientations, (a * ~b).to_matrix(), atol=1e-12)
    expected = (a * vector.Vector3d(normals)).data
    np.testing.assert_allclose(boundaries.normals_crystal, expected, atol=1e-12)


@pytest.mark.parametrize(("symmetry", "count"), [("m-3m", 2304), ("6/mmm", 576), ("-1", 4)])
def test_equivalents_are_all_the_relabellings_of_two_grains(symmetry, count):
    rng = np.random.default_rng(1)
    (a, b), normal = random_rotations(rng, 2), unit(rng.normal(size=3))
    group = laue_rotations(symmetry)
    relabelled = [
        (first @ one, second @ other, sign * normal)
        for one, other in [(a, b), (b, a)]
        for first in group
        for second in group
        for sign in (1, -1)
    ]
    boundaries = Boundaries.from_arrays(*map(np.array, zip(*relabelled, strict=True)))
    expected = flatten(boundaries.misorientations, boundaries.normals_crystal)
    found = flatten(*equivalents(a @ b.T, a @ normal, symmetry))
    matches = found @ expected.T > 4 - 1e-9
    assert matches.shape == (count, count)
    assert (matches.sum(axis=0) == 1).all()


def test_boundaries_in_the_crystal_frame_repeat_a_single_argument():
    misorientation = random_rotations(np.random.default_rng(2), 1)[0]
    boundaries = Boundaries.from_crystal(misorientation, np.eye(3))
    np.testing.assert_allclose(boundaries.misorientations, [misorientation] * 3, atol=1e-12)
    np.testing.assert_allclose(boundaries.normals_crystal, np.eye(3), atol=1e-12)
    assert (len(boundaries[1]), len(boundaries[1:])) == (1, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"normals_sample": [[0, 0, 1], [0, 0, 0]]}, "boundary 2: .* length 0"),
        ({"normals_sample": [[0, 0, 1]]}, "equally long"),
        ({"orientations_a": [[0, 0, 0], [np.nan, 0, 0]]}, "boundary 2: .* NaN"),
        ({"orientations_a": [np.eye(3), -np.eye(3)]}, "boundary 2: .* not a rotation"),
        ({"orientations_b": np.zeros((2, 4))}, r"has shape \(2, 4\)"),
        ({"orientations_b": [["a", "b", "c"]] * 2}, "array of numbers"),
    ],
)
def test_bad_arrays_are_explained(change, message):
    good = dict.fromkeys(["orientations_a", "orientations_b", "normals_sample"], np.ones((2, 3)))
    with pytest.raises(InputError, match=message):
        Boundaries.from_arrays(**good | change)
