"""Where grains meet on the grid. Positions are in voxel indices, so voxel 0 is centred on 0."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.spatial import KDTree

from gbe_jax.data.grain_map import UNINDEXED

_WIDEST_GAP = 4


class Faces(NamedTuple):
    """Voxel faces between two grains. `steps` lead from the lower id to the higher."""

    grains: Int[np.ndarray, "face 2"]
    positions: Float[np.ndarray, "face 3"]
    steps: Int[np.ndarray, "face 3"]
    is_guessed: Bool[np.ndarray, "face"]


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


def find_faces(ids: Int[np.ndarray, "x y z"], is_guessed: Bool[np.ndarray, "x y z"]) -> Faces:
    """Every face between two grains of the phase, and whether it touches a guessed voxel."""
    parts = []
    for step in np.eye(3, dtype=np.int8):
        near, far = _shifted(ids, 0 * step, step), _shifted(ids, step, step)
        where = np.nonzero((near != far) & (near > 0) & (far > 0))
        pairs = np.column_stack([near[where], far[where]])
        parts.append(
            Faces(
                np.sort(pairs, axis=1),
                np.column_stack(where) + step / 2,
                np.where(pairs[:, :1] < pairs[:, 1:], step, -step),
                is_guessed[where] | _shifted(is_guessed, step, step)[where],
            )
        )
    return Faces(*map(np.concatenate, zip(*parts, strict=True)))


def find_edges(
    ids: Int[np.ndarray, "x y z"],
) -> tuple[Int[np.ndarray, "edge 3"], Float[np.ndarray, "edge 3"]]:
    """The grains (in rising order) and the middle of each edge that just three grains share."""
    grains, positions = [], []
    steps = np.eye(3, dtype=int)
    for u, v in zip(steps, np.roll(steps, 1, axis=0), strict=True):
        around = [_shifted(ids, shift, u + v) for shift in (0 * u, u, u + v, v)]
        where = np.nonzero((around[0] != around[2]) | (around[1] != around[3]))
        four = np.sort(np.column_stack([each[where] for each in around]), axis=1)
        is_new = np.diff(four, axis=1, prepend=0) > 0
        triple = (is_new.sum(axis=1) == 3) & (four[:, 0] > 0)
        grains.append(four[triple][is_new[triple]].reshape(-1, 3))
        positions.append(np.column_stack(where)[triple] + (u + v) / 2)
    return np.concatenate(grains), np.concatenate(positions)


def _shifted(array: np.ndarray, shift: np.ndarray, trim: np.ndarray) -> np.ndarray:
    """A view that starts at `shift` and is shorter than the array by `trim`."""
    ends = np.array(array.shape) - trim + shift
    return array[tuple(slice(start, end) for start, end in zip(shift, ends, strict=True))]
