"""The junctions of an annealed metal and of a faceted ceramic, before their lines have moved.

A boundary can reach a conical cusp only if its line lies in the cusp's plane. So a share of the
lines is laid in one such plane, or in two. Whether a boundary then locks is up to the energy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float, Shaped

from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.data.junctions import Junctions
from gbe_jax.simulation.geometry import random_grains, turn_normals, turns
from gbe_jax.simulation.relaxation import BATCH
from gbe_jax.simulation.toy_energy import facet_planes, half_turns, twin_planes

KINDS = ("general", "low_angle", "coherent_twin", "other_twin", "sigma9", "facet")

_END_SCATTER_DEGREES = 15.0
_LOW_ANGLE_DEGREES = 15.0
_TWIN_DEGREES = 15 / 3**0.5  # Brandon's criterion for Σ3
_LOCKED_RADIANS = 1e-6


@dataclass(frozen=True)
class _Draws:
    """Each public method draws `BATCH` junctions of one sort. Grain 2 touches boundaries 0, 1."""

    rng: np.random.Generator
    symmetry: str
    texture: float | None

    def general(self) -> Junctions:
        return self._pin(self._grains(), self._directions())

    def low_angle(self) -> Junctions:
        grains = self._grains()
        degrees = self.rng.uniform(2, _LOW_ANGLE_DEGREES, BATCH)
        grains[:, 1] = from_axis_angle(self._directions(), degrees) @ grains[:, 2]
        return self._pin(grains, self._directions())

    def twinned(self, count: int) -> Junctions:
        """One or two twins of grain 2, with the line in the plane of each."""
        grains, planes = self._grains(), self._choose(twin_planes(self.symmetry), count)
        grains[:, [1, 0][:count]] = half_turns(planes) @ grains[:, 2:]
        return self._pin(grains, *(planes @ grains[:, 2]).swapaxes(0, 1))

    def incoherent(self) -> Junctions:
        """A twin, a degree or two from exact, whose line ignores its plane."""
        grains, planes = self._grains(), self._choose(twin_planes(self.symmetry), 1)
        twins = turns(self.rng.normal(size=(BATCH, 3))) @ half_turns(planes[:, 0])
        grains[:, 1] = twins @ grains[:, 2]
        return self._pin(grains, self._directions())

    def faceted(self, count: int) -> Junctions:
        """The line lies in a facet plane of either crystal, at one boundary or two."""
        grains, normals = self._grains(), []
        for boundary in range(count):
            side = (boundary + self.rng.integers(1, 3, BATCH)) % 3
            plane = self._choose(facet_planes(self.symmetry), 1)[:, 0]
            normals.append(np.vecmat(plane, grains[np.arange(BATCH), side]))
        return self._pin(grains, *normals)

    def _pin(
        self, grains: np.ndarray, first: np.ndarray, second: np.ndarray | None = None
    ) -> Junctions:
        """Junctions with far ends near the given planes, and the rest spread evenly about."""
        if second is None:
            lines, opening = unit(np.cross(first, self._directions())), np.full(BATCH, 120.0)
        else:
            # Two facets of one crystal may be the same plane, and then any line in it will do.
            lines = unit(np.cross(first, second + 1e-12 * self._directions()))
            lines = unit(lines - np.vecdot(lines, first)[:, None] * first)
            opening = np.degrees(np.arccos(np.clip(np.vecdot(first, second), -1, 1)))
        degrees = np.stack([0 * opening, opening, 180 + opening / 2], axis=1)
        degrees += self.rng.normal(0, _END_SCATTER_DEGREES, (BATCH, 3))
        parallel = Junctions(grains, first[:, None].repeat(3, axis=1), lines, self.symmetry)
        pinned = turn_normals(parallel, np.radians(degrees))
        # No place among the three is special.
        rows = np.arange(BATCH)[:, None]
        order = (self.rng.integers(3, size=(BATCH, 1)) + np.arange(3)) % 3
        normals = pinned.normals_sample
        return Junctions(grains[rows, order], normals[rows, order], lines, self.symmetry)

    def _grains(self) -> np.ndarray:
        return random_grains(self.rng, BATCH, self.texture)

    def _directions(self) -> np.ndarray:
        return unit(self.rng.normal(size=(BATCH, 3)))

    def _choose(self, planes: np.ndarray, count: int) -> Float[np.ndarray, "junction count 3"]:
        """Different planes for each junction, each with either sign."""
        chosen = self.rng.random((BATCH, len(planes))).argsort(axis=1)[:, :count]
        return planes[chosen] * self.rng.choice([-1, 1], (BATCH, count, 1))


def mixture(
    microstructure: str,
    rng: np.random.Generator,
    symmetry: str,
    texture: float | None,
    twins: float,
) -> list[tuple[float, Callable[[], Junctions]]]:
    """Each sort of junction in a microstructure: its share, and a function that draws some."""
    draw = _Draws(rng, symmetry, texture)
    if microstructure == "faceted":
        return [
            (0.45, partial(draw.faceted, 1)),
            (0.05, partial(draw.faceted, 2)),
            (0.04, draw.low_angle),
            (0.46, draw.general),
        ]
    return [
        (0.8 * twins, partial(draw.twinned, 1)),
        (0.1 * twins, partial(draw.twinned, 2)),
        (0.1 * twins, draw.incoherent),
        (0.08 * (1 - twins), draw.low_angle),
        (0.92 * (1 - twins), draw.general),
    ]


def boundary_kinds(
    exact: Junctions, microstructure: str | None
) -> Shaped[np.ndarray, "junction 3"]:
    """One of `KINDS` for each boundary of junctions without noise.

    A `coherent_twin` or a `facet` lies exactly in its plane. A `sigma9` is the third boundary
    where two twins meet, which is a Σ9 if the crystal is cubic.
    """
    boundaries, symmetry = exact.boundaries, exact.symmetry
    misorientations, normals = boundaries.misorientations, boundaries.normals_crystal
    kinds = np.full(len(boundaries), "general", np.array(KINDS).dtype)
    kinds[disorientation_angle(misorientations, symmetry) < _LOW_ANGLE_DEGREES] = "low_angle"

    def lies_in(plane: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.cross(plane, normals), axis=1) < _LOCKED_RADIANS

    if microstructure == "faceted":
        for plane in facet_planes(symmetry):
            in_b = lies_in(plane, np.vecmat(normals, misorientations))
            kinds[lies_in(plane, normals) | in_b] = "facet"
    elif microstructure == "annealed":
        twin, coherent = np.zeros((2, len(boundaries)), bool)
        for plane in twin_planes(symmetry):
            near = disorientation_angle(half_turns(plane) @ misorientations, symmetry)
            twin |= near < _TWIN_DEGREES
            coherent |= (near < _TWIN_DEGREES) & lies_in(plane, normals)
        kinds[(twin.reshape(-1, 3).sum(axis=1) == 2).repeat(3) & (kinds == "general")] = "sigma9"
        kinds[twin] = "other_twin"
        kinds[coherent] = "coherent_twin"
    # Only the main phase has these. Any other boundary is named by its interface.
    names = [exact.material.interface(x).name for x in range(exact.interfaces.max() + 1)]
    return np.where(exact.interfaces > 0, np.take(names, exact.interfaces), kinds.reshape(-1, 3))
