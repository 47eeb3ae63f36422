"""Two-dimensional maps with curved boundaries whose angles at every junction are known."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from gbe_jax.crystal.rotations import random_rotations, to_bunge
from gbe_jax.crystal.symmetry import CUBIC, laue_rotations
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.sections.grid import Grid

_CANDIDATES = 8


class Mosaic(NamedTuple):
    """Grain i holds the points p at which its cost wᵢ·|p − sᵢ|² is least.

    Unequal weights make the boundaries circular arcs. Before that, p is displaced by a wave of
    amplitude `ripple` and length `wavelength`, which makes the curvature vary along them.
    """

    grid: Grid
    seeds: Float[np.ndarray, "grain 2"]
    weights: Float[np.ndarray, "grain"]
    orientations: Float[np.ndarray, "grain 3 3"]
    ripple: float
    wavelength: float

    def grains_at(self, points: Float[np.ndarray, "n 2"]) -> Int[np.ndarray, "n"]:
        distances, near = KDTree(self.seeds).query(self._displaced(points), _CANDIDATES)
        cheapest = np.argmin(self.weights[near] * np.square(distances), axis=1)
        return np.asarray(near)[np.arange(len(points)), cheapest]

    def angles_at(self, measured: Dihedrals) -> Float[np.ndarray, "junction 3"]:
        """The true angles at measured junctions, whose grains are recognised by orientation.

        Newton's method finds the nearby point at which the three grains' costs are equal.
        """
        tree = KDTree(self.orientations.reshape(-1, 9))
        images = laue_rotations(CUBIC) @ measured.orientations[:, :, None]
        distances, near = tree.query(images.reshape(*images.shape[:3], 9), distance_upper_bound=0.1)
        grains = np.take_along_axis(np.asarray(near), np.argmin(distances, -1)[..., None], -1)[
            ..., 0
        ]
        points = measured.positions[:, :2]
        for _ in range(8):
            offsets = self._displaced(points)[:, None] - self.seeds[grains]
            costs = self.weights[grains] * np.vecdot(offsets, offsets)
            wave = 2 * np.pi / self.wavelength
            shear = self.ripple * wave * np.cos(wave * points[:, None])
            gradients = 2 * self.weights[grains, None] * (offsets + shear * offsets[..., ::-1])
            inverse = np.linalg.pinv(gradients[:, 1:] - gradients[:, :1])
            points = points - np.matvec(inverse, costs[:, 1:] - costs[:, :1])
        a, b = (np.roll(gradients, shift, axis=1) - gradients for shift in (1, 2))
        cosines = np.vecdot(a, b) / np.sqrt(np.vecdot(a, a) * np.vecdot(b, b))
        return 180 - np.degrees(np.arccos(np.clip(cosines, -1, 1)))

    def scan(
        self, *, noise: float = 0.3, unindexed: float = 0.0, wild: float = 0.0, seed: int = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and Bunge angles in degrees, as a microscope would record them.

        Args:
            noise: the standard deviation of each Euler angle, in degrees.
            unindexed: the share of points beside a boundary that are NaN; inside, a tenth of it.
            wild: the share of points that have a random orientation.
        """
        rng, blocks = np.random.default_rng(seed), self.grid.blocks()
        points = self.grid.positions(np.arange(self.grid.size))
        ids = np.concatenate([self.grains_at(points[nodes]) for nodes in blocks])
        beside = np.concatenate(
            [(ids[self.grid.neighbours(nodes)] != ids[nodes, None]).any(axis=1) for nodes in blocks]
        )
        angles = to_bunge(self.orientations)[ids] + rng.normal(0, noise, (len(ids), 3))
        astray = rng.random(len(ids)) < wild
        angles[astray] = to_bunge(random_rotations(rng, int(astray.sum())))
        angles[rng.random(len(ids)) < np.where(beside, unindexed, unindexed / 10)] = np.nan
        return points[:, 0], points[:, 1], angles

    def _displaced(self, points: np.ndarray) -> np.ndarray:
        return points + self.ripple * np.sin(2 * np.pi / self.wavelength * points[:, ::-1])


def make_mosaic(
    side: int,
    grain_size: float,
    *,
    hexagonal: bool = False,
    curvature: float = 0.3,
    ripple: float = 0.0,
    seed: int = 0,
) -> Mosaic:
    """A map of `side` × `side` points, with randomly oriented grains `grain_size` steps across.

    Args:
        curvature: the standard deviation of the weights' logarithms; 0 gives straight boundaries.
        ripple: the wave's amplitude, in grain sizes. Its length is one and a half.
    """
    rng = np.random.default_rng(seed)
    grid = Grid((side, side), (1.0, 0.75**0.5), stagger=0.5) if hexagonal else Grid((side, side))
    pitch = grain_size * np.sqrt(np.pi) / 2
    ticks = np.arange(-1, side / pitch + 2)
    seeds = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    seeds = pitch * (seeds + rng.uniform(-0.4, 0.4, seeds.shape))
    weights = rng.lognormal(0, curvature, len(seeds))
    orientations = random_rotations(rng, len(seeds))
    return Mosaic(grid, seeds, weights, orientations, ripple * grain_size, 1.5 * grain_size)
