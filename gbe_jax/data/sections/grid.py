"""The square or hexagonal grid on which a map's points lie."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.errors import InputError

_MOST_OFFSET_STEPS = 0.3
_MOST_NODES_A_POINT = 50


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
        (columns, dx, x0), (rows, dy, y0) = _ticks(x, "x"), _ticks(y, "y")
        parity, stagger = (columns + rows) % 2, 0.0
        if (parity == parity[0]).all():  # the ticks along x are half steps
            stagger = -0.5 if parity[0] else 0.5
            columns, dx, x0 = columns // 2, 2 * dx, x0 + dx * int(parity[0])
        shape = int(rows.max()) + 1, int(columns.max()) + 1
        if shape[0] * shape[1] > _MOST_NODES_A_POINT * len(x):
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


def _ticks(values: np.ndarray, name: str) -> tuple[np.ndarray, float, float]:
    """Whole numbers i, a step and an origin with values ≈ origin + i·step."""
    distinct, which = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    if len(gaps) < 2:
        raise InputError(f"the points have only {len(distinct)} value(s) of {name}: give a 2-D map")
    # Weighted, so that neither rounding noise nor one wide hole passes for the step.
    weights = np.minimum(gaps, np.ptp(distinct) / 50)
    step = np.quantile(gaps, 0.5, weights=weights, method="inverted_cdf")
    step = gaps[np.abs(gaps / step - 1) < 0.45].mean()  # printed coordinates are rounded
    ticks = np.append(0, np.cumsum(np.rint(gaps / step)))
    step, origin = np.polyfit(ticks, distinct, 1)
    if np.abs(distinct - origin - step * ticks).max() > _MOST_OFFSET_STEPS * step:
        raise InputError(
            f"the values of {name} are not evenly spaced: export the map on its square or "
            "hexagonal grid, before any rotation or correction of distortion"
        )
    return ticks.astype(np.int64)[which], float(step), float(origin)
