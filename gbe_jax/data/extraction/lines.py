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
) -> tuple[Int[np.ndarray, "segment"], Float[np.ndarray, "segment"]]:
    """The edge in the middle of each segment, line by line, and the segment's length.

    A line ends where a fourth grain, another phase or the surface takes over, so the middles keep
    away from those places. Lines shorter than `shortest` are little more than such a place.
    """
    if not len(edges.sheets):
        return np.zeros(0, int), np.zeros(0)
    # Three more coordinates put the edges of other sheets out of reach.
    apart = np.column_stack([edges.positions, edges.sheets * 2 * _LINK_VOXELS])
    pairs = KDTree(apart, balanced_tree=False).query_pairs(_LINK_VOXELS, output_type="ndarray")
    lines = join(pairs[:, 0], pairs[:, 1], len(apart))
    order = np.lexsort((lines, *edges.grains.T[::-1]))
    points = edges.positions * spacing
    pieces = [
        piece
        for line in np.split(order, np.flatnonzero(np.diff(lines[order])) + 1)
        if len(line) > 1
        for piece in _pieces(line, points, shortest, longest)
    ]
    middles, lengths = np.reshape(pieces, (-1, 2)).T
    return middles.astype(int), lengths


def _pieces(
    edges: np.ndarray, points: np.ndarray, shortest: float, longest: float
) -> Iterator[tuple[int, float]]:
    """Halve a line across its longest axis until the pieces are short enough. Loops work too."""
    offsets = points[edges] - points[edges].mean(axis=0)
    along = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1]
    length = np.ptp(along)
    if length > longest:
        for half in (along < 0, along >= 0):
            yield from _pieces(edges[half], points, shortest, longest)
    elif length >= shortest:
        # The line runs on for half an edge beyond the middles of its first and last.
        yield edges[np.square(offsets).sum(axis=1).argmin()], length * (1 + 1 / (len(edges) - 1))
