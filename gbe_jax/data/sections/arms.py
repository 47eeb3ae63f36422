"""The boundary points that lead away from each junction.

Arm 3j + k is boundary k of junction j. Points are complex numbers, in steps of the grid.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from gbe_jax.data.sections.grid import Grid
from gbe_jax.data.sections.network import Network

LONGEST_STEPS = 64


@dataclass(frozen=True, eq=False)
class Arms:
    """The points of all arms, one arm after another and each from its junction outward.

    Attributes:
        owners: each point's arm.
        ranks: how many steps along the arm it lies, from 0.
        shares: what it counts for, where a step of boundary between measured points counts 1.
        lengths: in steps.
        partners: the arm that leaves the other end of the same boundary, or −1.
        centres: of the cells in which the grains meet.
    """

    points: Complex[np.ndarray, "point"]
    owners: Int[np.ndarray, "point"]
    ranks: Float[np.ndarray, "point"]
    shares: Float[np.ndarray, "point"]
    lengths: Float[np.ndarray, "arm"]
    partners: Int[np.ndarray, "arm"]
    centres: Complex[np.ndarray, "junction"]

    @classmethod
    def of(cls, network: Network, grid: Grid, undistort: Float[np.ndarray, "2 2"]) -> Self:
        """`undistort` takes a vector in the map's axes to the same on the specimen."""
        points, centres = (
            each @ (undistort.T @ [1, 1j]) / grid.spacing
            for each in (network.points, network.centres)
        )
        first, last = network.starts[network.chains], network.starts[network.chains + 1] - 1
        # A hexagonal grid has two points a step, in a zigzag.
        density = 2 if grid.stagger else 1
        if grid.stagger:
            inner = np.flatnonzero((first < (at := np.arange(len(points)))) & (at < last))
            points[inner] = (points[inner - 1] + 2 * points[inner] + points[inner + 1]) / 4

        ends = network.ends.ravel()
        counts = np.minimum((last - first + 1)[ends], density * LONGEST_STEPS)
        owners = np.repeat(np.arange(len(ends)), counts)
        hops = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        senses = np.where(2 * ends <= (first + last)[ends], 1, -1)
        along = ends[owners] + senses[owners] * hops

        partners, order = np.full(len(ends), -1), np.argsort(network.chains[ends], kind="stable")
        paired = np.flatnonzero(np.diff(network.chains[ends][order]) == 0)
        partners[order[paired]], partners[order[paired + 1]] = order[paired + 1], order[paired]
        # Where gaps were filled, the boundary may lie anywhere between the measured points.
        shares = 2 / (density * (1 + network.gaps[along]))
        return cls(
            points[along], owners, hops / density, shares, counts / density, partners, centres
        )

    @property
    def usual_length(self) -> float:
        return float(np.median(self.lengths))

    def only(self, kept: Bool[np.ndarray, "point"]) -> Self:
        """The same arms, with some of their points."""
        names = "points", "owners", "ranks", "shares"
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum over each arm's points."""
        totals = np.zeros(len(self.lengths), np.result_type(values, float))
        np.add.at(totals, self.owners, values)
        return totals

    def means(self, chosen: Bool[np.ndarray, "point"]) -> Complex[np.ndarray, "junction 3"]:
        """Of each arm's chosen points."""
        return (self.totals(chosen * self.points) / np.maximum(self.totals(chosen), 1)).reshape(
            -1, 3
        )


def moments(
    columns: list[np.ndarray], weights: np.ndarray, groups: np.ndarray, count: int
) -> np.ndarray:
    """Σ w cᵢ cⱼ over the points of each group, with shape (group, column, column)."""
    sums = np.empty((count, len(columns), len(columns)))
    for i, column in enumerate(columns):
        weighted = weights * column
        for j in range(i + 1):
            sums[:, i, j] = sums[:, j, i] = np.bincount(groups, weighted * columns[j], count)
    return sums
