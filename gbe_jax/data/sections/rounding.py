"""Learn from a map how far its junctions are rounded.

Arcs are fitted with the hooks of a trial radius. If that is too small, the points beside a junction
still lie toward the narrower wedge, and if it is too large, toward the wider. The radius is the one
at which they lie toward neither. Which wedge is narrower is judged from the arms' chords, and all
points count alike: the fitted angles and the misfits share the points' noise, and would hide a
third of the rounding.

Twins make the surest sign, since their crystals decree an angle near 180°. At other junctions a
real bend toward 120° can pass for rounding.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special
from scipy.interpolate import PchipInterpolator

from gbe_jax.data.sections.arcs import Arcs, Weights, fit_arcs
from gbe_jax.data.sections.arms import Arms

MOST_RADIUS = 4.0

_TRIALS = np.array([0, 0.5, 1, 1.5, 2.1, 2.9, MOST_RADIUS])
_RADII = np.linspace(0, MOST_RADIUS, 161)
_USUAL_RADIUS = 3.0  # the standard deviation of a half-normal prior
_SHORTEST_STEPS, _WINDOW_STEPS = 8, 25  # of the arms that have a say
_ORIGIN_STEPS, _NEAR_STEPS = 5, 1.5  # of the points that begin a chord, and of a hook's fading
_VARIANCE, _FREE_CURVATURE = 0.1, 0.7  # of a point; and a prior that leaves the arcs free
_JUNCTIONS_A_REGION = 150
_MOST_REGIONS = 8  # along each side
# How far each sign errs in simulated maps however large, with a twin and without: as a share of
# what a radius of one step gives, and as a share of itself.
_DOUBTS = np.array([[0.1, 0.1], [0.6, 0.4]])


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


def learn_rounding(
    arms: Arms, known: Weights, has_twin: Bool[np.ndarray, "junction"]
) -> Rounding:
    """`known` gives the headings of the coherent twins."""
    arms = arms.only(arms.ranks < _WINDOW_STEPS)
    weights = known._replace(
        points=arms.shares / _VARIANCE,
        curvatures=np.where(np.isfinite(known.headings), known.curvatures, _FREE_CURVATURE),
    )
    arcs, scores = fit_arcs(arms, weights, Arcs.guess(arms)).arcs, []
    is_used = (arms.lengths >= _SHORTEST_STEPS).reshape(-1, 3).all(axis=1)
    pattern = _pattern(arms) * weights.points
    for radius in _TRIALS:
        arcs, _, residuals = fit_arcs(arms, weights, arcs._replace(radii=0 * arcs.radii + radius))
        own = arms.totals(pattern * residuals).reshape(-1, 3).sum(axis=1)
        scores.append(own * arcs.is_sound(arms))
    signs = np.stack([has_twin, ~has_twin])[..., None] * np.transpose(scores) * is_used[:, None]

    shares = _regions(arms, int(is_used.sum()))
    radii = _RADII[_log_posteriors(signs, shares, _DOUBTS).argmax(axis=1)] @ shares
    whole = np.ones((1, len(radii)))
    total, own = (_deviation(_log_posteriors(signs, whole, k * _DOUBTS)[0]) for k in (1, 0))
    return Rounding(radii, own, float(np.sqrt(max(total**2 - own**2, 0))))


def _pattern(arms: Arms) -> Float[np.ndarray, "point"]:
    """Roughly the shape of a hook: toward the narrower wedge, and fading along the arm."""
    outer = arms.ranks >= 0.6 * np.minimum(arms.lengths, _WINDOW_STEPS)[arms.owners]
    origins = arms.means(arms.ranks < _ORIGIN_STEPS).mean(axis=1, keepdims=True)
    chords = Arcs.guess(arms)._replace(headings=np.angle(arms.means(outer) - origins))
    skews = np.roll(chords.angles, 2, axis=1) - np.roll(chords.angles, 1, axis=1)
    distances = np.abs(arms.points - arms.centres[arms.owners // 3])
    return skews.ravel()[arms.owners] * np.exp(-distances / _NEAR_STEPS)


def _regions(arms: Arms, num_used: int) -> Float[np.ndarray, "region junction"]:
    """Each junction's shares in overlapping regions, which are large enough to tell a radius."""
    count = int(np.clip(np.sqrt(num_used / _JUNCTIONS_A_REGION), 1, _MOST_REGIONS))
    places = np.stack([arms.centres.real, arms.centres.imag])
    places = count * (places - places.min(1, keepdims=True)) / (np.ptp(places, 1)[:, None] + 1)
    x, y = special.softmax(-2 * (places[:, None] - 0.5 - np.arange(count)[:, None]) ** 2, axis=1)
    return (x[:, None] * y).reshape(count**2, -1)


def _log_posteriors(
    signs: Float[np.ndarray, "sign junction trial"],
    shares: Float[np.ndarray, "region junction"],
    doubts: Float[np.ndarray, "sign 2"],
) -> Float[np.ndarray, "region radius"]:
    """At the true radius, the sum of each sign over a region is normal about 0."""
    sums = shares @ signs
    variances = np.median(shares**2 @ signs**2, axis=-1) + 1e-9
    falls = np.stack([sums[..., 0] - sums[..., 2], np.maximum(sums[..., 0], 0)], axis=-1)
    variances += np.sum((doubts[:, None] * falls) ** 2, axis=-1)
    sums = PchipInterpolator(_TRIALS, sums, axis=-1)(_RADII)
    surprises = np.sum(sums**2 / variances[..., None], axis=0)
    return -(surprises + (_RADII / _USUAL_RADIUS) ** 2) / 2


def _deviation(log_posterior: Float[np.ndarray, "radius"]) -> float:
    """The root mean square distance from the mode."""
    squares = (_RADII - _RADII[log_posterior.argmax()]) ** 2
    return float(np.sqrt(special.softmax(log_posterior) @ squares))
