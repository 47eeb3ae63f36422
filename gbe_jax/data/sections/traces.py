"""The direction of each trace at its junction, with a standard error.

A chord points away from the tangent by half the arc's turn, and smoothing pulls angles toward
120°. So each arm of a junction is fitted, unsmoothed, by a circular arc

    v = a + b·u + c·(u² + v²),

with u along the arm and v across it, over the longest stretch that an arc describes. The three
arcs are then made to meet in one point, and their tangents are taken there.

Lengths are in steps of the grid.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gbe_jax.crystal.rotations import unit
from gbe_jax.data.sections.grid import Grid
from gbe_jax.data.sections.network import Network

FEWEST_POINTS = 4
_WINDOWS = (8, 11, 15, 20, 27, 36, 48, 64)
_GRID_VARIANCE = 0.05  # of a boundary point across a smooth trace, from the grid alone
# Neighbouring points stand on the same stair, so they hold less than independent ones would.
_STAIRCASE = 1.25
_MISFIT_DEVIATIONS = 2.5
_TURN_RADIANS = 0.8  # a vague prior, which only keeps the shortest arms from curling up
_UNSEEN_DEGREES = 1.5  # the error from changes of curvature too slight to stop a window
_CENTRE_STEPS = 1.5
_MOST_SHIFT_STEPS = 3.0
_BLOCK = 2_000


class Traces(NamedTuple):
    """Angles are in degrees, and everything is in the map's axes and unit.

    Attributes:
        positions: where the three arcs meet.
        directions: unit tangents, pointing away from the junction.
        errors: the standard error of each tangent's direction.
        angles: the angle inside grain k, between traces k + 1 and k + 2.
        measured: whether the three arms were long and regular enough to be trusted.
    """

    positions: Float[np.ndarray, "junction 2"]
    directions: Float[np.ndarray, "junction 3 2"]
    errors: Float[np.ndarray, "junction 3"]
    angles: Float[np.ndarray, "junction 3"]
    measured: Bool[np.ndarray, "junction"]


class _Arcs(NamedTuple):
    axes: Float[np.ndarray, "... 2 2"]  # rows: u and v
    coefficients: Float[np.ndarray, "... 3"]  # a, b, c
    covariance: Float[np.ndarray, "... 3 3"]  # for unit variance of the points
    squares: Float[np.ndarray, "..."]  # the weighted sum of squared residuals
    cubic: Float[np.ndarray, "..."]  # the part of that sum which a term in u³ would remove
    num_points: Int[np.ndarray, "..."]


def measure_traces(network: Network, grid: Grid) -> Traces:
    """Fit the three arms of every junction."""
    count = len(network.centres)
    blocks = np.array_split(np.arange(count), count // _BLOCK + 1)
    variance = _roughness(*_arms(network, np.arange(0, count, len(blocks)), grid))
    parts = []
    for rows in blocks:
        offsets, weights = _arms(network, rows, grid)
        arcs = _longest_arcs(offsets, weights, variance)
        shifts, directions, errors = _meet(arcs, variance)
        headings = np.degrees(np.arctan2(directions[..., 1], directions[..., 0]))
        angles = (np.roll(headings, -2, axis=1) - np.roll(headings, -1, axis=1)) % 360
        measured = (
            (arcs.num_points >= FEWEST_POINTS).all(axis=1)
            & (np.linalg.norm(shifts, axis=1) < _MOST_SHIFT_STEPS)
            & (angles.sum(axis=1) < 540)  # or two tangents have crossed
        )
        positions = network.centres[rows] + grid.spacing * shifts
        errors = np.hypot(np.degrees(errors), _UNSEEN_DEGREES)
        parts.append((positions, directions, errors, angles, measured))
    return Traces(*map(np.concatenate, zip(*parts, strict=True)))


def _arms(network: Network, rows: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each arm's points (junction, 3, point, 2) from the cell's centre outward, and weights."""
    ends, starts = network.ends[rows][..., None, None], network.starts
    first, last = starts[network.chains[ends]], starts[network.chains[ends] + 1] - 1
    # A hexagonal grid has two points a step, in a zigzag. They are averaged in pairs.
    hops = np.arange(_WINDOWS[-1] * (2 if grid.stagger else 1)).reshape(_WINDOWS[-1], -1)
    along = ends + np.where(ends - first <= last - ends, hops, -hops)
    inside, along = ((along >= first) & (along <= last)).all(axis=-1), np.clip(along, first, last)
    offsets = network.points[along].mean(axis=-2) - network.centres[rows, None, None]
    # Where gaps were filled, the boundary may lie anywhere between the measured points.
    return offsets / grid.spacing, inside / network.gaps[along].mean(axis=-1) ** 2


