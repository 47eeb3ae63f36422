import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gbe_jax import InputError
from gbe_jax.crystal.arrays import as_orientations
from gbe_jax.crystal.rotations import from_bunge

pytestmark = pytest.mark.filterwarnings("error")

ANGLES = np.random.default_rng(0).uniform(0, [360, 180, 360], (4, 3, 3))
PASSIVE = from_bunge(ANGLES)
ACTIVE = Rotation.from_euler("ZXZ", ANGLES, degrees=True)
XYZW = ACTIVE.as_quat()


def convert(values, shape=(3,), **options):
    return as_orientations("grains", values, shape, "junction", **options)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (ANGLES, {}),
        (np.radians(ANGLES), {"degrees": False}),
        (PASSIVE.round(7), {}),
        (ACTIVE.as_matrix(), {"active": True}),
        (ACTIVE, {"active": True}),
        (ACTIVE.inv(), {"active": False}),
        ([[ACTIVE[i][k] for k in range(3)] for i in range(4)], {"active": True}),
        (-XYZW, {"form": "xyzw", "active": True}),
        (ACTIVE.inv().as_quat(scalar_first=True), {"form": "wxyz", "active": False}),
        (XYZW[..., :3] / XYZW[..., 3:], {"form": "rodrigues", "active": True}),
    ],
)
def test_every_form_agrees_with_scipy(values, options):
    np.testing.assert_allclose(convert(values, **options), PASSIVE, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_orix_objects_carry_their_sense():
    quaternion = pytest.importorskip("orix.quaternion")
    grains = quaternion.Orientation.from_euler(ANGLES, quaternion.symmetry.Oh, degrees=True)
    np.testing.assert_allclose(convert(grains), PASSIVE, atol=1e-9)
    np.testing.assert_allclose(convert(~grains, active=True), PASSIVE, atol=1e-9)
    np.testing.assert_allclose(convert([grains[0, k] for k in range(3)], ()), PASSIVE[0], atol=1e-9)
    vectors = grains.to_rodrigues().data
    np.testing.assert_allclose(convert(vectors, form="rodrigues", active=False), PASSIVE, atol=1e-6)


def test_one_matrix_is_not_three_rows_of_angles():
    np.testing.assert_allclose(convert(PASSIVE[0, 0], ()), PASSIVE[0, :1], atol=1e-12)
    np.testing.assert_allclose(convert(ANGLES[0], ()), PASSIVE[0])
    np.testing.assert_allclose(convert(ANGLES[0, 0], ()), PASSIVE[0, :1])
    np.testing.assert_allclose(convert(ACTIVE[0][0], (), active=True), PASSIVE[0, :1], atol=1e-12)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (ACTIVE, {}, "need their sense"),
        (XYZW, {"form": "xyzw"}, "need their sense"),
        (XYZW, {"active": True}, "form='wxyz' if the scalar part is first"),
        (2 * XYZW, {"form": "xyzw", "active": True}, "junction 1: .*unit quaternion"),
        (ANGLES, {"degrees": False}, "too large for radians"),
        (ANGLES, {"form": "euler"}, "choose one of bunge"),
        (PASSIVE[:, 0], {}, r"must have shape \(n, 3, 3, 3\)"),
        (-PASSIVE, {}, "not a rotation matrix"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(values, options, message):
    with pytest.raises(InputError, match=message):
        convert(values, **options)
