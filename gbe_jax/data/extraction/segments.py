"""Measure every segment of triple line in a grain map."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gbe_jax.data.extraction.lines import cut_lines
from gbe_jax.data.extraction.patches import whole_sheets, within
from gbe_jax.data.extraction.planes import Planes, find_planes, measure_roughness
from gbe_jax.data.extraction.rounding import contrast_error, learn_rounding
from gbe_jax.data.extraction.surfaces import Frames, fit_surfaces
from gbe_jax.data.extraction.voxels import close_gaps, find_sheets
from gbe_jax.data.grain_map import FEWEST_LAYERS, GrainMap, occupied_layers
from gbe_jax.errors import InputError

_RADIUS_IN_GRAINS, _RADIUS_LIMITS = 0.45, (5.0, 14.0)
_SHORTEST_VOXELS, _LONGEST_RADII = 2.0, 1.5
_MOST_ERROR_DEGREES = 20.0


class Segments(NamedTuple):
    """Segments in the convention of `Junctions`. Positions are from the first voxel's centre."""

    grains: Int[np.ndarray, "segment 3"]
    positions: Float[np.ndarray, "segment 3"]
    lengths: Float[np.ndarray, "segment"]
    lines: Float[np.ndarray, "segment 3"]
    normals: Float[np.ndarray, "segment 3 3"]
    standard_errors: Float[np.ndarray, "segment 3"]
    is_flat: Bool[np.ndarray, "segment 3"]
    num_found: int
    rounding: float  # the radius that was undone, in mean voxels
    contrast_error: float


def measure_segments(grain_map: GrainMap) -> Segments:
    """Find the segments, and keep those whose geometry the voxels determine."""
    size = "×".join(map(str, grain_map.grain_ids.shape))
    if (layers := min(map(len, occupied_layers(grain_map)))) < FEWEST_LAYERS:
        raise InputError(
            f"the map ({size} voxels) is too small or too thin: its grains fill only {layers} "
            f"layer{'s' * (layers > 1)}, and the inclination of a boundary takes at least "
            f"{FEWEST_LAYERS}. Measure a thicker volume"
        )
    voxel = np.cbrt(grain_map.spacing.prod())
    spacing = grain_map.spacing / voxel
    radius = np.clip(_RADIUS_IN_GRAINS * grain_map.grain_size, *_RADIUS_LIMITS)
    radius = float(max(radius, 3 * spacing.max()))

    ids = close_gaps(grain_map.grain_ids, spacing)
    sheets, edges = find_sheets(ids, ids != grain_map.grain_ids)
    middles, lengths = cut_lines(edges, spacing, _SHORTEST_VOXELS, _LONGEST_RADII * radius)
    if not len(middles):
        raise InputError(
            f"the map ({size} voxels) is too small: nowhere do three grains of one phase share a "
            "line more than two voxels long. Measure more grains, with more voxels across each"
        )
    grains, around, points = (part[middles] for part in edges)
    points = points * spacing

    roughness = measure_roughness(sheets, spacing)
    planes = find_planes(sheets, grain_map, spacing, roughness)

    def fit(rows: np.ndarray | slice, rounding: float) -> Frames:
        whole = whole_sheets(sheets, around[rows].ravel(), spacing)
        patches = within(whole, points[rows].repeat(3, axis=0), radius)
        own = Planes(*(part[around[rows]] for part in planes))
        return fit_surfaces(patches, own, radius, roughness, rounding)

    sharp = fit(slice(None), 0.0)
    rounding = learn_rounding(sharp, fit, grain_map)
    frames = fit(slice(None), rounding) if rounding else sharp
    errors = np.column_stack([frames.line_errors, frames.normal_errors])
    kept = (errors.max(axis=1) < _MOST_ERROR_DEGREES) & (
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
        lengths[kept] * voxel,
        frames.lines[kept],
        frames.normals[kept],
        frames.normal_errors[kept],
        planes.is_flat[around[kept]],
        len(kept),
        rounding,
        contrast_error(sharp, frames) if rounding else 0.0,
    )
