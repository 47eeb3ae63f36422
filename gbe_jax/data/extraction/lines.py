"""Join voxel edges into triple lines, and cut the lines into segments."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from gbe_jax.data.extraction.voxels import Edges, join

_LINK_VOXELS = 2.1  # bridges an edge that is missing from a line


def cut_lines(
    edges: Edges,
    spacing: Float[np.ndarray, "3"],
    shortest: float,
    longest: float,
) -> Int[np.ndarray, "segment"]:
    """The edge in the middle of each segment, line by line.

    A line ends where a fourth grain, another phase or the surface takes over, so the middles keep
    away from those places. Lines shorter than `shortest` are little more than such a place.
    """
    if not len(edges.sheets):
        return np.zeros(0, int)
    # Three more coordinates put the edges of other sheets out of reach.
    apart = np.column_stack([edges.positions, edges.sheets * 2 * _LINK_VOXELS])
    pairs = KDTree(apart, balanced_tree=False).query_pairs(_LINK_VOXELS, output_type="ndarray")
    lines = join(pairs[:, 0], pairs[:, 1], len(apart))
    order = np.lexsort((lines, *edges.grains.T[::-1]))
    points = edges.positions * spacing
    middles = [
        middle
        for line in np.split(order, np.flatnonzero(np.diff(lines[order])) + 1)
        if len(line) > 1
        for middle in _middles(line, points, shortest, longest)
    ]
    return np.array(middles, dtype=int)


def _middles(
    edges: np.ndarray, points: np.ndarray, shortest: float, longest: float
) -> Iterator[int]:
    """Halve a line across its longest axis until the pieces are short enough. Loops work too."""
    offsets = points[edges] - points[edges].mean(axis=0)
    along = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1]
    length = np.ptp(along)
    if length > longest:
        for half in (along < 0, along >= 0):
            yield from _middles(edges[half], points, shortest, longest)
    elif length >= shortest:
        yield edges[np.square(offsets).sum(axis=1).argmin()]
