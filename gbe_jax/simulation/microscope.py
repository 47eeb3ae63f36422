"""What an electron microscope and a vendor's clean-up make of a polished section."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from gbe_jax.crystal.rotations import from_axis_angle, to_bunge
from gbe_jax.data.sections.grid import Grid
from gbe_jax.errors import require_between
from gbe_jax.simulation.geometry import turns

GrainsAt = Callable[[Float[np.ndarray, "... 2"]], Int[np.ndarray, "..."]]

WIDTH_IN_DEVIATIONS = np.sqrt(8 * np.log(2))
_PROBE_POINTS = 48
_STRENGTH_SPREAD = 0.15  # of the logarithm of a pattern's strength, from grain to grain
_COUNTING_NOISE = 0.05  # the same from point to point
_LOSS_NOISE = 0.12  # on the share of a point's surroundings that lies beside a boundary
_LOST = -1


class Scan(NamedTuple):
    """The points of a map, in steps. Bunge angles are in degrees, and NaN where not indexed."""

    x: Float[np.ndarray, "point"]
    y: Float[np.ndarray, "point"]
    angles: Float[np.ndarray, "point 3"]


@dataclass(frozen=True)
class Microscope:
    """Lengths are in steps. With the defaults, the map is perfect.

    Attributes:
        probe: its full widths at half maximum, along x and y. The strongest pattern in it wins.
        unindexed: the share of the points that is lost, mostly where grains meet.
        clean_up: whether grains are then dilated into the gaps, which leaves no mark.
        noise: the standard deviation of a point's orientation about each axis, in degrees.
        specks: the share of the points that is misindexed, in small patches, by a half turn about
            [111]. In a cubic crystal that looks like a twin.
        jitter: the standard deviation of the beam's place, by row and again by point.
        stretch, shear, turn: the point (x, y) of the map lies at (x + shear·y, y/(1 + stretch)) on
            the specimen, turned by `turn` degrees from x toward y.
        hexagonal: whether the grid is.
    """

    probe: tuple[float, float] = (0.0, 0.0)
    unindexed: float = 0.0
    clean_up: bool = False
    noise: float = 0.0
    specks: float = 0.0
    jitter: float = 0.0
    stretch: float = 0.0
    shear: float = 0.0
    turn: float = 0.0
    hexagonal: bool = False

    def __post_init__(self) -> None:
        for width in self.probe:
            require_between("the probe's width, in steps,", width, 0, 20)
        require_between("the share that is unindexed", self.unindexed, 0, 0.6)
        require_between("noise, in degrees,", self.noise, 0, 5)
        require_between("the share of specks", self.specks, 0, 0.3)
        require_between("jitter, in steps,", self.jitter, 0, 3)
        require_between("stretch", self.stretch, -0.7, 2)
        require_between("shear", self.shear, -0.5, 0.5)
        require_between("turn, in degrees,", self.turn, -180, 180)

    @property
    def to_specimen(self) -> Float[np.ndarray, "2 2"]:
        cosine, sine = special.cosdg(self.turn), special.sindg(self.turn)
        return [[cosine, -sine], [sine, cosine]] @ np.array(
            [[1, self.shear], [0, 1 / (1 + self.stretch)]]
        )

    def scan(
        self, grains_at: GrainsAt, orientations: np.ndarray, side: float, seed: int = 0
    ) -> Scan:
        """Map the middle of a specimen that fills the square from 0 to `side` steps."""
        return self.scan_grains(grains_at, orientations, side, seed)[0]

    def scan_grains(
        self, grains_at: GrainsAt, orientations: np.ndarray, side: float, seed: int
    ) -> tuple[Scan, Int[np.ndarray, "point"]]:
        """The same, and the grain that each point is indexed as, from which it has its phase."""
        rng = np.random.default_rng(seed)
        grid, ids = self._index(grains_at, len(orientations), side, rng)
        seeds = np.flatnonzero(rng.random(grid.size) < self.specks / (7 if self.hexagonal else 9))
        patches = np.column_stack([seeds, grid.neighbours(seeds)])
        hosts = np.broadcast_to(ids[seeds, None], patches.shape)
        is_hit = (patches >= 0) & (hosts != _LOST)
        ids[patches[is_hit]] = hosts[is_hit] + len(orientations)
        table = np.concatenate([orientations, from_axis_angle((1, 1, 1), 180) @ orientations])

        angles = np.empty((grid.size, 3))
        for nodes in grid.blocks():
            seen = turns(rng.normal(0, self.noise, (len(nodes), 3))) @ table[ids[nodes]]
            angles[nodes] = np.where(ids[nodes, None] == _LOST, np.nan, to_bunge(seen))
        x, y = grid.positions(np.arange(grid.size)).T
        return Scan(x, y, angles), ids % len(orientations)

    def _index(
        self, grains_at: GrainsAt, num_grains: int, side: float, rng: np.random.Generator
    ) -> tuple[Grid, Int[np.ndarray, "node"]]:
        """The grid, and the grain that each of its points is indexed as, or −1."""
        step = 1.0, 0.75**0.5 if self.hexagonal else 1.0
        extent = side / np.abs(self.to_specimen).sum(axis=1).max()
        grid = Grid((int(extent / step[1]), int(extent)), step, stagger=0.5 * self.hexagonal)
        points = grid.positions(np.arange(grid.size)) - (extent - 1) / 2
        points += rng.normal(0, self.jitter, points.shape)
        points[:, 0] += rng.normal(0, self.jitter, grid.shape[0]).repeat(grid.shape[1])
        points = points @ self.to_specimen.T + (side - 1) / 2

        ids = grains_at(points)
        if any(self.probe):
            strengths = rng.lognormal(0, _STRENGTH_SPREAD, num_grains)
            offsets = _probe_points() * self.probe / WIDTH_IN_DEVIATIONS
            near = np.flatnonzero(_overlap(grid, ids, round(max(self.probe) / 2)))
            for nodes in np.array_split(near, len(near) // 10_000 + 1):
                ids[nodes] = _strongest(grains_at(points[nodes, None] + offsets), strengths, rng)
        if self.unindexed:
            risks = _overlap(grid, ids, 1) + rng.normal(0, _LOSS_NOISE, grid.size)
            ids[risks > np.quantile(risks, 1 - self.unindexed)] = _LOST
        return grid, _dilated(grid, ids, rng) if self.clean_up else ids


def _probe_points() -> Float[np.ndarray, "point 2"]:
    """A spiral of equal shares of the standard normal distribution, in opposite pairs."""
    count = np.arange(_PROBE_POINTS // 2)
    radii = np.sqrt(-2 * np.log1p(-(count + 0.5) / len(count)))
    half = radii * np.exp(1j * np.pi * (3 - 5**0.5) / 2 * count)
    return np.append(half, -half).view(float).reshape(-1, 2)


def _strongest(
    grains: Int[np.ndarray, "node point"], strengths: np.ndarray, rng: np.random.Generator
) -> Int[np.ndarray, "node"]:
    is_same = grains[:, :, None] == grains[:, None]
    # One draw for each grain in the probe, however many of its points are.
    noise = np.take_along_axis(
        rng.lognormal(0, _COUNTING_NOISE, grains.shape), is_same.argmax(2), 1
    )
    signals = is_same.sum(axis=2) * strengths[grains] * noise
    return grains[np.arange(len(grains)), signals.argmax(axis=1)]


def _overlap(grid: Grid, ids: np.ndarray, spreads: int) -> Float[np.ndarray, "node"]:
    """The share of each point's neighbours that differ from it, averaged outward so many times."""
    nodes = np.arange(grid.size)
    around = np.concatenate([grid.neighbours(block) for block in grid.blocks()], dtype=np.int32)
    around = np.where(around < 0, nodes[:, None], around)
    shares = np.mean(ids[around] != ids[:, None], axis=1)
    for _ in range(spreads):
        shares = (shares + shares[around].mean(axis=1)) / 2
    return shares


def _dilated(grid: Grid, ids: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each lost point takes the commonest grain among its neighbours, until none is left."""
    while len(gaps := np.flatnonzero(ids == _LOST)):
        around = np.hstack([ids, _LOST])[grid.neighbours(gaps)]
        votes = (around[:, :, None] == around[:, None]).sum(axis=2) * (around != _LOST)
        ids[gaps] = around[np.arange(len(gaps)), (votes + rng.random(votes.shape)).argmax(axis=1)]
    return ids
