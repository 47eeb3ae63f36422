"""Learn from a map how far its junctions are rounded.

Arcs are fitted with the hooks of a trial radius. If that is too small, the points beside a junction
still lie toward the narrower wedge, and if it is too large, toward the wider. The radius is the one
at which they lie toward neither. Which wedge is narrower is judged from the arms' chords, and the
windows are chosen without those points: the fitted angles and the misfits share the points' noise,
and would hide a third of the rounding.

Twins make the surest sign, since their crystals decree an angle near 180°. At other junctions a
real bend toward 120° can pass for rounding.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.interpolate import PchipInterpolator

from gbe_jax.data.sections.arcs import WEDGES, Arcs, fit_arcs
from gbe_jax.data.sections.arms import Arms
from gbe_jax.data.sections.windows import Mirrors, find_windows

MOST_RADIUS = 4.0

_TRIALS = np.array([0, 0.5, 1, 1.5, 2.1, 2.9, MOST_RADIUS])
_RADII = np.linspace(0, MOST_RADIUS, 161)
# A rounding wipes out boundaries shorter than a few radii. So its prior is half-normal, with this
# share of the usual boundary's length as the scale.
_USUAL_RADIUS = 0.22
_SHORTEST_STEPS, _WINDOW_STEPS = 8, 25  # of the arms that have a say
_ORIGIN_STEPS, _NEAR_STEPS = 5, 1.5  # of the points that begin a chord, and of a hook's fading
_SKIPPED_STEPS = 3  # of each arm, when its window is chosen
_FREE_CURVATURE = 0.7  # a prior that leaves the arcs free
_FEWEST_TO_VARY = 300  # junctions
_CHANCE_SURPRISE = 7.0  # the χ² of a quadratic's five terms that means nothing
_HANDFUL = 8  # so few junctions cannot show their own scatter
# Hooks that crowd each other show less: in simulated maps, by this times (radius/length)².
_CROWDING, _MOST_CROWDING = 6.0, 0.3
# How far each sign errs in simulated maps however large, with a twin and without: as a share of
# what a radius of one step gives, and as a share of itself.
_DOUBTS = np.array([[0.16, 0.12], [0.6, 0.4]])

Signs = Float[np.ndarray, "sign junction trial"]


class Rounding(NamedTuple):
    """In steps.

    Attributes:
        radii: at each junction, since the focus may change across a map.
        own_error: of their mean, from this map's noise.
        shared_error: what no number of such maps would remove.
    """

    radii: Float[np.ndarray, "junction"]
    own_error: float
    shared_error: float

    @property
    def error(self) -> float:
        return float(np.hypot(self.own_error, self.shared_error))


def learn_rounding(arms: Arms, arcs: Arcs, mirrors: Mirrors) -> Rounding:
    """`arcs` are a first fit, with no hooks."""
    found, has_twin = find_windows(arms, arcs, mirrors, _SKIPPED_STEPS), mirrors.has_twin
    windows = found._replace(
        lengths=np.minimum(found.lengths, _WINDOW_STEPS),
        hook_scatter=0,
        curvatures=np.where(found.is_coherent, found.curvatures, _FREE_CURVATURE),
    )
    arms, scores = windows.within(arms), []
    shortest = windows.lengths.reshape(-1, 3).min(axis=1).repeat(3)
    is_used = (shortest >= _SHORTEST_STEPS) | found.is_coherent & (shortest >= _SHORTEST_STEPS / 2)
    is_used &= windows.lengths >= _SHORTEST_STEPS
    weights = arms.shares * (is_used / found.variances)[arms.owners]
    pattern = weights * _pattern(arms, windows.lengths)
    arcs = fit_arcs(arms, windows, arcs).arcs
    for radius in _TRIALS:
        trial = arcs._replace(radii=np.full(len(has_twin), radius))
        arcs, _, residuals = fit_arcs(arms, windows, trial)
        own = arms.totals(pattern * residuals).reshape(-1, 3).sum(axis=1)
        scores.append(own * arcs.is_sound(arms))
    signs = np.stack([has_twin, ~has_twin])[..., None] * np.transpose(scores)

    radius, error = _estimate(signs, _DOUBTS, arms.usual_length)
    own_error = min(_estimate(signs, 0 * _DOUBTS, arms.usual_length)[1], error)
    radii = np.clip(radius + _variation(signs, radius, arms.centres), 0, MOST_RADIUS)
    radii *= 1 + min(_CROWDING * (radius / arms.usual_length) ** 2, _MOST_CROWDING)
    return Rounding(radii, own_error, float(np.sqrt(error**2 - own_error**2)))


def _pattern(arms: Arms, lengths: np.ndarray) -> Float[np.ndarray, "point"]:
    """Roughly the shape of a hook: toward the narrower wedge, and fading along the arm."""
    outer = arms.ranks >= 0.6 * lengths[arms.owners]
    origins = arms.means(arms.ranks < _ORIGIN_STEPS).mean(axis=1, keepdims=True)
    angles = np.angle(arms.means(outer) - origins) @ WEDGES.T % (2 * np.pi)
    skews = np.roll(angles, 2, axis=1) - np.roll(angles, 1, axis=1)
    distances = np.abs(arms.points - arms.centres[arms.owners // 3])
    return skews.ravel()[arms.owners] * np.exp(-distances / _NEAR_STEPS)


def _estimate(
    signs: Signs, doubts: Float[np.ndarray, "sign 2"], length: float
) -> tuple[float, float]:
    """The likeliest radius and its error. At the true one, each sign's sum is normal about 0."""
    sums = signs.sum(axis=1)
    sizes = np.column_stack([sums[:, 0] - sums[:, 2], np.maximum(sums[:, 0], 0)])
    variances = np.median(np.sum(signs**2, axis=1), axis=1)
    variances *= 1 + (_HANDFUL / np.maximum(np.count_nonzero(signs[..., 0], axis=1), 1)) ** 2
    variances += np.sum((doubts * sizes) ** 2, axis=1)
    surprises = 1 / (variances + 1e-9) @ PchipInterpolator(_TRIALS, sums, axis=1)(_RADII) ** 2
    chances = special.softmax(-(surprises + (_RADII / (_USUAL_RADIUS * length)) ** 2) / 2)
    mode = float(_RADII[chances.argmax()])
    return mode, float(np.sqrt(chances @ (_RADII - mode) ** 2))


