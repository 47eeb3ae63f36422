import numpy as np
import pytest

from gbe_jax.data.sections.grid import Grid
from gbe_jax.errors import InputError

GRIDS = [
    Grid((9, 12), (0.3, 0.3), (5.0, -2.0)),
    *(Grid((9, 12), (1, 0.75**0.5), (3, 1), s) for s in (0.5, -0.5)),
]


@pytest.mark.parametrize("grid", GRIDS)
def test_grid_is_found_from_shuffled_rounded_and_missing_points(grid):
    nodes = np.random.default_rng(0).permutation(grid.size)[:80]
    points = grid.positions(nodes)
    found, found_nodes = Grid.through(*points.round(2).T)
    assert (found.shape, found.stagger) == (grid.shape, grid.stagger)
    np.testing.assert_allclose(found.positions(found_nodes), points, atol=0.01)
    np.testing.assert_array_equal(found.nearest(points + 0.05), found_nodes)


@pytest.mark.parametrize("grid", GRIDS)
def test_neighbours_and_cells_agree_with_distances(grid):
    nodes = np.arange(grid.size)
    points = grid.positions(nodes)
    distances = np.linalg.norm(points[:, None] - points, axis=-1) / grid.step[0]
    for row, ring in zip(distances, grid.neighbours(nodes), strict=True):
        assert sorted(ring[ring >= 0]) == np.flatnonzero((row > 0) & (row < 1.5)).tolist()
    x, y = np.moveaxis(points[grid.cells(nodes)], -1, 0)
    areas = (x * np.roll(y, -1, 1) - y * np.roll(x, -1, 1)).sum(axis=1) / 2
    np.testing.assert_allclose(areas, grid.spacing**2 / (2 if grid.stagger else 1))


def test_points_off_any_grid_are_refused():
    with pytest.raises(InputError, match=r"not evenly spaced|scattered"):
        Grid.through(*np.random.default_rng(0).random((2, 500)))
    with pytest.raises(InputError, match="2-D map"):
        Grid.through(np.arange(9.0), np.zeros(9))
