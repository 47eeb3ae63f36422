"""Join serial sections into a three-dimensional map, and take a thin one apart."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from gbe_jax.crystal.phases import Material
from gbe_jax.crystal.rotations import unit
from gbe_jax.data.grain_map import FEWEST_LAYERS, OTHER_PHASE, GrainMap, occupied_layers
from gbe_jax.data.phases import pool_phases
from gbe_jax.data.sections import quaternions
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.frame import FRAMES, frame_matrix
from gbe_jax.data.sections.grains import segment
from gbe_jax.data.sections.grid import Grid
from gbe_jax.data.sections.labels import components
from gbe_jax.data.twin_planes import TwinPlanes
from gbe_jax.errors import InputError, warn

_DRIFT_DEGREES = 4.0  # a sample is remounted for each slice, so more than within one
_LEAST_OVERLAP = 0.5
_FEWEST_FACES = 25


def stack_slices(
    slices: Sequence[EBSDMap], spacing: ArrayLike, frame: str | None, threshold: float | None = None
) -> GrainMap:
    """A grain map from aligned slices. Each is segmented, and grains that overlap are joined.

    Args:
        slices: in order of rising z, where x, y and z are right-handed. With x to the right and
            y down the image, that is the order in which they were uncovered.
        spacing: the distance between slices, in the unit of x and y; or a voxel's three edges.
        frame: where a map direction (x, y) points in the Euler frame, such as "x,-y". Here "x,y"
            differs from "-x,-y", although the traces in one slice cannot tell them apart. The
            stack's twins can, and then overrule it. Without such twins it must be given.
        threshold: as for `segment`.
    """
    frame_matrix(frame or FRAMES[0])
    spacing = np.ravel(np.asarray(spacing, float))
    if len(spacing) not in (1, 3) or not ((spacing > 0) & np.isfinite(spacing)).all():
        raise InputError(f"the spacing must be a positive length, or three of them, not {spacing}")
    if len(slices) < 2:
        raise InputError("a stack needs several slices; one slice is a section")
    first, (material, places) = slices[0].grid, pool_phases([each.material for each in slices])
    for number, each in enumerate(slices, start=1):
        if (each.symmetry != material[0].symmetry and not material[1:]) or not np.allclose(
            each.grid.step, first.step, rtol=0.01
        ):
            raise InputError(
                f"slice {number} differs from the first in its step or symmetry: "
                "give slices of one series, and choose the --phase"
            )
    corners, (rows, columns) = _common_area([each.grid for each in slices])
    offsets = Grid((rows, columns), first.step).positions(np.arange(rows * columns))
    layers, tables, phases, count = [], [np.eye(3)[None]], [np.zeros(1, int)], 0
    for each, own, corner in zip(slices, places, corners, strict=True):
        grains = segment(each, threshold, drop_specks=False)  # one may go on in the next slice
        ids = grains.ids[each.grid.nearest(offsets + corner)]
        layers.append(np.where(ids > 0, ids + count, np.maximum(ids, OTHER_PHASE)))
        tables.append(grains.orientations[1:])
        phases.append(own[grains.grain_phases[1:]])
        count += len(grains)
    ids, means = np.stack(layers), quaternions.from_matrices(np.concatenate(tables))

    in_material = material, np.concatenate(phases)
    labels = components(_continuations(ids, means, *in_material), len(means))
    ids = np.where(ids > 0, labels[np.maximum(ids, 0)], ids)
    means, _, own = quaternions.means(means, labels, *in_material)
    ids, edges = ids.reshape(-1, rows, columns), np.append(first.step, spacing)[-3:]
    orientations = quaternions.to_matrices(means)
    pairs, normals = _flat_boundaries(ids, edges)
    a, b = orientations[pairs.T]
    twins = TwinPlanes.of(a, b, normals, own[pairs].max(axis=1), material)
    rotation = frame_matrix(_settled(frame, twins))
    return GrainMap.from_arrays(ids, orientations @ rotation, edges).in_material(material, own)


def _common_area(grids: list[Grid]) -> tuple[np.ndarray, list[int]]:
    """Where, in each slice's coordinates, the area that all show begins; and its shape."""
    origins, step = np.array([grid.origin for grid in grids]), np.array(grids[0].step)
    sizes = np.array([grid.shape[::-1] for grid in grids])
    shared = np.rint(((origins + sizes * step).min(axis=0) - origins.max(axis=0)) / step)
    if (shared > sizes.min(axis=0) / 4).all():
        return np.tile(origins.max(axis=0), (len(grids), 1)), shared.astype(int).tolist()[::-1]
    warn(
        "by their coordinates the slices hardly overlap, so they are laid corner on corner. If "
        "that is wrong, give them one origin."
    )
    return origins, sizes.min(axis=0).tolist()[::-1]


