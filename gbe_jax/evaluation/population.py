"""How common boundaries are, relative to random ones, and how that goes with their energy.

Distances are those of `crystal.embedding`, in which d² = ω² + (α² + β²)/2 for a small turn ω of
the misorientation and tilts α and β of the plane in the two crystals.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.embedding import Zone, embed, misorientation_zone
from gbe_jax.crystal.symmetry import disorientation_angle, laue_rotations
from gbe_jax.threads import single_threaded_blas

_RADIUS, _RADIUS_WITHOUT_PLANES = np.radians([10.0, 5.0])
_NEIGHBOURS, _MOST_BOUNDARIES, _NUM_SHOWN = 10, 20_000, 600
_SAME_GRAIN_DEGREES = 2.0


@dataclass(frozen=True, eq=False)
class Census:
    """Measured boundaries, one for each pair of grains, ready to be counted around any other.

    They are in random order, and `rows` are their places among all that were given.
    Without planes, as from sections, distances are those between misorientations.
    """

    boundaries: Boundaries
    rows: Int[np.ndarray, "boundary"]
    symmetry: str
    zone: Zone
    points: Float[np.ndarray, "15 boundary"]
    has_planes: bool

    @classmethod
    def of(cls, boundaries: Boundaries, symmetry: str, *, has_planes: bool = True) -> Self:
        rng = np.random.default_rng(0)
        rows = rng.permutation(len(boundaries))
        grains = np.stack([boundaries.orientations_a, boundaries.orientations_b], axis=1)
        prints = np.sort(np.tensordot(grains, rng.normal(size=(3, 3))).round(9))
        rows = rows[np.sort(np.unique(prints[rows], axis=0, return_index=True)[1])]
        boundaries = boundaries[rows]
        zone = misorientation_zone(symmetry)
        points = zone.reduce(embed(boundaries.misorientations, boundaries.normals_crystal))
        return cls(
            boundaries, rows, symmetry, zone, np.ascontiguousarray(points.T, np.float32), has_planes
        )

    @property
    def radius(self) -> float:
        return _RADIUS if self.has_planes else _RADIUS_WITHOUT_PLANES

    def count_near(self, boundary: Boundaries) -> int:
        """How many lie within `radius` of one boundary."""
        return int((self._distances(boundary, self.radius).min(axis=0) < self.radius).sum())

    def population(self, boundary: Boundaries, among: slice = slice(None)) -> float:
        """The density around one boundary, in multiples of that of random boundaries.

        The ball that is counted grows from `radius` until it holds ten boundaries. Those
        between the same two grains are no evidence, and are left out.
        """
        nearest = self._distances(boundary, 0, among).min(axis=0)
        reach = max(np.partition(nearest, 2 * _NEIGHBOURS)[2 * _NEIGHBOURS], self.radius)
        distances = self._distances(boundary, reach, among)
        rows = np.flatnonzero(distances.min(axis=0) <= reach + 1e-5)
        distances = distances[:, rows[~self._is_same_pair(boundary, rows)]]
        ranked = np.hstack([np.sort(distances.min(axis=0)), reach])
        radius = max(ranked[min(_NEIGHBOURS, len(ranked) - 1)], self.radius)
        # Each description counts, so the expected number is the same around every boundary.
        descriptions = 4 * len(laue_rotations(self.symmetry)) ** 2
        share = share_within(radius) if self.has_planes else _share_of_turns(radius) / 2
        expected = (len(nearest) - 1) * descriptions * share
        return max(int((distances < radius).sum()), 1) / expected

    def _distances(
        self, boundary: Boundaries, reach: float, among: slice = slice(None)
    ) -> Float[np.ndarray, "image boundary"]:
        """From each description of a boundary that is within `reach` of the zone."""
        point = embed(boundary.misorientations, boundary.normals_crystal)
        is_near = self.zone.clearance(point[:, :9])[0] <= reach
        images = (self.zone.operators[is_near] @ point[0]).astype(np.float32)
        points = self.points[:, among]
        # |M|² = 3 and |n_a|² + |n_b|² = 2, and the normal may be reversed.
        squares = 3 - images[:, :9] @ points[:9]
        if self.has_planes:
            squares += 2 - np.abs(images[:, 9:] @ points[9:])
        return np.sqrt(np.maximum(squares, 0))

    def _is_same_pair(self, boundary: Boundaries, rows: np.ndarray) -> np.ndarray:
        own = np.concatenate([boundary.orientations_a, boundary.orientations_b])
        others = np.stack(
            [self.boundaries.orientations_a[rows], self.boundaries.orientations_b[rows]]
        )
        same = (
            disorientation_angle(own[:, None, None] @ others.mT, self.symmetry)
            < _SAME_GRAIN_DEGREES
        )
        return (same[0, 0] & same[1, 1]) | (same[0, 1] & same[1, 0])


class Populations(NamedTuple):
    """The energy and the population at some of the measured boundaries."""

    energies: Float[np.ndarray, "boundary"]
    populations: Float[np.ndarray, "boundary"]

    def correlation(self, below: float = np.inf) -> float | None:
        """Pearson's, with the logarithm of the populations `below` a limit; None if it has none."""
        chosen = self.populations < below
        pairs = np.array([self.energies[chosen], np.log(self.populations[chosen])])
        if chosen.sum() < 3 * _NEIGHBOURS or pairs.std(axis=1).min() < 1e-9:
            return None
        return float(np.corrcoef(pairs)[0, 1])


@single_threaded_blas()
def compare_populations(census: Census, energies: Float[np.ndarray, "given"]) -> Populations | None:
    """At a random choice of the measured boundaries; None if they are too few to count."""
    # Points that shared most of their neighbours would only seem to add evidence.
    count = min(len(census.boundaries) // 4, _NUM_SHOWN)
    if count < 3 * _NEIGHBOURS:
        return None
    shown, counted = census.boundaries[:count], slice(_MOST_BOUNDARIES)
    populations = [census.population(shown[row], counted) for row in range(len(shown))]
    return Populations(energies[census.rows[:count]], np.array(populations))


def _share_of_turns(radius: float) -> float:
    angle = 2 * np.arcsin(min(radius / 2, 1))
    return float(angle - np.sin(angle)) / np.pi


def share_within(radius: float) -> float:
    """The share of random (M, n) that lie within `radius` of any one, without symmetry.

    For M a turn by ω, d² = 4 − 2 cos ω − n·(n₀ + M n₀), so the normals that qualify fill a cap.
    What remains is a mean over ω, with density (1 − cos ω)/π, and over the cosine μ of its axis.
    """
    middles, widest = (np.arange(48) + 0.5) / 48, 2 * np.arcsin(min(radius / 2, 1))
    cosines, axial = np.cos(widest * middles)[:, None], middles
    lengths = np.sqrt(2 + 2 * (cosines + (1 - cosines) * axial**2))
    caps = np.clip((1 - (4 - 2 * cosines - radius**2) / lengths) / 2, 0, 1)
    return float(widest * np.mean(caps * (1 - cosines)) / np.pi)
