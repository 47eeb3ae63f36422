"""How much of a free boundary's deviation from a twin's misorientation is real.

The energy rises so steeply off that misorientation that half a degree of noise would blunt the
cusp. Locked twins are exact, so they measure the noise. The free boundaries are a mixture: some are
truly off, and some are exact twins that a neighbour holds out of their plane.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, special

_PRIOR_DEVIATIONS = np.array([2.0, 3.0, 5.0, 3.0])  # of log (real/noise), and of the odds' terms


class NearTwins(NamedTuple):
    """Boundaries near a twin's misorientation, three places to a junction.

    Attributes:
        deviations, angles: in radians, from its misorientation and from its plane.
    """

    rows: Int[np.ndarray, "n"]
    deviations: Float[np.ndarray, "n"]
    angles: Float[np.ndarray, "n"]


class Exactness(NamedTuple):
    """By default every boundary is exact.

    Attributes:
        noise, real: the mean square deviation of each origin, in radians².
        log_odds: of being truly off, at the twin's plane.
        by_angle, by_neighbour: what a radian from it adds, and a second twin at the junction.
    """

    noise: float = 1.0
    real: float = 0.0
    log_odds: float = 0.0
    by_angle: float = 0.0
    by_neighbour: float = 0.0

    @classmethod
    def of(
        cls, near: NearTwins, locks: Float[np.ndarray, "n"], weights: Float[np.ndarray, "n"]
    ) -> Self:
        """The most probable mixture, if the free deviate clearly more than the locked."""
        shares = weights * np.stack([locks, 1 - locks])
        counts = shares.sum(axis=1) + 1e-9
        noise, free = shares @ near.deviations**2 / counts + 1e-12
        if np.log(free / noise) < 4 * np.sqrt(np.sum(2 / 3 / counts)):  # squares are χ²₃
            return cls()

        def loss(at: np.ndarray) -> float:
            trial = cls(noise, noise * np.exp(at[0]), *at[1:])
            densities = np.logaddexp(*trial._log_densities(near))
            return np.sum((at / _PRIOR_DEVIATIONS) ** 2) / 2 - shares[1] @ densities

        log_ratio, *odds = optimize.minimize(loss, [np.log(free / noise - 1), 0, 0, 0]).x
        return cls(noise, noise * np.exp(log_ratio), *odds)

    def real_deviations(self, near: NearTwins) -> Float[np.ndarray, "n"]:
        """Their posterior means. A boundary that is off is seldom near, whatever was measured."""
        exact, off = self._log_densities(near)
        share = self.real / (self.real + self.noise)
        # The mean length of a normal vector in three dimensions, to about 2%.
        lengths = np.sqrt((share * near.deviations) ** 2 + 8 / (3 * np.pi) * share * self.noise)
        return special.expit(off - exact) * lengths

    def _log_densities(self, near: NearTwins) -> Float[np.ndarray, "2 n"]:
        """Of being exact and of being off, each jointly with the deviation."""
        has_neighbour = np.bincount(near.rows // 3)[near.rows // 3] > 1
        odds = self.log_odds + self.by_angle * near.angles + self.by_neighbour * has_neighbour
        variances = np.array([[self.noise], [self.noise + self.real]])
        sizes = np.log(variances) + near.deviations**2 / variances
        return special.log_expit(np.outer([-1, 1], odds)) - 1.5 * sizes
