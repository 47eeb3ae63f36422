"""Patches of voxel faces, in padded batches, and how exactly they place a surface."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gbe_jax.crystal.rotations import unit
from gbe_jax.data.extraction.voxels import Sheets

_FACES_A_BATCH = 40_000
_THREADS = 2
_DOUBT_VOXELS = 1.0
# One of each pair ±k of the shortest vectors of the grid's reciprocal lattice.
_WAVES = np.array([k for k in product(range(-2, 3), repeat=3) if k > (0, 0, 0)])
_LONG_WAVE_SHARE, _CUT_OFF_PHASE = 0.3, 2.5  # the envelope of a disc's response to a wave


class PatchBatch(NamedTuple):
    """Some patches, padded to one length. Padding has an offset and a step of zero.

    `offsets` run from a patch's centre to its faces, and `steps` through a face, from one voxel's
    centre to the next.
    """

    rows: Int[np.ndarray, "patch"]
    offsets: Float[np.ndarray, "patch 3 face"]
    steps: Float[np.ndarray, "patch 3 face"]
    is_doubtful: Bool[np.ndarray, "patch face"]
    is_real: Bool[np.ndarray, "patch face"]

    def variances(self, rises: np.ndarray, roughness: float) -> Float[np.ndarray, "patch face"]:
        """Of each face's distance from the surface, given how far its step rises through it.

        The surface passes anywhere between the two voxels of a face, so a face that it meets at a
        grazing angle, the riser of a stair, places it best.
        """
        return rises**2 / 12 + roughness**2 + np.float32(_DOUBT_VOXELS**2) * self.is_doubtful

    def mean_normals(self, weights: np.ndarray) -> Float[np.ndarray, "patch 3"]:
        """The direction of the weighted sum of the faces' area vectors."""
        squares = np.maximum(np.square(self.steps).sum(axis=1), 1e-12)
        return unit(np.matvec(self.steps, weights / squares) + 1e-9 * np.array([1, 2, 3]))


class Patches(NamedTuple):
    """Patch i holds the faces `members[starts[i]:][:sizes[i]]` of `sheets`."""

    sheets: Sheets
    spacing: Float[np.ndarray, "3"]
    centres: Float[np.ndarray, "patch 3"]
    members: Int[np.ndarray, "member"]
    starts: Int[np.ndarray, "patch"]
    sizes: Int[np.ndarray, "patch"]

    def map(self, function: Callable[[PatchBatch], tuple[np.ndarray, ...]]) -> list[np.ndarray]:
        """The arrays that `function` returns for each batch, joined, with a row for each patch."""
        batches = list(_batches(self.sizes))
        with ThreadPoolExecutor(_THREADS) as pool:
            parts = list(pool.map(lambda rows: function(self._gather(rows)), batches))
        back = np.argsort(np.concatenate(batches))
        return [np.concatenate(part)[back] for part in zip(*parts, strict=True)]

    def _gather(self, rows: np.ndarray) -> PatchBatch:
        columns = np.arange(max(self.sizes[rows].max(), 1))
        is_real = columns < self.sizes[rows, None]
        faces = self.members[(self.starts[rows, None] + columns) * is_real]
        scale = self.spacing.astype(np.float32)[:, None] * is_real[:, None]
        centres = (self.centres[rows] / self.spacing).astype(np.float32)[..., None]
        positions, steps = (
            np.ascontiguousarray(each.take(faces, axis=0).mT)
            for each in (self.sheets.positions, self.sheets.steps)
        )
        offsets = (positions - centres) * scale
        return PatchBatch(rows, offsets, steps * scale, self.sheets.is_doubtful[faces], is_real)


def whole_sheets(sheets: Sheets, chosen: Int[np.ndarray, "patch"], spacing: np.ndarray) -> Patches:
    """A patch for each chosen sheet, about its centroid."""
    starts = np.cumsum(sheets.sizes) - sheets.sizes
    centres = np.add.reduceat(sheets.positions, starts, dtype=float) / sheets.sizes[:, None]
    members = np.arange(len(sheets.positions), dtype=np.int32)
    return Patches(
        sheets, spacing, centres[chosen] * spacing, members, starts[chosen], sheets.sizes[chosen]
    )


def within(whole: Patches, centres: Float[np.ndarray, "patch 3"], radius: float) -> Patches:
    """The part of each whole sheet that lies within `radius` of a new centre."""
    members, batches = [], list(_batches(whole.sizes))
    sizes, starts = np.zeros_like(whole.sizes), np.zeros_like(whole.sizes)
    points = (whole.sheets.positions * whole.spacing.astype(np.float32)).T.copy()
    for rows in batches:
        columns = np.arange(whole.sizes[rows].max())
        is_real = columns < whole.sizes[rows, None]
        faces = (whole.starts[rows, None] + columns) * is_real
        offsets = points.take(faces, axis=1) - centres[rows].T[..., None].astype(np.float32)
        is_near = is_real & (np.square(offsets).sum(axis=0) < radius**2)
        members.append(faces[is_near].astype(np.int32))
        sizes[rows] = is_near.sum(axis=1)
    order = np.concatenate(batches)
    starts[order] = np.cumsum(sizes[order]) - sizes[order]
    return Patches(whole.sheets, whole.spacing, centres, np.concatenate(members), starts, sizes)


def shape_variance(
    batch: PatchBatch,
    weights: Float[np.ndarray, "patch face"],
    normals: Float[np.ndarray, "patch 3"],
    spacing: Float[np.ndarray, "3"],
    roughness: float,
) -> Float[np.ndarray, "patch"]:
    """The variance of the amplitude of any smooth shape of unit mean square fitted to a patch.

    The weights sum to 1. Roughness and doubtful faces act as white noise, but stairs do not.
    """
    white = np.vecdot(weights**2, batch.variances(0 * weights, roughness))
    return white + _stair_variance(normals, spreads(batch, weights), spacing)


def spreads(batch: PatchBatch, weights: np.ndarray) -> Float[np.ndarray, "patch 3 3"]:
    """The covariance of the faces' positions, under weights that sum to 1."""
    centred = batch.offsets - np.matvec(batch.offsets, weights)[..., None]
    return (centred * weights[:, None]) @ centred.mT


def _stair_variance(
    normals: Float[np.ndarray, "patch 3"],
    spreads: Float[np.ndarray, "patch 3 3"],
    spacing: Float[np.ndarray, "3"],
) -> Float[np.ndarray, "patch"]:
    """The part of `shape_variance` that even a perfect map has.

    Voxels displace a plane by a sum of waves, one for each vector k of the reciprocal lattice, of
    amplitude 1/π|k| and with the part of k in the plane as wave vector. Short waves cancel, as
    q⁻³ with q their phase across the patch. But a plane nearly parallel to a layer of voxels has
    long terraces, and is known far less well than its number of faces suggests.
    """
    waves = _WAVES / spacing
    along = waves - (normals @ waves.T)[..., None] * normals[:, None]
    phases = 4 * np.pi * np.sqrt(np.abs(np.vecdot(along @ spreads, along)))
    responses = _LONG_WAVE_SHARE / (1 + (phases / _CUT_OFF_PHASE) ** 3)
    return responses @ (0.5 / np.pi**2 / np.vecdot(waves, waves))


def _batches(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Patches of about one size go together, which saves padding."""
    order = np.argsort(sizes, kind="stable")
    # A patch also costs something for being there, and a batch of many tiny ones would be huge.
    batches = np.cumsum(sizes[order] + 20) // _FACES_A_BATCH
    yield from np.split(order, np.flatnonzero(np.diff(batches)) + 1)
