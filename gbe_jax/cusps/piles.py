"""Tell a pile of measurements at one point from a background that varies smoothly."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import special

# The widths that are tried. A pile that wants the last is no pile, but a hill.
_WIDTHS = np.radians(np.geomspace(0.05, 18, 48))
_LEAST_LOG_ODDS = 12.0  # a dozen candidates and some fifty widths get a chance
_FEWEST = 5.0
_STEPS = 200


class Pile(NamedTuple):
    """Normals about one pole: those locked on it, blurred by noise, among those that are free.

    The locked have a round normal distribution, whose variance about each axis is the square of
    `width` plus that of their own standard error. The free are a mixture of a falling ramp, a
    rising ramp, and a crowd whose density falls as 1/r, as it does on the flanks of a cone.

    About a great circle the same holds in one dimension, with an even crowd. There a pile may have
    `long_tails`, those of Student's t with two degrees of freedom.

    Attributes:
        width, window: in radians. Nothing beyond the window is locked.
        shares: of the pile, the two ramps and the crowd.
    """

    width: float
    window: float
    shares: Float[np.ndarray, "4"]
    dimension: int = 2
    long_tails: bool = False

    @classmethod
    def find(
        cls,
        angles: Float[np.ndarray, "n"],
        errors: Float[np.ndarray, "n"],
        weights: Float[np.ndarray, "n"],
        window: float,
        dimension: int = 2,
        long_tails: bool = False,
    ) -> Self | None:
        """The pile among normals at these angles from a pole, if there is one beyond doubt."""
        inside = (angles < window) & (weights > 0)
        if weights[inside].sum() < _FEWEST:
            return None
        # Logarithmic bins make the cost independent of the number of normals.
        logs = np.log(np.stack([angles, errors])[:, inside] + 1e-4)
        steps = np.array([[0.04], [0.4]])
        bins = np.round(logs / steps)
        _, first, places = np.unique(bins[0] * 1000 + bins[1], True, True)
        counts = np.bincount(places, weights[inside])
        angles, errors = np.exp(bins[:, first] * steps)

        widths = _WIDTHS[window / 2 > _WIDTHS]
        densities = np.stack(
            [_densities(angles, errors, width, window, dimension, long_tails) for width in widths]
        )
        shares, scores = _fit_mixtures(densities, counts)
        best = scores.argmax()
        _, without = _fit_mixtures(densities[:, 1:], counts)
        is_clear = scores[best] - without[best] > _LEAST_LOG_ODDS and best < len(widths) - 1
        if not is_clear or shares[best, 0] * counts.sum() < _FEWEST:
            return None
        return cls(float(widths[best]), window, shares[best], dimension, long_tails)

    def probabilities(self, angles: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Of being locked, for normals at these angles from the pole."""
        shape = self.width, self.window, self.dimension, self.long_tails
        densities = _densities(np.minimum(angles, self.window), errors, *shape)
        locked, *free = self.shares[:, None] * densities
        return np.where(angles < self.window, locked / (locked + sum(free) + 1e-30), 0)


def _densities(
    angles: np.ndarray,
    errors: np.ndarray,
    width: float,
    window: float,
    dimension: int,
    long_tails: bool,
) -> Float[np.ndarray, "4 n"]:
    """Each term's density on the disc of radius `window`, over that of a uniform one."""
    variances, ramp = width**2 + errors**2, np.minimum(angles / window, 1)
    reach, distance = window**2 / (2 * variances), angles**2 / (2 * variances)
    if dimension == 1:
        if long_tails:
            pile = np.sqrt((1 + reach) / (1 + distance) ** 3)
        else:
            pile = 2 * np.sqrt(reach / np.pi) * np.exp(-distance) / special.erf(np.sqrt(reach))
        return np.stack([pile, 2 * (1 - ramp), 2 * ramp, np.ones_like(ramp)])
    pile = reach * np.exp(-distance) / -np.expm1(-reach)
    # 1/r blurred by the noise, and its integral over the disc, are Bessel functions.
    crowd = special.i0e(distance / 2) / (special.i0e(reach / 2) + special.i1e(reach / 2))
    return np.stack([pile, 3 * (1 - ramp), 1.5 * ramp, crowd])


def _fit_mixtures(
    densities: Float[np.ndarray, "mixture term bin"], counts: Float[np.ndarray, "bin"]
) -> tuple[Float[np.ndarray, "mixture term"], Float[np.ndarray, "mixture"]]:
    """The shares of highest likelihood, by expectation maximisation, and that log likelihood."""
    shares = np.full(densities.shape[:2], 1 / densities.shape[1])
    for _ in range(_STEPS):
        totals = np.vecmat(shares, densities) + 1e-30
        shares = shares * np.matvec(densities, counts / totals) / counts.sum()
    return shares, np.log(np.vecmat(shares, densities) + 1e-30) @ counts
