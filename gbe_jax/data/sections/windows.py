"""How much of each arm to fit, and how far to trust it.

An arm's window grows until a kink or a change of curvature stands out of the map's own noise. A
coherent twin is straight, and its crystal gives its direction however short it is.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from gbe_jax.data.sections.arcs import Arcs, Windows
from gbe_jax.data.sections.arms import LONGEST_STEPS, Arms, moments

_WINDOWS = np.array([4, 8, 11, 15, 20, 27, 36, 48, LONGEST_STEPS])
_FIRST_ARC, _USUAL = 1, 3  # the least window for an arc, and the one that shows the map's noise
_GRID_VARIANCE = 0.05  # of a boundary point across a smooth trace, from the grid alone
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_MISFIT_DEVIATIONS, _TWIN_DEVIATIONS = 2.5, 3.0
# Priors on the turn of an arm of median length or more, and of a coherent twin.
_TURN_RADIANS, _TWIN_TURN_RADIANS = 1.0, 0.02
_STEP_HEIGHT = 0.7  # an incoherent step this low turns a twin's line, and does not break it
_HOOK_SCATTER = 0.2  # in radii: no two junctions are rounded alike


class Mirrors(NamedTuple):
    """Where the crystals say that each arm would run, were it a coherent twin.

    Attributes:
        is_twin: whether it has a twin's misorientation.
        traces: of its mirror planes, with either sign; NaN if it has none or the frame is unknown.
        errors: how far the map's straight twins lie from such traces, in radians.
    """

    is_twin: Bool[np.ndarray, "arm"]
    traces: Complex[np.ndarray, "arm mirror"]
    errors: Float[np.ndarray, "arm mirror"]

    @property
    def has_twin(self) -> Bool[np.ndarray, "junction"]:
        return self.is_twin.reshape(-1, 3).sum(axis=1) > 0


def find_windows(arms: Arms, arcs: Arcs, mirrors: Mirrors, skipped: float = 0) -> Windows:
    """Once the hooks of `arcs` are taken off the points, and without the first `skipped` steps."""
    arms = arms.only(arms.ranks >= skipped)
    at, heights, _ = arcs.unhooked(arms)
    columns = [np.ones(len(at)), at.real, np.abs(at) ** 2, np.abs(at) ** 3, heights]
    bands = arms.owners * len(_WINDOWS) + np.searchsorted(_WINDOWS, arms.ranks, "right")
    sums = moments(columns, arms.shares, bands, len(arms.lengths) * len(_WINDOWS))
    # The ridge only keeps the shortest arms solvable.
    sums = sums.reshape(-1, len(_WINDOWS), 5, 5).cumsum(1) + np.diag([1e-6, 1e-6, 1e-2, 1e-6, 0])
    lengths = np.minimum(arms.lengths[:, None], _WINDOWS)

    beyond_arc = _beyond(sums, 3)
    squares, freedom = beyond_arc[..., 1, 1], np.maximum(lengths - skipped - 3, 1)
    cubics = beyond_arc[..., 0, 1] ** 2 / np.maximum(beyond_arc[..., 0, 0], 1e-9)
    # Neighbouring points err together, most of all after a clean-up. So a point's own scatter
    # tells whether a curve fits, and the size of the cubic terms how well it is known.
    is_long = lengths[:, _USUAL] >= _WINDOWS[_USUAL - 1]
    scatter = _median((squares / freedom)[is_long, _USUAL], _GRID_VARIANCE)
    variance = _median(cubics[is_long, _USUAL] / _MEDIAN_SQUARE, scatter)
    is_arc = _is_noise(squares / scatter, freedom) & (cubics < _MISFIT_DEVIATIONS**2 * variance)
    curved = _longest(is_arc, _FIRST_ARC)

    beyond_level = _beyond(sums, 1)
    levers, rises = beyond_level[..., 0, 0], beyond_level[..., 0, -1]
    straight = _longest(
        _is_noise((beyond_level[..., -1, -1] - rises**2 / levers) / scatter, freedom + 1)
    )
    headings = arcs.headings.ravel() + np.arctan((rises / levers)[straight])
    swings = 2 * variance / levers[straight] + (_STEP_HEIGHT / lengths[straight]) ** 2
    headings, errors = _in_mirror(headings, swings, mirrors)
    is_coherent = np.isfinite(headings)

    windows = np.where(is_coherent, lengths[straight], lengths[curved])
    # An arm counts for less if it is rougher than the map's usual one.
    roughness = np.maximum((squares[curved] / scatter + 4) / (freedom[curved] + 4), 1)
    turns = _TURN_RADIANS * np.minimum(windows / arms.usual_length, 1)
    return Windows(
        lengths=windows,
        variances=variance * roughness,
        hook_scatter=_HOOK_SCATTER,
        curvatures=np.where(is_coherent, _TWIN_TURN_RADIANS, turns) / windows,
        headings=headings,
        heading_errors=errors,
    )


def _in_mirror(
    headings: np.ndarray, variances: np.ndarray, mirrors: Mirrors
) -> tuple[np.ndarray, np.ndarray]:
    """The heading of the mirror trace that each line agrees with, or NaN, and its error."""
    misses = np.angle((mirrors.traces * np.exp(-1j * headings)[:, None]) ** 2) / 2
    surprises = np.nan_to_num(misses**2 / (mirrors.errors**2 + variances[:, None]), nan=np.inf)
    nearest = np.arange(len(headings)), surprises.argmin(axis=1)
    agrees = surprises[nearest] < _TWIN_DEVIATIONS**2
    return np.where(agrees, headings + misses[nearest], np.nan), mirrors.errors[nearest]


def _beyond(sums: np.ndarray, count: int) -> np.ndarray:
    """The moments of the later columns, less what the first `count` explain."""
    first, later = sums[..., :count, :], sums[..., count:, :]
    explained = later[..., :count] @ np.linalg.solve(first[..., :count], first[..., count:])
    return later[..., count:] - explained


def _is_noise(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return squares < freedom + 2 * _MISFIT_DEVIATIONS * np.sqrt(2 * freedom)


def _longest(fits: Bool[np.ndarray, "arm window"], first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The index of each arm's last window before one that fails. It is `first` at least."""
    return np.arange(len(fits)), first + np.cumprod(fits[:, first + 1 :], axis=1).sum(axis=1)


def _median(values: np.ndarray, least: float) -> float:
    return max(float(np.median(values)), least) if len(values) else least
