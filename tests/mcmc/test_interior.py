import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from gbe_jax.mcmc.interior import find_interior_points
from gbe_jax.mcmc.walls import Quadratic, Walls

ROUND, ORIGIN = np.eye(2), np.zeros(2)


def find(linear=None, quadratic=(), equality=None, factor=ROUND):
    """Points that are checked to be strictly inside."""
    walls = Walls(linear, tuple(Quadratic(*wall) for wall in quadratic), equality)
    points = find_interior_points(np.random.default_rng(0), 0 * factor[0], factor, walls, 4)
    if linear:
        assert (points @ np.transpose(linear[0]) + linear[1] > 0).all()
    for matrix, vector, constant in quadratic:
        assert (((points @ matrix + vector) * points).sum(axis=1) + constant > 0).all()
    return points


def ball(center, radius, sign=1):
    center = np.array(center, float)
    return -sign * np.eye(len(center)), 2 * sign * center, sign * (radius**2 - center @ center)


@pytest.mark.parametrize(
    "region",
    [
        {"linear": ([[1, 0]], [-1e6])},
        {"linear": ([[1e-6, 1], [1e-6, -1]], [-35e-6, -35e-6])},
        {"linear": ([[1, 0], [-1, 0]], [-5, 5 + 1e-9])},
        {"quadratic": [ball([100, 0], 1e-2)]},
        {"quadratic": [ball([5, 0], 1), ball([5, 1.9999], 1)]},
        {"quadratic": [ball(ORIGIN, 1e3, -1)]},
        {"quadratic": [ball(ORIGIN, 5, -1), ball(ORIGIN, 5 + 1e-6)]},
        {"quadratic": [(np.array([[0, 1], [1, 0]]), ORIGIN, -50)], "linear": (-ROUND, 0)},
        {"quadratic": [ball(ORIGIN, 10, -1)], "linear": ([[1, 0], [0, 1], [-1, -1]], [1, 1, 9.5])},
        {"quadratic": [ball(ORIGIN, 1)], "linear": ([[1, 0]], [-0.9999])},
    ],
)
def test_hard_regions_have_a_start(region):
    find(**region)


def test_the_start_is_near_the_mass():
    wedge = [[1e-4, 1], [1e-4, -1]], [-35e-4, -35e-4]
    assert np.abs(find(wedge) - [35, 0]).max() < 1


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({"linear": ([[1, 0], [-1, 0]], [-1, 0])}, "is empty"),
        ({"linear": ([[1e-9, 0], [-1e6, 0]], [-1e-15, 0])}, "is empty"),
        ({"linear": ([[1, 0], [0, 0]], [0, -1])}, "empty: row 1"),
        ({"quadratic": [(-ROUND, ORIGIN, -1)]}, "is empty"),
        ({"quadratic": [(0 * ROUND, ORIGIN, -1)]}, "is empty"),
        ({"quadratic": [ball([0, 0], 1), ball([3, 0], 1)]}, "is empty"),
        ({"quadratic": [ball(ORIGIN, 1), ball(ORIGIN, 2, -1)]}, "seems empty"),
        ({"equality": ([[1, 0], [2, 0]], [0, 1])}, "empty: the equalities contradict"),
        ({"equality": ([[1, 1]], [1]), "linear": (ROUND, 0)}, "is empty"),
        ({"linear": ([[1, 1], [-3, -3]], [-1, 3])}, "no interior"),
        ({"linear": ([[1, 0], [0, 1], [-1, -1]], 0)}, "no interior"),
        ({"quadratic": [ball([1, 2], 0)]}, "no interior"),
        ({"quadratic": [ball(ORIGIN, 0)]}, "no interior"),
        ({"quadratic": [ball(ORIGIN, 1)], "linear": ([[1, 0]], [-1])}, "no interior"),
        ({"quadratic": [ball(ORIGIN, 2), ball(ORIGIN, 2, -1)]}, "no interior"),
        ({"equality": (ROUND, ORIGIN)}, "single point"),
    ],
)
def test_impossible_regions_name_their_cause(region, message):
    with pytest.raises(ValueError, match=message):
        find(**region)


@settings(max_examples=100)
@given(seed=st.integers(0, 2**32), dimension=st.integers(1, 12), ratio=st.integers(1, 4))
def test_feasibility_agrees_with_a_linear_program(seed, dimension, ratio):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(ratio * dimension, dimension))
    offset = rng.normal(size=len(matrix)) + 0.3
    scales = 10 ** rng.uniform(-6, 6, len(matrix))
    factor = rng.normal(size=(dimension, dimension)) * 10 ** rng.uniform(-2, 2, dimension)
    linear = matrix * scales[:, None], offset * scales
    if linprog(np.zeros(dimension), -matrix, offset, bounds=(None, None)).success:
        find(linear, factor=factor)
    else:
        with pytest.raises(ValueError, match="is empty"):
            find(linear, factor=factor)
