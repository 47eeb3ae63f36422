"""Polygons that tile the plane, three at a corner, and can be cut in two along a line.

Points are complex numbers, and a polygon's corners run anticlockwise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Int
from scipy.spatial import Delaunay

OUTSIDE = 0  # stands for every polygon at the rim, which has no closed outline

_MARGIN = 3  # rows of polygons beyond the square
_JITTER, _THINNING = 0.35, 0.2  # of a lattice of seeds, so that the polygons differ in size
_NEAREST_CORNER = 0.07  # a cut keeps this far from the others' ends


@dataclass(frozen=True)
class Tessellation:
    """Make one with `of`.

    Attributes:
        places: of the corners.
        outlines: the corners of each polygon. `OUTSIDE` has none.
        owners: the polygon on the left of each directed side.
    """

    places: list[complex]
    outlines: list[list[int]]
    owners: dict[tuple[int, int], int]

    @classmethod
    def of(cls, side: float, rng: np.random.Generator) -> Self:
        """Polygons as large as a circle 1 across, which cover the square from 0 to `side`."""
        pitch = np.sqrt(np.pi * (1 - _THINNING)) / 2
        ticks = np.arange(-_MARGIN, side / pitch + _MARGIN)
        seeds = (ticks + 1j * ticks[:, None] + np.arange(len(ticks))[:, None] % 2 / 2).ravel()
        seeds = pitch * (seeds + rng.uniform(-_JITTER, _JITTER, (len(seeds), 2)) @ [1, 1j])
        seeds = seeds[rng.random(len(seeds)) > _THINNING]
        triangles = Delaunay(np.column_stack([seeds.real, seeds.imag]))
        places = seeds[triangles.simplices].mean(axis=1)

        # Seen from a triangle's vertex k, the next triangle anticlockwise is opposite vertex k + 1.
        following: list[dict[int, int]] = [{} for _ in seeds]
        for corner, vertices in enumerate(triangles.simplices.tolist()):
            for k, seed in enumerate(vertices):
                following[seed][corner] = int(triangles.neighbors[corner, (k + 1) % 3])
        made = cls(places.tolist(), [[]], {})
        for ring in following:
            if -1 not in ring.values():
                outline = [next(iter(ring))]
                while len(outline) < len(ring):
                    outline.append(ring[outline[-1]])
                made.outlines.append([])
                made._claim(len(made.outlines) - 1, outline)
        return made

    def centre(self, polygon: int) -> complex:
        return complex(np.mean([self.places[each] for each in self.outlines[polygon]]))

    def cut(self, polygon: int, point: complex, direction: complex) -> tuple[int, int] | None:
        """Give the part on the left of a line to a new, last polygon, and return the new side.

        Nothing is cut unless the line crosses the outline twice, clear of its corners.
        """
        outline = self.outlines[polygon]
        corners = np.array([self.places[each] for each in outline])
        heights = ((corners - point) / direction).imag
        crossed = np.flatnonzero((heights > 0) != (np.roll(heights, -1) > 0))
        shares = heights[crossed] / (heights - np.roll(heights, -1))[crossed]
        ends = corners[crossed] + shares * (np.roll(corners, -1) - corners)[crossed]
        if len(ends) != 2 or np.abs(ends[:, None] - corners).min() < _NEAREST_CORNER:
            return None
        sides = [(outline[at], outline[(at + 1) % len(outline)]) for at in crossed]
        leaving, entering = map(self._divide, sides, ends)
        if heights[crossed[0]] <= 0:
            leaving, entering = entering, leaving
        outline = self.outlines[polygon]
        outline = outline[(at := outline.index(entering)) :] + outline[:at]
        middle = outline.index(leaving)
        self.outlines.append([])
        self._claim(len(self.outlines) - 1, outline[: middle + 1])
        self._claim(polygon, [*outline[middle:], entering])
        return leaving, entering

    def sides(self) -> tuple[Int[np.ndarray, "side 2"], Int[np.ndarray, "side 2"]]:
        """Each side's first and last corner, and the polygons on its left and right."""
        ends = [(a, b) for a, b in self.owners if a < b or (b, a) not in self.owners]
        return np.array(ends), np.array(
            [(self.owners[a, b], self.owners.get((b, a), OUTSIDE)) for a, b in ends]
        )

    def _divide(self, side: tuple[int, int], place: complex) -> int:
        """Put a new corner into a side, and return it."""
        self.places.append(place)
        for start, end in (side, side[::-1]):
            if (polygon := self.owners.pop((start, end), None)) is not None:
                outline = self.outlines[polygon]
                outline.insert(outline.index(start) + 1, len(self.places) - 1)
                self._claim(polygon, outline)
        return len(self.places) - 1

    def _claim(self, polygon: int, outline: list[int]) -> None:
        self.outlines[polygon] = outline
        sides = zip(outline, outline[1:] + outline[:1], strict=True)
        self.owners.update(dict.fromkeys(sides, polygon))
