import numpy as np
import pytest

from gbe_jax import InputError
from gbe_jax.crystal.rotations import from_axis_angle, from_bunge, random_rotations
from gbe_jax.crystal.symmetry import LAUE_GROUPS, disorientation_angle, laue_name, laue_rotations

PROPER_GROUPS = {
    "-1": "C1",
    "2/m": "C2z",
    "mmm": "D2",
    "4/m": "C4",
    "4/mmm": "D4",
    "-3": "C3",
    "-3m": "D3",
    "6/m": "C6",
    "6/mmm": "D6",
    "m-3": "T",
    "m-3m": "O",
}


def orix_group(name):
    return getattr(pytest.importorskip("orix.quaternion.symmetry"), PROPER_GROUPS[name])


def test_all_eleven_groups_are_there():
    assert set(LAUE_GROUPS) == set(PROPER_GROUPS)


@pytest.mark.parametrize("name", LAUE_GROUPS)
def test_the_rotations_are_those_of_orix(name):
    ours, theirs = laue_rotations(name), orix_group(name).to_matrix()
    matches = np.abs(ours[:, None] - theirs).max(axis=(2, 3)) < 1e-9
    assert (matches.sum(axis=0) == 1).all()
    assert (matches.sum(axis=1) == 1).all()
    np.testing.assert_array_equal(ours[0], np.eye(3))


@pytest.mark.parametrize("name", ["m-3m", "6/mmm", "-3m", "2/m"])
def test_disorientation_angles_agree_with_orix(name):
    quaternion = pytest.importorskip("orix.quaternion")
    angles = np.random.default_rng(0).uniform(0, [360, 180, 360], (2, 40, 3))
    a, b = (quaternion.Orientation.from_euler(x, orix_group(name), degrees=True) for x in angles)
    ours = disorientation_angle(from_bunge(angles[0]) @ from_bunge(angles[1]).mT, name)
    np.testing.assert_allclose(ours, a.angle_with(b, degrees=True), atol=1e-5)


def test_cubic_disorientations_follow_mackenzie():
    angles = disorientation_angle(random_rotations(np.random.default_rng(0), 20_000), "m-3m")
    assert 62 < angles.max() < 62.8
    assert angles.mean() == pytest.approx(40.74, abs=0.25)
    assert disorientation_angle(from_axis_angle((1, 1, 1), 180), "m-3m") == pytest.approx(60)


def test_names():
    assert (laue_name("cubic"), laue_name("hexagonal")) == ("m-3m", "6/mmm")
    with pytest.raises(InputError, match=r"'fcc'.*6/mmm"):
        laue_name("fcc")