def _variation(signs: Signs, radius: float, centres: np.ndarray) -> Float[np.ndarray, "junction"]:
    """A quadratic across the map, as when the beam leaves focus, if it stands out of the noise."""
    below = np.clip(np.searchsorted(_TRIALS, radius) - 1, 1, len(_TRIALS) - 2)
    rates = (signs[..., below] - signs[..., below + 1]) / np.diff(_TRIALS)[below]
    if np.count_nonzero(signs[..., 0]) < _FEWEST_TO_VARY or rates.sum() <= 0:
        return np.zeros(len(centres))
    # Each sign is taken about its own radius, since they disagree a little.
    means = signs[..., below].sum(axis=1) / np.maximum(rates.sum(axis=1), 1e-9)
    scores, rates = np.sum(signs[..., below] - means[:, None] * rates, axis=0), rates.sum(axis=0)
    x, y = ((each - each.mean()) / each.std() for each in (centres.real, centres.imag))
    terms = np.stack([x, y, x * x, x * y, y * y])
    terms -= (terms @ rates / rates.sum())[:, None]
    totals = terms @ scores
    surprise = totals @ np.linalg.lstsq(terms * scores**2 @ terms.T, totals)[0]
    kept = max(1 - _CHANCE_SURPRISE / surprise, 0)
    return kept * np.linalg.lstsq(terms * rates @ terms.T, totals)[0] @ terms
