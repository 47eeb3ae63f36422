import numpy as np
import pytest

from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import LAUE_GROUPS, laue_rotations
from gbe_jax.plotting.grains import pole_colours


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_equivalent_directions_have_one_colour(symmetry):
    poles = unit(np.random.default_rng(0).normal(size=(50, 3)))
    images = poles @ laue_rotations(symmetry)
    colours = pole_colours(np.concatenate([images, -images]), symmetry)
    assert np.ptp(colours, axis=0).max() < 1e-6 < 0.5 < np.ptp(colours)


@pytest.mark.parametrize(
    ("symmetry", "poles"),
    [("m-3m", [(1, 0, 0), (0, 1, -1), (1, -1, 1)]), ("6/mmm", [(0, 0, 1), (1, 0, 0), (0, 1, 0)])],
)
def test_the_corners_are_red_green_and_blue(symmetry, poles):
    np.testing.assert_array_equal(pole_colours(unit(poles), symmetry).round(), np.eye(3))
