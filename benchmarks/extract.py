"""Accuracy and speed of `extract` on voxelised shapes whose normals are known exactly.

python benchmarks/extract.py [--quick]
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.data.extraction.segments import Segments, measure_segments
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions

Warp = Callable[[np.ndarray], np.ndarray]
TWIN_PLANE = unit(np.array([1.0, 0.0, 0.9]))


@dataclass(frozen=True)
class Shape:
    """Grain i + 1 holds the points that `warp` takes nearest to seed i.

    With n seeds, grain n + i + 1 is its twin: flat lamellae `thickness` thick, `period` apart.
    """

    seeds: np.ndarray
    side: float
    warp: Warp = np.asarray
    thickness: float = 0.0
    period: float = 12.0

    @cached_property
    def orientations(self) -> np.ndarray:
        """A row for each grain id. The twin law is no cubic Σ3, and the same in every grain."""
        parents = random_rotations(np.random.default_rng(0), len(self.seeds))
        return np.concatenate([[np.eye(3)], parents, from_axis_angle(TWIN_PLANE, 180) @ parents])

    def depth(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """How far points lie inside a lamella of their cell; negative in the parent."""
        heights = np.vecdot(points - self.seeds[cells], TWIN_PLANE @ self.orientations[cells + 1])
        return self.thickness / 2 - np.abs(
            (heights + self.period / 2) % self.period - self.period / 2
        )

    def voxelise(self, spacing: tuple[float, float, float] = (1, 1, 1)) -> np.ndarray:
        """Grain ids, indexed by x, y and z."""
        x, y, z = (np.arange(0, self.side, step) for step in spacing)
        tree = KDTree(self.seeds)

        def ids(points: np.ndarray) -> np.ndarray:
            cells = tree.query(self.warp(points))[1]
            return cells + 1 + len(self.seeds) * (self.thickness and self.depth(points, cells) > 0)

        layers = (np.stack(np.meshgrid(each, y, z, indexing="ij"), axis=-1)[0] for each in x)
        return np.stack([ids(layer) for layer in layers]).astype(int)

    def twins(self, segments: Segments) -> np.ndarray:
        """Whether each boundary of each segment lies between a parent and its twin."""
        cells = (segments.grains - 1) % len(self.seeds)
        return np.roll(cells, -1, axis=1) == np.roll(cells, -2, axis=1)

    def truth(self, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
        """The exact normals and line at the point of the exact line nearest to each segment."""
        in_twin, cells = np.divmod(segments.grains - 1, len(self.seeds))
        inward = np.roll(in_twin, -2, axis=1) - np.roll(in_twin, -1, axis=1)

        def excess(points: np.ndarray) -> np.ndarray:  # rises through 0 across boundary k
            squared = np.square(self.warp(points)[:, None] - self.seeds[cells]).sum(axis=-1)
            across = np.roll(squared, -1, axis=1) - np.roll(squared, -2, axis=1)
            depth = self.depth(points[:, None], np.roll(cells, -1, axis=1))
            return np.where(self.twins(segments), inward * depth, across)

        points = segments.positions
        for _ in range(6):
            slopes = [excess(points + step) - excess(points - step) for step in 1e-4 * np.eye(3)]
            gradients = np.stack(slopes, axis=-1) / 2e-4
            points = points - np.matvec(np.linalg.pinv(gradients, rtol=1e-6), excess(points))
        lines = np.linalg.svd(gradients)[2][:, -1]
        return unit(gradients), lines * np.sign(np.vecdot(lines, segments.lines))[:, None]


def polycrystal(rng: np.random.Generator, side: float, grain: float = 25, bend: float = 0) -> Shape:
    """Voronoi cells `grain` voxels across, bent by waves about two grains long."""
    count = round(side**3 / (np.pi / 6 * grain**3))
    waves = unit(rng.normal(size=(12, 3))) * 2 * np.pi / (grain * rng.uniform(1.5, 3, (12, 1)))
    shifts = unit(rng.normal(size=(12, 3))) * bend * grain / np.sqrt(12)
    phases = rng.uniform(0, 2 * np.pi, 12)
    seeds = rng.uniform(0, side, (count, 3))
    return Shape(seeds, side, lambda x: x + np.sin(x @ waves.T + phases) @ shifts)


def tricrystal(
    rng: np.random.Generator, angles: tuple[float, ...], radius: float = np.inf
) -> Shape:
    """Three grains in a box 25 voxels wide, with these dihedral angles at a line in any direction.

    A conformal map bends the boundaries into arcs, as tight as `radius`, and keeps the angles.
    """
    # The circumcentre of three seeds is the junction; each angle is 180° less the triangle's.
    turns = np.radians([0, 360 - 2 * angles[2], 720 - 2 * angles[2] - 2 * angles[0]])
    seeds = 10 * np.column_stack([np.cos(turns), np.sin(turns), np.zeros(3)])
    frame, centre = random_rotations(rng), 12 + rng.uniform(-0.5, 0.5, 3)
    pull = np.exp(2j * np.pi * rng.uniform()) / (2 * radius)

    def warp(points: np.ndarray) -> np.ndarray:
        x, y, z = np.moveaxis((points - centre) @ frame, -1, 0)
        bent = (x + 1j * y) / (1 + pull * (x + 1j * y))
        return np.stack([bent.real, bent.imag, z], axis=-1)

    return Shape(seeds, 25, warp)


def unindex(ids: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Lose half the voxels that touch a boundary, 5% of the rest, and all outside a cylinder."""
    touching = ndimage.maximum_filter(ids, 3) != ndimage.minimum_filter(ids, 3)
    x, y = np.ogrid[-1 : 1 : ids.shape[0] * 1j, -1 : 1 : ids.shape[1] * 1j]
    lost = rng.uniform(size=ids.shape) < np.where(touching, 0.5, 0.05)
    return np.where(lost | (np.hypot(x, y) > 1)[..., None], 0, ids)