def _flat_boundaries(ids: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of grains whose boundary is wide and flat, and its mean normal."""
    faces, count = [], np.int64(ids.max() + 1)
    for axis in range(3):
        below, above = (np.moveaxis(ids, 2 - axis, 0)[part] for part in (np.s_[:-1], np.s_[1:]))
        is_face = (below != above) & (below > 0) & (above > 0)
        a, b = below[is_face], above[is_face]
        faces.append([np.minimum(a, b) * count + np.maximum(a, b), np.sign(b - a), 0 * a + axis])
    keys, signs, axes = np.hstack(faces)
    keys, places, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    sums = np.zeros((len(keys), 3))
    np.add.at(sums, (places, axes), signs)
    is_flat = (sizes >= _FEWEST_FACES) & (np.abs(sums).sum(axis=1) > 0.7 * sizes)
    return np.column_stack(np.divmod(keys[is_flat], count)), unit(sums[is_flat] / edges)


def _settled(given: str | None, twins: TwinPlanes) -> str:
    best, second = sorted(FRAMES, key=lambda name: -twins.hits(frame_matrix(name)).sum())[:2]
    if twins.prefer(frame_matrix(best), frame_matrix(given or second)):
        if given:
            warn(
                f"the stack's twins lie in their mirror planes with the frame {best}, and not with "
                f"{given}, so {best} is used. Slices in the opposite order would do that too."
            )
        return best
    if given is None:
        raise InputError(
            "a volume needs --frame, such as x,-y, unless its twins show it. A half turn would "
            "mirror every boundary's inclination. Take it from your microscope's set-up, or leave "
            "out --spacing to fit the slices as sections."
        )
    return given


def thin_layers(grain_map: GrainMap) -> list[EBSDMap]:
    """The layers of a map too thin to show how boundaries are inclined; none of a thicker one."""
    occupied = occupied_layers(grain_map)
    axis = min((2, 1, 0), key=lambda axis: len(occupied[axis]))
    if len(occupied[axis]) >= FEWEST_LAYERS:
        return []
    return [EBSDMap.from_layer(grain_map, axis, int(index)) for index in occupied[axis]]


def _continuations(
    ids: np.ndarray, means: np.ndarray, material: Material, phases: np.ndarray
) -> np.ndarray:
    """Pairs of a grain and the like grain that overlaps it most, in either adjacent slice."""
    links, overlaps = [], []
    for below, above in pairwise(ids):
        both = (below > 0) & (above > 0)
        keys, areas = np.unique(
            below[both] * np.int64(len(means)) + above[both], return_counts=True
        )
        pairs = np.column_stack(np.divmod(keys, len(means)))
        angles = quaternions.apart(means, pairs, material, phases)
        alike = np.flatnonzero(angles < _DRIFT_DEGREES)
        overlaps.append(areas[alike].sum() / max(int(areas.sum()), 1))
        # The widest overlap alone counts, or low-angle boundaries would leak.
        widest_first = pairs[alike[np.argsort(-areas[alike], kind="stable")]]
        links += [widest_first[np.unique(side, return_index=True)[1]] for side in widest_first.T]
    if (poor := np.flatnonzero(np.array(overlaps) < _LEAST_OVERLAP)).size:
        warn(
            f"{len(poor)} slice(s), first slice {poor[0] + 2}, share less than half their area "
            "with the same grains in the slice before. Align the slices and check their order; "
            "if they are far apart, fit them as sections."
        )
    return np.concatenate(links)
