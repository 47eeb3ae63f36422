"""Measure every segment of triple line in a grain map."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from gbe_jax.data.extraction.lines import cut_lines
from gbe_jax.data.extraction.surfaces import Frames, Patches, fit_surfaces
from gbe_jax.data.extraction.voxels import Faces, close_gaps, find_edges, find_faces
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.errors import InputError

_FEWEST_LAYERS = 5
_RADIUS_IN_GRAINS, _RADIUS_LIMITS = 0.45, (5.0, 14.0)
_SHORTEST_VOXELS, _LONGEST_RADII = 2.0, 1.5
_MOST_ERROR_DEGREES = 12.0
_FACES_A_BATCH = 100_000


class Segments(NamedTuple):
    """Segments in the convention of `Junctions`. Positions are from the first voxel's centre."""

    grains: Int[np.ndarray, "segment 3"]
    positions: Float[np.ndarray, "segment 3"]
    lines: Float[np.ndarray, "segment 3"]
    normals: Float[np.ndarray, "segment 3 3"]
    standard_errors: Float[np.ndarray, "segment 3"]
    num_found: int


def measure_segments(grain_map: GrainMap) -> Segments:
    """Find the segments, and keep those whose geometry the voxels determine."""
    size = "×".join(map(str, grain_map.grain_ids.shape))
    if (layers := min(_occupied_layers(grain_map.grain_ids))) < _FEWEST_LAYERS:
        raise InputError(
            f"the map ({size} voxels) is too small or too thin: its grains fill only {layers} "
            f"layer{'s' * (layers > 1)}, and the inclination of a boundary takes at least "
            f"{_FEWEST_LAYERS}. Measure a thicker volume"
        )
    voxel = np.cbrt(grain_map.spacing.prod())
    spacing = grain_map.spacing / voxel
    radius = np.clip(_RADIUS_IN_GRAINS * grain_map.grain_size, *_RADIUS_LIMITS)
    radius = max(radius, 3 * spacing.max())

    ids = close_gaps(grain_map.grain_ids, spacing)
    grains, points = find_edges(ids)
    middles = cut_lines(grains, points, spacing, _SHORTEST_VOXELS, _LONGEST_RADII * radius)
    if not len(middles):
        raise InputError(
            f"the map ({size} voxels) is too small: nowhere do three grains of one phase share a "
            "line more than two voxels long. Measure more grains, with more voxels across each"
        )
    grains, points = grains[middles], points[middles] * spacing

    faces = find_faces(ids, ids != grain_map.grain_ids)
    frames = _fit_all(faces, grains, points, spacing, radius)
    kept = (frames.errors < _MOST_ERROR_DEGREES) & (
        np.linalg.norm(frames.positions, axis=1) < radius / 2
    )
    if not kept.any():
        raise InputError(
            f"the map ({size} voxels) is too small or too coarse: with grains about "
            f"{grain_map.grain_size:.0f} voxels across, none of its {len(kept)} segments of "
            "triple line can be measured. Aim for 15 voxels across or more"
        )
    positions = (points + frames.positions) * voxel
    return Segments(
        grains[kept],
        positions[kept],
        frames.lines[kept],
        frames.normals[kept],
        frames.turn_errors[kept],
        len(kept),
    )


def _occupied_layers(ids: np.ndarray) -> list[int]:
    return [int((ids > 0).any(axis=others).sum()) for others in ((1, 2), (0, 2), (0, 1))]


def _fit_all(
    faces: Faces, grains: np.ndarray, points: np.ndarray, spacing: np.ndarray, radius: float
) -> Frames:
    # One tree serves all boundaries: a fourth coordinate puts each out of the others' reach.
    def place(positions: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        keys = pairs.min(axis=-1).astype(np.int64) * (grains.max() + 1) + pairs.max(axis=-1)
        return np.concatenate([positions, 2 * radius * keys[..., None]], axis=-1)

    faces = Faces(*(part[faces.grains[:, 1] <= grains.max()] for part in faces))
    positions, steps = faces.positions * spacing, faces.steps * spacing
    tree = KDTree(place(positions, faces.grains), leafsize=64, balanced_tree=False)
    pairs = np.stack([np.roll(grains, -1, axis=1), np.roll(grains, -2, axis=1)], axis=-1)
    centres = place(points[:, None].repeat(3, axis=1), pairs)
    senses = np.sign(pairs[..., 1] - pairs[..., 0])

    # Segments with about as many faces go together, which saves padding.
    counts = tree.query_ball_point(centres, radius, return_length=True).max(axis=1) + 2
    order = np.argsort(counts, kind="stable")
    batches = np.cumsum(3 * counts[order]) // _FACES_A_BATCH
    parts = []
    for batch in np.split(order, np.flatnonzero(np.diff(batches)) + 1):
        _, nearest = tree.query(centres[batch], counts[batch].max(), distance_upper_bound=radius)
        found = np.asarray(nearest) < len(positions)
        nearest = np.where(found, nearest, 0)
        patches = Patches(
            (positions[nearest] - points[batch, None, None]) * found[..., None],
            steps[nearest] * (found * senses[batch, :, None])[..., None],
            faces.is_guessed[nearest],
        )
        parts.append(fit_surfaces(patches, radius))
    back = np.argsort(order)
    return Frames(*(np.concatenate(part)[back] for part in zip(*parts, strict=True)))
