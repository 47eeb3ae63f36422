"""Voxelised shapes whose normals are known exactly, and how well they are measured."""

import csv
import gzip
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from gbe_jax.crystal.rotations import from_axis_angle, from_bunge, random_rotations, unit
from gbe_jax.data.extraction.segments import Segments, measure_segments
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError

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
    rng: np.random.Generator, angles: tuple[float, ...], radius: float = np.inf, pin: float = np.inf
) -> Shape:
    """Three grains in a box 25 voxels wide, with these dihedral angles at a line in any direction.

    A conformal map bends the boundaries into arcs, as tight as `radius`, and keeps the angles.
    With `pin`, they bend so as to lie 120° apart that far from the line. So it is in a real
    material, where neighbours hold the far ends and only the bend shows the energies.
    """
    # The circumcentre of three seeds is the junction; each angle is 180° less the triangle's.
    turns = np.radians([0, 360 - 2 * angles[2], 720 - 2 * angles[2] - 2 * angles[0]])
    seeds = 10 * np.column_stack([np.cos(turns), np.sin(turns), np.zeros(3)])
    frame, centre = random_rotations(rng), 12 + rng.uniform(-0.5, 0.5, 3)
    pull = np.exp(2j * np.pi * rng.uniform()) / (2 * radius)
    rays = (turns + np.append(turns[1:], 2 * np.pi)) / 2
    swings = rays - np.radians([0, 120, 240])
    swings -= swings.mean()

    def warp(points: np.ndarray) -> np.ndarray:
        x, y, z = np.moveaxis((points - centre) @ frame, -1, 0)
        bent = (x + 1j * y) / (1 + pull * (x + 1j * y))
        swing = np.interp(np.angle(bent), rays - swings, swings, period=2 * np.pi)
        bent *= np.exp(1j * swing * np.abs(bent) / pin)
        return np.stack([bent.real, bent.imag, z], axis=-1)

    return Shape(seeds, 25, warp)


def twinned(shape: Shape, thickness: float, period: float = 12) -> Shape:
    """The same grains, crossed by twin lamellae."""
    return replace(shape, thickness=thickness, period=period)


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
    standard_errors: np.ndarray
    is_flat: np.ndarray
    is_twin: np.ndarray
    dihedrals: np.ndarray
    true_dihedrals: np.ndarray
    found: int

    @property
    def slope(self) -> float:
        """Of measured on true dihedral angle; below 1 if angles are pulled toward 120°."""
        return weighted_slope(self.true_dihedrals, self.dihedrals, self.standard_errors)

    @property
    def z_scores(self) -> np.ndarray:
        """The errors of the dihedral angles over their standard errors."""
        return (self.dihedrals - self.true_dihedrals) / dihedral_errors(self.standard_errors)

    @property
    def twin_bias(self) -> float:
        """The mean error of the angle opposite a twin, which sets the twin's energy."""
        weights = _weights(self.standard_errors) * self.is_twin
        return float(np.average(self.dihedrals - self.true_dihedrals, weights=weights))


def dihedral_errors(standard_errors: np.ndarray) -> np.ndarray:
    """Those of the dihedral angles, if the normals' errors are independent."""
    return np.hypot(np.roll(standard_errors, 1, axis=1), np.roll(standard_errors, 2, axis=1))


def _weights(standard_errors: np.ndarray) -> np.ndarray:
    """As a fit would weigh the segments, if it found 2° of noise beyond their standard errors."""
    return 1 / (np.square(dihedral_errors(standard_errors)).mean(axis=1, keepdims=True) + 2**2)


def weighted_slope(true: np.ndarray, measured: np.ndarray, standard_errors: np.ndarray) -> float:
    """Through (120°, 120°), since the angles of every junction sum to 360°."""
    weighted = _weights(standard_errors) * (true - 120)
    return float((weighted * (measured - 120)).sum() / (weighted * (true - 120)).sum())


def score(
    shapes: list[Shape],
    spacing: tuple[float, float, float] = (1, 1, 1),
    spoil: Callable[[np.ndarray, np.random.Generator], np.ndarray] | None = None,
) -> Score:
    """Voxelise each shape, extract its segments, and compare them with the truth."""
    rng = np.random.default_rng(0)
    parts, found = [], 0
    for shape in shapes:
        ids = shape.voxelise(spacing)
        ids = spoil(ids, rng) if spoil else ids
        grain_map = GrainMap.from_arrays(ids, shape.orientations, spacing, axes="xyz")
        try:
            segments = measure_segments(grain_map)
        except InputError:  # a tiny map may have no segment to keep
            found += 1
            continue
        found += segments.num_found
        normals, lines = shape.truth(segments)
        grains = shape.orientations[segments.grains]
        parts.append(
            (
                np.degrees(np.arccos(np.clip(np.vecdot(normals, segments.normals), -1, 1))),
                np.degrees(np.arccos(np.clip(np.vecdot(lines, segments.lines), -1, 1))),
                segments.standard_errors,
                segments.is_flat,
                shape.twins(segments),
                Junctions(grains, segments.normals, segments.lines).dihedral_angles,
                Junctions(grains, normals, lines).dihedral_angles,
            )
        )
    return Score(*map(np.concatenate, zip(*parts, strict=True)), found)


class Young(NamedTuple):
    """How a map's dihedral angles follow from the energies that it was grown with."""

    segments: int
    slope: float
    low_angle_slope: float
    scatter: float
    z_score: float
    twin_energy: float


def compare_with_young(grain_map: GrainMap, table: Path) -> Young:
    """Score a map against a boundary table of its true energies, in which twins are below 0.1."""
    with gzip.open(table, "rt") as file:
        rows = np.array([row[:10] for row in csv.reader(file)][1:], float)
    tree = KDTree(grain_map.orientations.reshape(-1, 9))
    a, b = tree.query(from_bunge(rows[:, :6].reshape(-1, 2, 3)).reshape(-1, 2, 9))[1].T
    between = np.full((tree.n, tree.n), np.nan)
    between[a, b] = between[b, a] = rows[:, 9]

    segments = measure_segments(grain_map)
    grains, normals, errors = segments.grains, segments.normals, segments.standard_errors
    measured = Junctions(grain_map.orientations[grains], normals, segments.lines).dihedral_angles
    own = between[np.roll(grains, -1, axis=1), np.roll(grains, -2, axis=1)]
    one, other = np.roll(own, 1, axis=1), np.roll(own, 2, axis=1)
    true = np.degrees(np.arccos(np.clip((own**2 - one**2 - other**2) / (2 * one * other), -1, 1)))
    general = own.min(axis=1) > 0.1
    low = general & (own.min(axis=1) < 2 / 3)
    # Along a twin, its energy balances the pull of the other two boundaries.
    pulls = own - np.matvec(normals @ normals.mT, own)
    is_twin = (own < 0.1) & ((own > 0.1).sum(axis=1, keepdims=True) == 2)
    return Young(
        len(grains),
        weighted_slope(true[general], measured[general], errors[general]),
        weighted_slope(true[low], measured[low], errors[low]),
        float(np.median(np.abs(measured - true)[general])),
        float(np.std(((measured - true) / dihedral_errors(errors))[general])),
        float(np.average(pulls[is_twin], weights=(_weights(errors) * is_twin)[is_twin])),
    )
