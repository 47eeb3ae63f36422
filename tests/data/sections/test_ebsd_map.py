import numpy as np
import pytest

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.rotations import from_bunge, random_rotations, to_bunge
from gbe_jax.crystal.symmetry import LAUE_GROUPS, disorientation_angle
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.sections import quaternions
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.errors import DataWarning, InputError

Y, X = np.mgrid[:4, :5].reshape(2, -1)
MATRICES = random_rotations(np.random.default_rng(0), 20)


def matrices(ebsd):
    return quaternions.to_matrices(ebsd.quaternions)


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_quaternions_give_the_disorientations_of_matrices(symmetry):
    a, b = MATRICES[:10], MATRICES[10:]
    pairs = np.arange(20).reshape(2, 10).T
    found = quaternions.disorientations(quaternions.from_matrices(MATRICES), pairs, symmetry)
    np.testing.assert_allclose(found, disorientation_angle(a @ b.mT, symmetry), atol=1e-3)


@pytest.mark.parametrize("given", [MATRICES, to_bunge(MATRICES)])
def test_conventions_are_those_of_the_other_readers(given):
    conventions = Conventions(active=True, hexagonal_x="a*")
    ebsd = EBSDMap.from_arrays(X, Y, given, symmetry="hexagonal").read_as(conventions)
    np.testing.assert_allclose(matrices(ebsd), conventions.from_matrices(MATRICES), atol=1e-5)


def test_crystal_map_of_orix():
    from orix.crystal_map import CrystalMap, PhaseList
    from orix.quaternion import Rotation

    angles, numbers = to_bunge(MATRICES), np.array([-1, 0, 0] + [1] * 17)
    phases = PhaseList(names=["beta", "alpha"], point_groups=["432", "622"])
    crystal_map = CrystalMap(Rotation.from_euler(angles, degrees=True), numbers, X, Y, phases)
    with pytest.warns(DataWarning, match="Phase 1 is used"):
        ebsd = EBSDMap.from_crystal_map(crystal_map)
    assert ebsd.symmetry == "6/mmm"
    assert ebsd.status.tolist() == [0, -1, -1] + [1] * 17
    np.testing.assert_allclose(matrices(ebsd)[3:], from_bunge(angles[3:]), atol=1e-5)


def test_a_layer_keeps_crystal_directions_along_its_own_axes():
    ids = np.arange(1, 13).reshape(1, 3, 4)
    grain_map = GrainMap.from_arrays(ids, MATRICES, (1, 2, 3), axes="xyz")
    ebsd = EBSDMap.from_layer(grain_map, 0, 0)
    assert (ebsd.grid.shape, ebsd.grid.step) == ((4, 3), (2, 3))
    np.testing.assert_allclose(matrices(ebsd)[1][:, 0], MATRICES[ids[0, 1, 0]][:, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y, MATRICES[1:]), "shape"),
        ((X, Y, 2 * MATRICES), "not a rotation"),
        ((X, Y, MATRICES * np.nan), "no point"),
        ((X * np.nan, Y, MATRICES), "NaN"),
        ((np.tile(X, 2), np.tile(Y, 2), np.tile(MATRICES, (2, 1, 1))), "repeat"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        EBSDMap.from_arrays(*arguments)
