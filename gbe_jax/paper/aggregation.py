"""Block aggregation, after Morawiec (2000): the baseline that the paper compares with.

Boundaries are put in bins of three to five, once for each of their equivalent descriptions. A
bin holds one unknown vector, and a boundary's ξ is its normal plus the mean of its bins' vectors.
There are more unknowns than equations, so the solution is damped toward that isotropic start.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.linalg import lsqr
from scipy.spatial import KDTree

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.parameters import tabulate_descriptions
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.data.junctions import Junctions
from gbe_jax.threads import single_threaded_blas

_MOST_IN_BIN = 5
_DAMPINGS = (30.0, 2.0, 1.0, 0.5, 0.2, 0.05)  # relative to the length of an equation


@dataclass(frozen=True, eq=False, repr=False)
class BlockAggregation:
    """A binned capillarity field, scaled to a mean energy of 1 on the junctions it was fitted to.

    Attributes:
        energies: at the three boundaries of each junction; NaN for a junction that was left out.
        damping: the one that best predicted a held-out fifth of the junctions.
    """

    energies: Float[np.ndarray, "junction 3"]
    damping: float
    _symmetry: str
    _scale: float
    _places: list[np.ndarray]
    _vectors: list[np.ndarray]

    def capillarity(self, boundaries: Boundaries) -> Float[np.ndarray, "n 3"]:
        """ξ in the sample frame. A new boundary takes the bins of its nearest fitted neighbours."""
        descriptions = _describe(boundaries, self._symmetry)
        corrections = [
            np.einsum("nij,ni->nj", frames, vectors[KDTree(fitted).query(places)[1]])
            for (places, frames), fitted, vectors in zip(
                descriptions, self._places, self._vectors, strict=True
            )
        ]
        return (boundaries.normals_sample + np.mean(corrections, axis=0)) / self._scale

    def predict(self, boundaries: Boundaries) -> Float[np.ndarray, "n"]:
        """The energies of any boundaries. Nothing keeps them positive."""
        return np.vecdot(self.capillarity(boundaries), boundaries.normals_sample)


@single_threaded_blas()
def aggregate(junctions: Junctions, used: Bool[np.ndarray, "junction"]) -> BlockAggregation:
    """The work of `block_aggregation`, on the `used` junctions."""
    junctions = junctions[used]
    boundaries, count = junctions.boundaries, len(junctions)
    normals, lines = boundaries.normals_sample, junctions.lines_sample
    places, frames = zip(*_describe(boundaries, junctions.symmetry), strict=True)
    bins = [bin_points(points) for points in places]

    averaging = sparse.hstack(
        [_blocks(frame.mT / len(bins), labels) for frame, labels in zip(frames, bins, strict=True)],
        format="bsr",
    )
    crossing = _blocks(
        np.cross(lines[:, None], np.eye(3)).repeat(3, axis=0), np.arange(3 * count) // 3
    )
    equations, imbalance = (crossing.T @ averaging).tocsr(), crossing.T @ normals.ravel()
    length = np.linalg.norm(equations.data) / np.sqrt(2 * count)

    def solve(rows: np.ndarray, dampings: tuple[float, ...]) -> Iterator[np.ndarray]:
        matrix, target = equations[rows], -imbalance[rows]
        for damping in dampings:
            yield lsqr(matrix, target, damp=damping * length, atol=1e-4, btol=1e-4)[0]

    def energies(solution: np.ndarray) -> np.ndarray:
        return 1 + np.vecdot((averaging @ solution).reshape(-1, 3), normals)

    # Three rows a junction, and three boundaries too.
    held_out = np.repeat(junctions.triplets() % 5 == 4, 3)
    damping, least = _DAMPINGS[0], np.inf
    trials = solve(~held_out, _DAMPINGS if held_out.any() else ())
    for candidate, solution in zip(_DAMPINGS, trials, strict=False):
        misfit = np.linalg.norm((equations @ solution + imbalance)[held_out])
        misfit /= abs(energies(solution)[held_out].mean())
        if misfit >= least:
            break
        damping, least = candidate, misfit

    solution = next(solve(np.ones_like(held_out), (damping,)))
    fitted = energies(solution)
    table = np.full((len(used), 3), np.nan)
    table[used] = fitted.reshape(-1, 3) / fitted.mean()
    # Every description has as many bins, since their sizes follow from the count alone.
    by_bin = solution.reshape(len(bins), -1, 3)
    vectors = [values[labels] for values, labels in zip(by_bin, bins, strict=True)]
    return BlockAggregation(
        table, damping, junctions.symmetry, fitted.mean(), list(places), vectors
    )


def bin_points(points: Float[np.ndarray, "n input"]) -> Int[np.ndarray, "n"]:
    """Bin labels from 0. Each bin of more than five points is halved across its widest input."""
    order, starts = np.arange(len(points)), np.array([0])
    while True:
        sizes = np.diff(starts, append=len(points))
        labels = np.repeat(np.arange(len(starts)), sizes)
        if sizes.max() <= _MOST_IN_BIN:
            return labels[np.argsort(order)]
        ordered = points[order]
        lows = np.minimum.reduceat(ordered, starts)
        spans = np.maximum.reduceat(ordered, starts) - lows
        widest = labels, spans.argmax(axis=1)[labels]
        along = ordered[np.arange(len(points)), widest[1]] - lows[widest]
        order = order[np.argsort(labels + along / (2 * spans[widest] + 1e-300))]
        starts = np.union1d(starts, (starts + sizes // 2)[sizes > _MOST_IN_BIN])


def _describe(boundaries: Boundaries, symmetry: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each description, its five angles and the matrices that take the sample frame to it.

    The angles are Bunge's and the normal's. A symmetry that keeps the z axis only shifts them and
    would repeat the bins, so a cubic boundary has 3 × 3 × 2 descriptions that differ.
    """
    with jax.enable_x64(True):
        standard = tabulate_descriptions(
            boundaries.misorientations, boundaries.normals_crystal, symmetry
        )
    misorientations, frames = map(np.asarray, standard)
    frames = frames @ boundaries.orientations_a
    group = laue_rotations(symmetry)
    rotations = group[np.unique(np.round(np.abs(group[:, 2]), 6), axis=0, return_index=True)[1]]
    exchanged = misorientations.mT, -misorientations.mT @ frames
    for turns, to_a in [(misorientations, frames), exchanged]:
        for of_a in rotations:
            frame = of_a @ to_a
            x, y, z = np.einsum("nij,nj->in", frame, boundaries.normals_sample)
            angles = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
            for of_b in rotations:
                # Bunge's angles of Mᵀ, since the normal is given in crystal a.
                bunge = to_bunge(of_b @ turns.mT @ of_a.T, degrees=False)
                yield np.column_stack([bunge, *angles]), frame


def _blocks(blocks: Float[np.ndarray, "n 3 3"], columns: Int[np.ndarray, "n"]) -> sparse.bsr_array:
    """The matrix with one 3×3 block in each block row."""
    return sparse.bsr_array((blocks, columns, np.arange(len(blocks) + 1)))
