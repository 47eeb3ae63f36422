"""The boundaries of a grain map as a mesh of voxel faces, in patches that each have one normal."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.data.extraction.patches import PatchBatch, whole_sheets, within
from gbe_jax.data.extraction.planes import find_planes, measure_roughness
from gbe_jax.data.extraction.voxels import Sheets, close_gaps, find_sheets
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.errors import InputError

_RADIUS_IN_GRAINS, _RADIUS_LIMITS = 0.25, (4.0, 8.0)
_PATCH_RADII = 0.6


class Mesh(NamedTuple):
    """Corners go anticlockwise about a face's normal, which points from the lower id to the higher.

    `boundaries` and `areas` are those of the smooth surface that the stairs of voxels stand for.
    """

    points: Float[np.ndarray, "point 3"]
    corners: Int[np.ndarray, "face 4"]
    patches: Int[np.ndarray, "face"]
    grains: Int[np.ndarray, "patch 2"]
    areas: Float[np.ndarray, "patch"]
    centres: Float[np.ndarray, "patch 3"]
    boundaries: Boundaries
    errors: Float[np.ndarray, "patch"]  # of the normals, roughly, in radians


def mesh_boundaries(grain_map: GrainMap) -> Mesh:
    """A flat sheet is one patch. Others are cut by a coarse grid, and their normals smoothed."""
    voxel = np.cbrt(grain_map.spacing.prod())
    spacing = grain_map.spacing / voxel
    radius = np.clip(_RADIUS_IN_GRAINS * grain_map.grain_size, *_RADIUS_LIMITS)
    radius = float(max(radius, 3 * spacing.max()))
    ids = close_gaps(grain_map.grain_ids, spacing)
    sheets, _ = find_sheets(ids, ids != grain_map.grain_ids)
    if not len(sheets.sizes):
        raise InputError("no two grains of the phase touch, so the map has no boundary to give")
    planes = find_planes(sheets, grain_map, spacing, measure_roughness(sheets, spacing))

    of_face, places = np.arange(len(sheets.sizes)).repeat(sheets.sizes), sheets.positions * spacing
    cells = (places / (_PATCH_RADII * radius)).astype(int) * ~planes.is_flat[of_face, None]
    keys = np.ravel_multi_index((of_face, *cells.T), (len(sheets.sizes), *cells.max(axis=0) + 1))
    _, first, patches = np.unique(keys, return_index=True, return_inverse=True)
    of_patch = of_face[first]

    def sums(vectors: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(patches, each) for each in vectors.T])

    def smoothed(batch: PatchBatch) -> tuple[np.ndarray]:
        window = np.clip(1 - np.square(batch.offsets).sum(axis=1) / radius**2, 0, None)
        return (batch.mean_normals(batch.is_real * window**2),)

    centres = sums(places) / np.bincount(patches)[:, None]
    [normals] = within(whole_sheets(sheets, of_patch, spacing), centres, radius).map(smoothed)
    normals = np.where(planes.is_flat[of_patch, None], planes.normals[of_patch], normals)
    spreads = np.sqrt(np.trace(planes.normal_covariances, axis1=1, axis2=2) / 2)
    errors = np.where(planes.is_flat, spreads, 0.25 / radius)[of_patch]
    # Seen along its normal, a staircase has the area of the plane.
    areas = np.abs(np.vecdot(sums(sheets.steps / spacing), normals)) * voxel**2

    points, corners = _corners(sheets, ids.shape)
    grains = sheets.grains[of_patch]
    boundaries = grain_map.between(grains, normals)
    points = grain_map.origin + points * grain_map.spacing
    centres = grain_map.origin + centres * voxel
    return Mesh(points, corners, patches, grains, areas, centres, boundaries, errors)


def _corners(sheets: Sheets, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct corners of the faces, in voxel indices, and which four each face has."""
    grid = np.add(shape, 1)
    strides = np.array([grid[1] * grid[2], grid[2], 1])
    lowest = np.ceil(sheets.positions).astype(int) @ strides
    axes, is_forward = np.abs(sheets.steps).argmax(axis=1), sheets.steps.sum(axis=1) > 0
    u, v = strides[(axes + 1) % 3], strides[(axes + 2) % 3]
    u, v = np.where(is_forward, (u, v), (v, u))
    names = np.column_stack([lowest, lowest + u, lowest + u + v, lowest + v])
    distinct, corners = np.unique(names, return_inverse=True)
    return np.column_stack(np.unravel_index(distinct, grid)) - 0.5, corners.reshape(-1, 4)
