"""Where grains meet on the grid. Positions are in voxel indices, so voxel 0 is centred on 0.

A sheet is a connected piece of the boundary between two grains. The two sides of a lamella are two
sheets, even if one grain lies beyond both.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from gbe_jax.data.grain_map import UNINDEXED

_WIDEST_GAP = 4
_FEWEST_FOLDED_FACES = 100


class Sheets(NamedTuple):
    """Voxel faces, sheet by sheet. `steps` lead through a face from the lower id to the higher."""

    grains: Int[np.ndarray, "sheet 2"]
    sizes: Int[np.ndarray, "sheet"]
    positions: Float[np.ndarray, "face 3"]
    steps: Int[np.ndarray, "face 3"]
    is_doubtful: Bool[np.ndarray, "face"]  # beside a guessed voxel, or at the tip of a lamella


class Edges(NamedTuple):
    """Voxel edges where three sheets meet. Grains rise, and sheet k lies opposite grain k."""

    grains: Int[np.ndarray, "edge 3"]
    sheets: Int[np.ndarray, "edge 3"]
    positions: Float[np.ndarray, "edge 3"]


def close_gaps(ids: Int[np.ndarray, "x y z"], spacing: Float[np.ndarray, "3"]) -> np.ndarray:
    """Give the voxels in thin unindexed gaps to the nearest grain. Pores and the outside stay.

    Indexing fails most often on the boundaries and lines themselves.
    """
    indexed = ids != UNINDEXED
    if indexed.all():
        return ids
    gaps = ndimage.grey_closing(indexed, (_WIDEST_GAP + 1,) * 3, mode="nearest") & ~indexed
    rim = np.argwhere(ndimage.maximum_filter(gaps, 3) & indexed)
    if not len(rim):
        return ids
    # The nudge breaks ties evenly, where the tree would favour one side.
    voxels = np.argwhere(gaps)
    nudged = voxels + np.random.default_rng(0).uniform(-0.01, 0.01, voxels.shape)
    closed = ids.copy()
    closed[gaps] = ids[*rim[KDTree(rim * spacing).query(nudged * spacing)[1]].T]
    return closed


def find_sheets(
    ids: Int[np.ndarray, "x y z"], is_guessed: Bool[np.ndarray, "x y z"]
) -> tuple[Sheets, Edges]:
    """Every face between two grains of the phase, and every edge that three of them share."""
    # With a border of no grain, a step along any axis is a plain shift of the flat array.
    shape = tuple(size + 2 for size in ids.shape)
    flat, guessed = np.pad(ids, 1).ravel(), np.pad(is_guessed, 1).ravel()
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    inside = flat > 0
    below = [np.flatnonzero((flat[:-n] != flat[n:]) & inside[:-n] & inside[n:]) for n in strides]
    axes = np.repeat(np.arange(3, dtype=np.int8), [len(each) for each in below])
    voxels = np.concatenate(below)
    near, far = flat[voxels], flat[voxels + strides[axes]]
    pairs = np.column_stack([np.minimum(near, far), np.maximum(near, far)])

    def middles(voxels: np.ndarray, halves: np.ndarray) -> np.ndarray:
        corners = np.stack(np.unravel_index(voxels, shape), axis=1, dtype=np.float32)
        return corners + halves / np.float32(2) - 1

    units = np.eye(3, dtype=np.int8)
    labels = np.arange(len(voxels), dtype=np.int32)
    triples, places = [], []
    for u, v in [(0, 1), (1, 2), (2, 0)]:
        # An edge is named after the lowest of the four voxels around it.
        names = np.concatenate([below[u], below[u] - strides[v], below[v], below[v] - strides[u]])
        faces = np.concatenate([np.flatnonzero(axes == axis) for axis in (u, u, v, v)])
        order = np.argsort(names, kind="stable")
        names, faces = names[order], faces[order]
        starts = np.flatnonzero(np.diff(names, prepend=-1))
        counts = np.diff(starts, append=len(names))
        one, other = faces[starts[counts == 2]], faces[starts[counts == 2] + 1]
        alike = (pairs[one, 0] == pairs[other, 0]) & (pairs[one, 1] == pairs[other, 1])
        count = int(labels.max(initial=0)) + 1
        labels = join(labels[one[alike]], labels[other[alike]], count)[labels]
        triples.append(faces[starts[counts == 3, None] + np.arange(3)])
        places.append(middles(names[starts[counts == 3]], units[u] + units[v]))

    positions = middles(voxels, units[axes])
    steps = np.where((near < far)[:, None], units[axes], -units[axes])
    labels, is_tip = _unfold(labels, positions, steps)
    is_doubtful = guessed[voxels] | guessed[voxels + strides[axes]] | is_tip

    around = np.concatenate(triples)
    # The sheet opposite the lowest grain has the largest sum of ids.
    around = np.take_along_axis(around, np.argsort(-pairs[around].sum(axis=-1), axis=1), axis=1)
    grains = np.column_stack([pairs[around[:, 2]], pairs[around[:, 0], 1]])
    edges = Edges(grains, labels[around], np.concatenate(places))

    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    sheets = Sheets(
        grains=pairs[order[np.cumsum(sizes) - sizes]],
        sizes=sizes,
        positions=positions[order],
        steps=steps[order],
        is_doubtful=is_doubtful[order],
    )
    return sheets, edges


def _unfold(
    labels: np.ndarray, positions: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Part the two sides of each lamella that ends inside a grain, and mark its tip."""
    sizes = np.bincount(labels)
    counts = np.column_stack([np.bincount(labels, np.abs(each)) for each in steps.T])
    areas = np.column_stack([np.bincount(labels, each) for each in steps.T])
    # The faces of a plane all step one way along each axis; those of a fold cancel.
    is_folded = (np.abs(areas).sum(axis=1) < 0.6 * sizes) & (sizes >= _FEWEST_FOLDED_FACES)
    chosen = np.flatnonzero(is_folded[labels])
    chosen = chosen[np.argsort(labels[chosen], kind="stable")]
    labels, is_tip, fresh = labels.copy(), np.zeros(len(labels), bool), len(sizes)
    for faces in np.split(chosen, np.cumsum(sizes[is_folded]))[:-1]:
        variances, axes = np.linalg.eigh(np.cov(positions[faces].T))
        rises, heights = steps[faces] @ axes[:, 0], positions[faces] @ axes[:, 0]
        # The ratio is 1 for parallel planes. It is for a ball too, seen along a diagonal of the
        # grid, but then only 0.58 of the rise leads away from the middle.
        is_parallel = np.abs(rises).sum() > 0.85 * np.linalg.norm(counts[labels[faces[0]]])
        outward = abs(rises @ np.sign(heights - heights.mean())) / np.abs(rises).sum()
        is_lamella = is_parallel and (outward > 0.75 or variances[0] < 0.15 * variances[1])
        if is_lamella and 0.15 < (rises < 0).mean() < 0.85:
            labels[faces[rises < 0]] = fresh
            fresh += 1
            sides = np.where(
                rises < 0, np.median(heights[rises < 0]), np.median(heights[rises >= 0])
            )
            is_tip[faces] = np.abs(heights - sides) > np.abs(rises) / 2 + 0.2
    return labels, is_tip


def join(
    one: Int[np.ndarray, "link"], other: Int[np.ndarray, "link"], count: int
) -> Int[np.ndarray, "count"]:
    """Labels from 0 for `count` things, equal for those that a chain of links joins."""
    links = coo_array((np.ones(len(one), bool), (one, other)), (count, count))
    return csgraph.connected_components(links, directed=False)[1]