def roughen(ids: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each voxel the grain found half a voxel away (one standard deviation an axis)."""
    moved = np.indices(ids.shape) + rng.normal(0, 0.5, (3, *ids.shape))
    return ndimage.map_coordinates(ids, moved, order=0, mode="nearest")


def smooth(ids: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A majority vote in a Gaussian of one voxel, which rounds corners as a clean-up does."""
    votes, smoothed = np.zeros(ids.shape), ids.copy()
    for grain, tight in enumerate(ndimage.find_objects(ids), start=1):
        if tight:
            box = tuple(slice(max(each.start - 3, 0), each.stop + 3) for each in tight)
            vote = ndimage.gaussian_filter(1.0 * (ids[box] == grain), 1.0)
            smoothed[box][vote > votes[box]] = grain
            votes[box] = np.maximum(votes[box], vote)
    return smoothed


class Score(NamedTuple):
    """Errors and dihedral angles in degrees, a row a segment."""

    normals: np.ndarray
    lines: np.ndarray
    turns: np.ndarray
    standard_errors: np.ndarray
    dihedrals: np.ndarray
    true_dihedrals: np.ndarray
    found: int
    seconds: float

    @property
    def slope(self) -> float:
        """Of measured on true dihedral angle; below 1 if angles are pulled toward 120°."""
        return float(np.polyfit(self.true_dihedrals.ravel(), self.dihedrals.ravel(), 1)[0])


def score(
    shapes: list[Shape],
    spacing: tuple[float, float, float] = (1, 1, 1),
    spoil: Callable[[np.ndarray, np.random.Generator], np.ndarray] | None = None,
) -> Score:
    """Voxelise each shape, extract its segments, and compare them with the truth."""
    rng = np.random.default_rng(0)
    parts, found, seconds = [], 0, 0.0
    for shape in shapes:
        ids = shape.voxelise(spacing)
        ids = spoil(ids, rng) if spoil else ids
        orientations = shape.orientations
        start = time.perf_counter()
        segments = measure_segments(GrainMap.from_arrays(ids, orientations, spacing, axes="xyz"))
        seconds += time.perf_counter() - start
        found += segments.num_found
        normals, lines = shape.truth(segments)
        grains = orientations[segments.grains]
        parts.append(
            (
                np.degrees(np.arccos(np.clip(np.vecdot(normals, segments.normals), -1, 1))),
                np.degrees(np.arccos(np.clip(np.abs(np.vecdot(lines, segments.lines)), 0, 1))),
                np.degrees(np.arcsin(np.matvec(np.cross(normals, segments.normals), lines))),
                segments.standard_errors,
                Junctions(grains, segments.normals, segments.lines).dihedral_angles,
                Junctions(grains, normals, lines).dihedral_angles,
            )
        )
    return Score(*map(np.concatenate, zip(*parts, strict=True)), found, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller maps, and no 200³ map")
    quick = parser.parse_args().quick
    rng = np.random.default_rng(1)
    side, count, angles = (70, 20, (90, 115, 155)) if quick else (100, 100, (90, 115, 155))
    flat, curved = polycrystal(rng, side), polycrystal(rng, side, bend=0.15)
    cases: dict[str, Callable[[], Score]] = {
        "tricrystals, flat": lambda: score([tricrystal(rng, angles) for _ in range(count)]),
        "tricrystals, curved": lambda: score([tricrystal(rng, angles, 15) for _ in range(count)]),
        "polycrystal, flat": lambda: score([flat]),
        "polycrystal, curved": lambda: score([curved]),
        "curved, voxels 0.8×0.8×1.6": lambda: score([curved], (0.8, 0.8, 1.6)),
        "curved, unindexed voxels": lambda: score([curved], spoil=unindex),
        "curved, rough": lambda: score([curved], spoil=roughen),
        "curved, smoothed": lambda: score([curved], spoil=smooth),
        "curved, grains 15 across": lambda: score([polycrystal(rng, 0.6 * side, 15, 0.15)]),
        "curved, grains 8 across": lambda: score([polycrystal(rng, 0.32 * side, 8, 0.15)]),
    }
    if not quick:
        cases["curved, 200³ voxels"] = lambda: score([polycrystal(rng, 200, bend=0.15)])
    print("| shape | segments kept | normals, median | 90% | lines, median | slope | seconds |")
    print("| --- " * 7 + "|")
    for name, run in cases.items():
        result = run()
        median, high = np.percentile(result.normals, [50, 90])
        print(
            f"| {name} | {len(result.lines)} of {result.found} | {median:.1f}° | {high:.1f}° "
            f"| {np.median(result.lines):.1f}° | {result.slope:.3f} | {result.seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