def _fit_arcs(offsets: np.ndarray, weights: np.ndarray, variance: float) -> _Arcs:
    forward = unit((offsets * (weights > 0)[..., None]).sum(axis=-2) + 1e-9)
    axes = np.stack([forward, forward[..., ::-1] * [-1, 1]], axis=-2)
    u, v = np.moveaxis(offsets @ axes.mT, -1, 0)
    reach = np.maximum((np.hypot(u, v) * (weights > 0)).max(axis=-1), 1)
    columns = np.stack([np.ones_like(u), u, u**2 + v**2, u**3, v], axis=-1)
    moments = columns.mT @ (weights[..., None] * columns)
    # The arc turns by 2·c·reach. The ridge only keeps an arm with no points solvable.
    moments[..., 2, 2] += _STAIRCASE * variance * (2 * reach / _TURN_RADIANS) ** 2
    moments += 1e-6 * np.eye(5)
    covariance = np.linalg.inv(moments[..., :3, :3])
    solved = covariance @ moments[..., :3, 3:]
    left = moments[..., 3:, 3:] - moments[..., 3:, :3] @ solved
    cubic = left[..., 0, 1] ** 2 / np.maximum(left[..., 0, 0], 1e-9)
    return _Arcs(axes, solved[..., 1], covariance, left[..., 1, 1], cubic, (weights > 0).sum(-1))


def _roughness(offsets: np.ndarray, weights: np.ndarray) -> float:
    """The variance of this map's boundary points about short arcs."""
    size = _WINDOWS[2]
    arcs = _fit_arcs(offsets[..., :size, :], weights[..., :size], _GRID_VARIANCE)
    long = arcs.num_points >= _WINDOWS[0]
    variances = arcs.squares[long] / (arcs.num_points[long] - 3)
    return max(float(np.median(variances)) if long.any() else 0.0, _GRID_VARIANCE)


def _longest_arcs(offsets: np.ndarray, weights: np.ndarray, variance: float) -> _Arcs:
    """Lengthen each arm's window until a kink or a change of curvature stands out of the noise."""
    best = _fit_arcs(offsets[..., : _WINDOWS[0], :], weights[..., : _WINDOWS[0]], variance)
    growing = np.ones(best.num_points.shape, bool)
    for size in _WINDOWS[1:]:
        arcs = _fit_arcs(offsets[growing, :size], weights[growing, :size], variance)
        freedom = np.maximum(arcs.num_points - 3, 1)
        fits = (arcs.cubic < _MISFIT_DEVIATIONS**2 * variance) & (
            arcs.squares < variance * (freedom + 2 * _MISFIT_DEVIATIONS * np.sqrt(2 * freedom))
        )
        growing[growing] = fits
        for kept, new in zip(best, arcs, strict=True):
            kept[growing] = new[fits]
    return best


def _meet(arcs: _Arcs, variance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The point p that the arcs share, their tangents there, and the tangents' errors in radians.

    Arc k misses p by r = a + b·u + c·|p|² − v. Gauss–Newton minimises Σ r²/var(r), and each arc's
    coefficients are then conditioned on r = 0.
    """
    # An arm counts for less if it is rougher than the map's usual one, or less like an arc.
    own = (arcs.squares + 4 * variance) / (np.maximum(arcs.num_points - 3, 0) + 4)
    scale = _STAIRCASE * np.maximum(own, variance) + arcs.cubic
    covariance = arcs.covariance * scale[..., None, None]
    point = np.zeros((len(arcs.num_points), 2))
    for _ in range(4):
        u, v = np.einsum("nkij,nj->ink", arcs.axes, point)
        row = np.stack([np.ones_like(u), u, u**2 + v**2], axis=-1)
        miss = np.vecdot(row, arcs.coefficients) - v
        lever = np.matvec(covariance, row)
        slack = np.vecdot(row, lever)
        _, b, c = np.moveaxis(arcs.coefficients - lever * (miss / slack)[..., None], -1, 0)
        rise, run = b + 2 * c * u, 1 - 2 * c * v
        gradient = np.vecmat(np.stack([rise, -run], axis=-1), arcs.axes)
        precision = gradient.mT @ (gradient / slack[..., None]) + np.eye(2) / _CENTRE_STEPS**2
        spread = np.linalg.inv(precision)
        pull = np.vecmat(miss / slack, gradient) + point / _CENTRE_STEPS**2
        point = point - np.matvec(spread, pull)

    # var(rise) = its variance given p, plus what the uncertainty of p adds.
    slope = np.stack([np.zeros_like(u), np.ones_like(u), 2 * u], axis=-1)
    shared = np.vecdot(slope, lever) / slack
    given = np.vecdot(slope, np.matvec(covariance, slope)) - shared**2 * slack
    moved = 2 * c[..., None] * arcs.axes[..., 0, :] - shared[..., None] * gradient
    total = given + np.vecdot(moved @ spread, moved)
    tangents = np.vecmat(np.stack([run, rise], axis=-1), arcs.axes)
    return point, unit(tangents), np.sqrt(total) / np.hypot(rise, run)
