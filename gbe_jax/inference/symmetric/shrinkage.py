"""Learn a regression's prior variances from its normal equations.

Coefficient i has the prior N(0, τ²λᵢ): one τ a level, and λᵢ inverse-gamma, which makes it
Student's t. Expectation propagation replaces that by the Gaussian prior that shrinks the
coefficient as much, given what all the other coefficients leave for it to explain.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, special

# Each τ² is log-normal: τ is about this share of the constant term, within a factor of e.
_TYPICAL_SCALE, _LOG_VARIANCE_SPREAD = 0.02, 2.0
# A grid for log λ, and its log chances under Student's t with three degrees of freedom.
_LOG_SCALES = np.linspace(-3, 9, 25)
_LOG_CHANCES = -3 / 2 * (_LOG_SCALES + np.exp(-_LOG_SCALES))


class Gaussian(NamedTuple):
    """A posterior with covariance factor·factorᵀ, where the factor is upper triangular."""

    mean: Float[np.ndarray, "coefficient"]
    factor: Float[np.ndarray, "coefficient coefficient"]
    determined: Float[np.ndarray, "coefficient"]  # from 0, all prior, to 1, all data


class Prior(NamedTuple):
    """Each coefficient's level, each level's τ², and each coefficient's Gaussian variance."""

    levels: Int[np.ndarray, "coefficient"]
    level_variances: Float[np.ndarray, "level"]
    variances: Float[np.ndarray, "coefficient"]

    @classmethod
    def initial(cls, levels: Int[np.ndarray, "coefficient"]) -> Self:
        level_variances = np.full(levels.max() + 1, _TYPICAL_SCALE**2)
        return cls(levels, level_variances, level_variances[levels])

    def posterior(self, gram: np.ndarray, moment: np.ndarray) -> Gaussian:
        """The posterior for the log likelihood −βᵀ gram β / 2 + momentᵀβ."""
        upper = linalg.cholesky(gram.T + np.diag(1 / self.variances).T, overwrite_a=True)
        factor, _ = linalg.lapack.dtrtri(upper, overwrite_c=True)
        left_open = np.einsum("ij,ij->i", factor, factor) / self.variances
        return Gaussian(factor @ (moment @ factor), factor, np.clip(1 - left_open, 1e-9, 1 - 1e-12))

    def update(self, posterior: Gaussian) -> Self:
        """One damped step toward the prior that the data favour."""
        # Without its own prior, each coefficient is measured as estimate ± √noise.
        estimates = posterior.mean / posterior.determined
        noise = self.variances * (1 / posterior.determined - 1)

        def weigh(log_variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            signal = np.exp(log_variances[self.levels] + _LOG_SCALES[:, None])
            surprise = estimates**2 / (signal + noise)
            log_chances = _LOG_CHANCES[:, None] - (np.log(signal + noise) + surprise) / 2
            return special.softmax(log_chances, axis=0), signal / (signal + noise), surprise

        log_variances = np.log(self.level_variances)
        for _ in range(6):  # Fisher scoring
            chances, kept, surprise = weigh(log_variances)
            score, information = (
                np.bincount(self.levels, np.sum(chances * term, axis=0) / 2)
                for term in (kept * (surprise - 1), kept**2)
            )
            pull = (2 * np.log(_TYPICAL_SCALE) - log_variances) / _LOG_VARIANCE_SPREAD**2
            step = (score + pull) / (information + _LOG_VARIANCE_SPREAD**-2)
            log_variances += np.clip(step, -0.3, 0.3)

        chances, kept, _ = weigh(log_variances)
        kept = np.sum(chances * kept, axis=0)
        matched = noise * kept / np.maximum(1 - kept, 1e-12)
        return self._replace(
            level_variances=np.exp(log_variances),
            variances=matched ** (2 / 3) * self.variances ** (1 / 3),
        )
