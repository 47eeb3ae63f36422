import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.rotations import from_axis_angle, from_bunge, random_rotations, to_bunge, unit

turns = st.floats(0, 360)
tilts = st.floats(0, 180) | st.sampled_from([0.0, 1e-9, 1e-6, 90.0, 180 - 1e-6, 180.0])


def test_orientations_are_passive():
    assert from_bunge([0, 45, 0])[1, 2] == pytest.approx(0.5**0.5)


def test_bunge_angles_agree_with_orix():
    quaternion = pytest.importorskip("orix.quaternion")
    angles = np.random.default_rng(0).uniform(0, [360, 180, 360], (50, 3))
    theirs = quaternion.Rotation.from_euler(angles, direction="lab2crystal", degrees=True)
    np.testing.assert_allclose(from_bunge(angles), theirs.to_matrix(), atol=1e-12)
    np.testing.assert_allclose(to_bunge(theirs.to_matrix()), angles, atol=1e-9)
    np.testing.assert_allclose(from_bunge(np.radians(angles), degrees=False), from_bunge(angles))


@given(turns, tilts, turns)
def test_angles_survive_a_round_trip_even_at_gimbal_lock(first, tilt, last):
    matrix = from_bunge([first, tilt, last])
    np.testing.assert_allclose(from_bunge(to_bunge(matrix)), matrix, atol=1e-7)


def test_axis_and_angle_agree_with_scipy():
    rng = np.random.default_rng(1)
    axes, angles = rng.normal(size=(20, 3)), rng.uniform(-360, 360, 20)
    expected = Rotation.from_rotvec(unit(axes) * angles[:, None], degrees=True).as_matrix()
    np.testing.assert_allclose(from_axis_angle(axes, angles), expected, atol=1e-12)


def test_missing_orientations_stay_missing_and_none_give_none():
    angles = [[[np.nan, 0, 0], [10, 20, 30]]]
    np.testing.assert_allclose(to_bunge(from_bunge(angles)), [[[np.nan] * 3, [10, 20, 30]]])
    assert to_bunge(from_bunge(np.empty((0, 3, 3)))).shape == (0, 3, 3)


def test_random_rotations_are_uniform():
    rotations = random_rotations(np.random.default_rng(2), 4000)
    angles = Rotation.from_matrix(rotations).magnitude()
    assert stats.kstest(angles, lambda angle: (angle - np.sin(angle)) / np.pi).pvalue > 0.01
    assert stats.kstest(rotations[:, 0, 2], stats.uniform(-1, 2).cdf).pvalue > 0.01
