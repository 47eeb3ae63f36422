"""Which of a scan's points were measured, and which only seem to be."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from gbe_jax.crystal.phases import Phase
from gbe_jax.data.sections import quaternions
from gbe_jax.data.sections.grid import Grid
from gbe_jax.errors import warn

_MOST_STRAY = 0.005  # of the points, at either end of an axis
_OUTSIDE_STEPS = 7  # across a gap that no filling closes
_LEAST_COPYING, _FEWEST_RUNS = 1.2, 10
_ALIKE_DEGREES, _MOST_CONFUSED = 3.0, 0.02
_MOST_SAMPLED = 200_000


def without_strays(x: np.ndarray, y: np.ndarray) -> Bool[np.ndarray, "point"]:
    """All but the few points that lie further from the map than half its width."""
    points = np.column_stack([x, y])
    low, high = np.quantile(points, [_MOST_STRAY, 1 - _MOST_STRAY], axis=0, method="nearest")
    is_kept = (np.abs(points / 2 - (low + high) / 4) <= (high - low) / 2).all(axis=1)
    if len(strays := np.flatnonzero(~is_kept)):
        more = f" The like holds for {len(strays) - 1:,} more." * (len(strays) > 1)
        warn(
            f"point {strays[0] + 1:,}, at x = {x[strays[0]]:g} and y = {y[strays[0]]:g}, is a "
            f"stray far from the map, and is left out.{more}"
        )
    return is_kept


def outside_of(grid: Grid, is_void: Bool[np.ndarray, "node"]) -> Bool[np.ndarray, "node"]:
    """The wide gaps that reach the edge: where a scan stopped, or left its sample."""
    void = is_void.reshape(grid.shape)
    cores = ndimage.minimum_filter(void, _OUTSIDE_STEPS, mode="constant")
    labels = ndimage.label(ndimage.maximum_filter(cores, _OUTSIDE_STEPS, mode="constant"))[0]
    at_edge = np.r_[labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()]
    return np.isin(labels, at_edge[at_edge > 0]).ravel()


def placeholders(grid: Grid, is_identity: Bool[np.ndarray, "node"]) -> Bool[np.ndarray, "node"]:
    """Angles of 0 or 4π stand for no solution, unless they make one solid grain."""
    if not (mask := is_identity.reshape(grid.shape)).any():
        return is_identity
    # A net of bands along the boundaries is thick too, but has the grains for holes.
    is_solid = ndimage.minimum_filter(mask, 3).sum() > ndimage.binary_fill_holes(mask).sum() / 4
    return is_identity & (not is_solid or ndimage.label(mask, np.ones((3, 3)))[1] > 4)


def originals(grid: Grid, values: Float[np.ndarray, "node n"]) -> tuple[Grid, np.ndarray]:
    """The grid that was measured, and its nodes, if a map was copied onto a finer one."""
    image = values.reshape(*grid.shape, -1)
    (rows, down), (columns, across) = (
        _first_copies(x, grid) for x in (image, image.swapaxes(0, 1))
    )
    if max(down, across) > 1:
        warn(
            f"the map was copied onto a grid {max(down, across):.3g} times finer than was "
            "measured. The copies are left out."
        )
    step = float(grid.step[0] * across), float(grid.step[1] * down)
    coarse = Grid((len(rows), len(columns)), step, grid.origin, grid.stagger)
    return coarse, (rows[:, None] * grid.shape[1] + columns).ravel()


def _first_copies(image: np.ndarray, grid: Grid) -> tuple[np.ndarray, float]:
    """The rows that are no copies, and their spacing, if that is as even as resampling makes it."""
    changes = np.diff(image, axis=0).any(axis=2).sum(axis=1)
    starts = np.flatnonzero(changes) + 1
    if len(starts) > _FEWEST_RUNS and not grid.stagger:
        spacing, first = np.polyfit(numbers := np.arange(len(starts)), starts, 1)
        is_even = np.ptp(starts - first - spacing * numbers) < 1.2
        # The stairs of a few straight boundaries are even too.
        if is_even and spacing > _LEAST_COPYING and np.median(changes[starts - 1]) > _FEWEST_RUNS:
            return np.append(0, starts), float(spacing)
    return np.arange(len(image)), 1.0


def are_crystals(radians: Float[np.ndarray, "point 3"], is_own: Bool[np.ndarray, "point"]) -> bool:
    """Whether these points mostly have the orientation of the next, and so were indexed."""
    is_own = is_own & radians.any(axis=1)
    pairs = np.flatnonzero(is_own[:-1] & is_own[1:])[:_MOST_SAMPLED]
    turns = np.abs(radians[pairs] - radians[pairs + 1]).max(axis=1)
    is_varied = len(np.unique(radians[pairs, 0])) > 1
    return bool(is_varied and np.sum(turns < np.radians(5)) > min(is_own.sum(), _MOST_SAMPLED) / 4)


def doubt_speckle(
    radians: Float[np.ndarray, "point 3"],
    numbers: Int[np.ndarray, "point"],
    places: Int[np.ndarray, "point"],
    listed: Mapping[int, Phase],
) -> None:
    """Warn of two phases that indexing cannot tell apart, unless they share a place already."""
    is_indexed = (numbers[:-1] >= 0) & (numbers[1:] >= 0)
    is_split = (places[:-1] != places[1:]) & is_indexed
    sides = np.sort(np.column_stack([numbers[:-1], numbers[1:]])[is_split])
    for pair, count in zip(*np.unique(sides, axis=0, return_counts=True), strict=True):
        first, second = (listed.get(number, Phase("")) for number in pair)
        if count < _MOST_CONFUSED * is_indexed.sum() or len({first.symmetry, second.symmetry}) > 1:
            continue
        rows = np.flatnonzero(is_split)[(sides == pair).all(axis=1)][:_MOST_SAMPLED]
        table = quaternions.from_radians(radians[np.column_stack([rows, rows + 1]).ravel()])
        pairs = np.arange(len(table)).reshape(-1, 2)
        degrees = quaternions.disorientations(table, pairs, first.laue or "-1")
        if np.mean(degrees < _ALIKE_DEGREES) > 0.5:
            warn(
                f"phases {pair[0]} and {pair[1]} alternate within the grains, with one "
                "orientation, so indexing may have confused them. To take them as one, give "
                f"--phase {pair[0]}+{pair[1]}."
            )
