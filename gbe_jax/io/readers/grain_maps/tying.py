"""Which of a file's orientations belong to its grain ids?

A file may hold several segmentations, each with a table of its own, or a table that was made
before the grains were numbered anew. Names say nothing of that, so they never decide.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.errors import InputError, warn
from gbe_jax.io.readers.grain_maps.contents import Orientations, Stored, layers, listing, load_grid

_SAME_DEGREES = 3.0
_MOST_SAMPLES, _FEWEST_SAMPLES_A_GRAIN = 20_000, 3
_MOST_ASTRAY = 0.02


def tie(
    ids: np.ndarray,
    tables: Sequence[Orientations],
    voxels: Orientations | None,
    symmetries: Iterable[str],
    other_ids: Iterable[Stored] = (),
) -> Orientations:
    """The table that agrees with the voxels' own orientations or, without those, that fits the ids.

    Args:
        tables: the candidates, with the preferred first among those that say the same.
        symmetries: the Laue groups that the phases may have.
        other_ids: other arrays on the grid, which may be segmentations too.
    """
    groups, rows = list(symmetries) or ["m-3m", "6/mmm"], int(ids.max()) + 1
    long_enough = [each for each in tables if each.values.shape[0] >= rows]
    if voxels is not None and (sample := _Sample(ids, voxels, groups)).is_telling:
        agreeing = [each for each in long_enough if sample.agrees_with(each)]
        if agreeing:
            return min(agreeing, key=lambda each: each.values.shape[0])
        if tables:
            warn(
                f"no table of grains ({listing([each.name for each in tables])}) agrees with the "
                f"voxels' own orientations in {voxels.name!r}, so those are averaged. To use a "
                "table all the same, name it with --orientations."
            )
        return voxels
    if not long_enough:
        if voxels is not None:
            return voxels
        raise InputError(
            f"the grain ids run to {rows - 1}, but {listing([each.name for each in tables])} "
            "has too few rows, so it belongs to other ids. Row i must be grain i, from row 0"
        )

    fitting = [each for each in long_enough if each.values.shape[0] == rows] or long_enough
    first, present = fitting[0], np.flatnonzero(np.bincount(ids[ids > 0], minlength=1))
    if any(
        _astray(_apart(_at(first, present), _at(each, present), groups)) for each in fitting[1:]
    ):
        raise InputError(
            "several tables could hold the grains' orientations, and they differ: give "
            f"--orientations one of {listing([each.name for each in fitting])}"
        )
    if (length := first.values.shape[0]) > rows:
        for other in other_ids:
            if load_grid(other).max() + 1 == length:
                raise InputError(
                    f"{first.name!r} has {length} rows, which fits {other.name!r} and not the "
                    f"grain ids, which run to {rows - 1}. Choose the segmentation with "
                    "--grain-ids, or name the table with --orientations"
                )
    return first


class _Sample:
    """Some voxels' orientations, grain by grain."""

    def __init__(self, ids: np.ndarray, voxels: Orientations, groups: list[str]) -> None:
        chosen = layers(len(ids))
        grains, values = ids[chosen].ravel(), voxels.values[chosen]
        values = values.reshape(len(grains), *values.shape[3:])
        inside = np.random.default_rng(0).permutation(np.flatnonzero(grains > 0))[:_MOST_SAMPLES]
        inside = inside[np.argsort(grains[inside], kind="stable")]
        matrices = voxels.to_matrices(values[inside].astype(float))
        known = np.isfinite(matrices).all(axis=(1, 2))
        self.grains, self.matrices, self.groups = grains[inside][known], matrices[known], groups
        # An array that was never filled is the same everywhere.
        self.is_telling = bool((self.matrices != self.matrices[:1]).any())

    def agrees_with(self, table: Orientations) -> bool:
        """Whether nearly every grain has voxels near its row, given the spread inside grains."""
        inside = self.grains[1:] == self.grains[:-1]
        spread = _apart(self.matrices[1:][inside], self.matrices[:-1][inside], self.groups)
        tolerance = _SAME_DEGREES + 2 * (np.median(spread) if len(spread) else 0)
        angles = _apart(_at(table, self.grains), self.matrices, self.groups)
        _, starts, counts = np.unique(self.grains, return_index=True, return_counts=True)
        nearest = np.minimum.reduceat(angles, starts)
        fewest = min(_FEWEST_SAMPLES_A_GRAIN, int(counts.max()))
        return not _astray(nearest[counts >= fewest], tolerance)


def _at(table: Orientations, rows: np.ndarray) -> np.ndarray:
    return table.to_matrices(table.values[: rows.max(initial=0) + 1][rows].astype(float))


def _apart(a: np.ndarray, b: np.ndarray, groups: list[str]) -> np.ndarray:
    """Degrees, under whichever group brings them nearest. NaN where either is no orientation."""
    return np.min([disorientation_angle(a @ b.mT, group) for group in groups], axis=0)


def _astray(angles: np.ndarray, tolerance: float = _SAME_DEGREES) -> bool:
    known = angles[np.isfinite(angles)]
    return not len(known) or bool((known > tolerance).mean() > _MOST_ASTRAY)
