import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gbe_jax import Boundaries, DataWarning, InputError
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


def test_radians_read_as_degrees_are_warned_of():
    angles = np.random.default_rng(3).uniform(0, [2 * np.pi, np.pi, 2 * np.pi], (2, 3, 3))
    with pytest.warns(DataWarning, match="degrees=False"):
        Boundaries.from_arrays(*angles, np.eye(3))
    with warnings.catch_warnings(action="error"):
        Boundaries.from_arrays(*angles, np.eye(3), degrees=False)
        Boundaries.from_arrays(angles[0], np.degrees(angles[1]), np.eye(3))
        Boundaries.from_arrays(*angles, np.eye(3), form="rodrigues", active=True)


@pytest.mark.parametrize("count", [1, 3, 5])
def test_one_pair_of_matrices_serves_every_normal(count):
    rng = np.random.default_rng(4)
    (a, b), normals = random_rotations(rng, 2), unit(rng.normal(size=(count, 3)))
    boundaries = Boundaries.from_arrays(a.round(4), b, normals)
    np.testing.assert_allclose(boundaries.misorientations, [a @ b.T] * count, atol=2e-4)
    np.testing.assert_allclose(boundaries.normals_crystal, normals @ a.T, atol=2e-4)


@pytest.mark.parametrize(
    "matrix", [np.diag([1, 1, -1]), [[3, 1, 0], [-1, 3, 0], [0, 0, 1]], 1.02 * np.eye(3)]
)
def test_a_faulty_matrix_is_not_three_sets_of_angles(matrix):
    with pytest.raises(InputError, match="looks like one matrix"):
        Boundaries.from_arrays(matrix, np.eye(3), np.eye(3))


def test_orientations_in_other_forms():
    angles = np.random.default_rng(5).uniform(0, 180, (2, 3, 3))
    expected = Boundaries.from_arrays(*angles, np.eye(3))
    turns = [Rotation.from_euler("ZXZ", each, degrees=True) for each in angles]
    for given, form in [(turns, None), ([each.as_quat() for each in turns], "xyzw")]:
        found = Boundaries.from_arrays(*given, np.eye(3), form=form, active=True)
        np.testing.assert_allclose(found.misorientations, expected.misorientations, atol=1e-12)
        np.testing.assert_allclose(found.normals_crystal, expected.normals_crystal, atol=1e-12)
