import numpy as np
import pytest

from gbe_jax import DataWarning, Junctions
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations
from gbe_jax.data.screening import screen


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("symmetry", ["m-3m", "6/mmm"])
def test_an_angle_over_180_degrees_is_odd_unless_a_twin_lies_opposite(symmetry):
    normals = from_axis_angle((0, 0, 1), [0, 85, 275]) @ np.array([1.0, 0, 0])
    grains = random_rotations(np.random.default_rng(3), 3)

    def junction():
        return Junctions.from_arrays([grains], [normals], [(0, 0, 1)], symmetry=symmetry)

    assert junction().dihedral_angles[0, 0] == pytest.approx(190)
    with pytest.warns(DataWarning, match="kept junction 1 in spite of a dihedral angle over 180°"):
        assert screen(junction()).all()
    grains[2] = grains[1] @ from_axis_angle(normals[0], 180)
    assert screen(junction()).all()
