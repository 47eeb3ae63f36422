"""The square or hexagonal grid on which a map's points lie."""

from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from gbe_jax.errors import InputError, warn

_MOST_OFFSET_STEPS = 0.3
_MOST_NODES_A_POINT = 50
_LEAST_GAP = 0.2  # of a step, in which no point of any tile lies
MOST_POINTS = 40_000_000
"""Of one map, which then takes about 10 GB to measure."""

Ticks = tuple[Int[np.ndarray, "point"], float, float]
"""Whole numbers i, a step and an origin with coordinates ≈ origin + i·step."""


@dataclass(frozen=True)
class Grid:
    """Nodes numbered row by row. On a hexagonal grid, odd rows are shifted by `stagger` steps."""

    shape: tuple[int, int]  # rows (y), columns (x)
    step: tuple[float, float] = (1.0, 1.0)  # x, y
    origin: tuple[float, float] = (0.0, 0.0)
    stagger: float = 0.0  # 0 or ±0.5

    @classmethod
    def through(cls, x: np.ndarray, y: np.ndarray) -> tuple[Self, Int[np.ndarray, "point"]]:
        """The grid that holds these points, in any order and with any missing, and their nodes."""
        if min(len(np.unique(x)), len(np.unique(y))) < 3:
            raise InputError("the points have fewer than 3 values of x or of y: give a 2-D map")
        (columns, dx, x0), (rows, dy, y0) = _on_ticks(x, y) or _snapped(x, y)
        parity, stagger = (columns + rows) % 2, 0.0
        if (parity == parity[0]).all():  # the ticks along x are half steps
            stagger = -0.5 if parity[0] else 0.5
            columns, dx, x0 = columns // 2, 2 * dx, x0 + dx * int(parity[0])
        shape = int(rows.max()) + 1, int(columns.max()) + 1
        if shape[0] * shape[1] > min(_MOST_NODES_A_POINT * len(x), MOST_POINTS):
            raise InputError(
                f"the {len(x):,} points are scattered over a grid of {shape[1]:,} × {shape[0]:,}: "
                "look for a wrong coordinate, or export each region as a map of its own"
            )
        return cls(shape, (dx, dy), (x0, y0), stagger), rows * shape[1] + columns

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def spacing(self) -> float:
        """The side of the square with the area of one point."""
        return float(np.sqrt(self.step[0] * self.step[1]))

    def positions(self, nodes: Int[np.ndarray, "..."]) -> Float[np.ndarray, "... 2"]:
        """The (x, y) of nodes, in the map's own axes and unit."""
        rows, columns = np.divmod(nodes, self.shape[1])
        return np.stack([columns + self.stagger * (rows % 2), rows], -1) * self.step + self.origin

    def nearest(self, positions: Float[np.ndarray, "... 2"]) -> Int[np.ndarray, "..."]:
        """The nearest node in the nearest row, which resamples a map on any other grid."""
        across, down = np.moveaxis((positions - self.origin) / self.step, -1, 0)
        rows = np.clip(np.rint(down), 0, self.shape[0] - 1).astype(int)
        columns = np.clip(np.rint(across - self.stagger * (rows % 2)), 0, self.shape[1] - 1)
        return rows * self.shape[1] + columns.astype(int)

    def neighbours(self, nodes: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n ring"]:
        """The 6 or 8 nodes around each, or −1 beyond the edge. The first half come later."""
        rows, columns = np.divmod(nodes[:, None], self.shape[1])
        if self.stagger:
            down, across = np.array([[0, 1, 1, 0, -1, -1], [1, 0, -1, -1, -1, 0]])
            across = across + (down != 0) * (rows % 2 == (self.stagger > 0))
        else:
            down, across = np.array([[0, 1, 1, 1, 0, -1, -1, -1], [1, 1, 0, -1, -1, -1, 0, 1]])
        rows, columns = rows + down, columns + across
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        return np.where(inside, rows * self.shape[1] + columns, -1)

    def cells(self, nodes: Int[np.ndarray, "n"]) -> Int[np.ndarray, "cell corner"]:
        """The squares or triangles that begin at these nodes, with corners anticlockwise."""
        ring = np.column_stack([nodes, self.neighbours(nodes)])
        corners = [[0, 1, 2], [0, 2, 3]] if self.stagger else [[0, 1, 2, 3]]
        cells = ring[:, corners].reshape(-1, len(corners[0]))
        return cells[(cells >= 0).all(axis=1)]

    def blocks(self) -> list[Int[np.ndarray, "n"]]:
        """All nodes, in pieces small enough for their neighbours to fit in the cache."""
        return np.array_split(np.arange(self.size), self.size // 50_000 + 1)


def _on_ticks(x: np.ndarray, y: np.ndarray) -> tuple[Ticks, Ticks] | None:
    """None unless all the points lie on one grid. Tiles half a step apart only seem to."""
    if not ((across := _ticks(x)) and (down := _ticks(y))):
        return None
    columns, rows = across[0], down[0]
    is_hexagonal = not np.ptp((columns + rows) % 2)
    width = columns.max() + 4
    keys = np.sort(rows * width + columns)
    some = keys[:: len(keys) // 2000 + 1]
    for offset in (2, width + 1) if is_hexagonal else (1, width):
        if np.mean(keys[np.searchsorted(keys, some + offset) % len(keys)] == some + offset) < 0.1:
            return None
    return across, down


def _ticks(values: np.ndarray) -> Ticks | None:
    distinct, which = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    # Weighted, so that neither rounding noise nor one wide hole passes for the step.
    weights = np.minimum(gaps, np.ptp(distinct) / 50)
    step = np.quantile(gaps, 0.5, weights=weights, method="inverted_cdf")
    step = gaps[np.abs(gaps / step - 1) < 0.45].mean()  # printed coordinates are rounded
    ticks = np.append(0, np.cumsum(np.rint(gaps / step)))
    if ticks[-1] > MOST_POINTS:
        return None
    step, origin = np.polyfit(ticks, distinct, 1)
    if np.abs(distinct - origin - step * ticks).max() > _MOST_OFFSET_STEPS * step:
        return None
    return ticks.astype(np.int64)[which], float(step), float(origin)


def _snapped(x: np.ndarray, y: np.ndarray) -> tuple[Ticks, Ticks]:
    """For tiles that each have a grid, with one step but origins of their own."""
    dx, dy = _usual_gap(x, y), _usual_gap(y, x)
    points = np.column_stack([x / dx, y / dy])
    some = points[:: len(points) // 2000 + 1]
    # Down a column of a hexagonal grid, the points are two rows apart.
    is_hexagonal = np.median(KDTree(points).query(some + 0.5)[0]) < 0.1
    rows, dy, y0 = _rounded(y, dy / (1 + is_hexagonal))
    columns, dx, x0 = _rounded(x - is_hexagonal * dx / 2 * (rows % 2), dx)
    warn(
        "the points are not on one grid, as where tiles were stitched. Each is moved to the "
        "nearest place on one, by less than a step."
    )
    across = (2 * columns + rows % 2, dx / 2, x0) if is_hexagonal else (columns, dx, x0)
    return across, (rows, dy, y0)


def _usual_gap(along: np.ndarray, across: np.ndarray) -> float:
    """Between the points of one line."""
    order = np.lexsort((along, across))
    gaps = np.diff(along[order])[np.diff(across[order]) == 0]
    if np.sum(gaps > 0) < len(along) / 2:
        _refuse_scatter()
    usual = np.quantile(gaps[gaps > 0], 0.5, method="lower")
    return float(gaps[np.abs(gaps / usual - 1) < 0.3].mean())


def _rounded(values: np.ndarray, step: float) -> Ticks:
    """Rounding turns over where no point lies, so that each tile moves as one."""
    places = (values - values.min()) / step
    offsets = np.sort(places % 1)
    gaps = np.diff(offsets, append=offsets[0] + 1)
    if gaps.max() < _LEAST_GAP or places.max() > MOST_POINTS:
        _refuse_scatter()
    ticks = np.floor(places - (offsets + gaps / 2)[gaps.argmax()]).astype(np.int64)
    ticks -= ticks.min()
    return ticks, step, float(np.median(values - step * ticks))


def _refuse_scatter() -> NoReturn:
    raise InputError(
        "the points are not on one grid: x or y is not evenly spaced. Export the map on its square "
        "or hexagonal grid, before any rotation or correction of distortion, or each tile apart"
    )
