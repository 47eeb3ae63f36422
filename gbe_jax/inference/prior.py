"""The prior: βᵢ ~ N(0, τ²λᵢ), with one log-normal τ a level and inverse-gamma λᵢ.

The local scales λᵢ make each coefficient Student's t with three degrees of freedom. So a level that
the data do not need vanishes, and one sharp feature can still stand out.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gbe_jax.basis.catalogue import LAW
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.terms import Level

DEGREES_OF_FREEDOM = 3.0
SPREAD = 1.0
"""The prior standard deviation of log τ."""
_SHIFT_SPREAD = 1.5
_LONGEST = 0.15  # step of a logarithm

# A grid for log λ, and its log chances.
_LOG_SCALES = np.linspace(-3, 9, 25)
_LOG_CHANCES = -DEGREES_OF_FREEDOM / 2 * (_LOG_SCALES + np.exp(-_LOG_SCALES))


class Gaussian(NamedTuple):
    """A posterior with the covariance factor·factorᵀ."""

    mean: Float[Array, "contrast"]
    factor: Float[Array, "contrast contrast"]

    @classmethod
    def of(cls, gram: Array, moment: Array, variances: Array) -> Self:
        """For the log likelihood −βᵀ gram β / 2 + momentᵀβ, and the prior N(0, variances)."""
        factor = covariance_factor(gram + jnp.diag(1 / variances))
        return cls(factor @ (moment @ factor), factor)

    def determined(self, variances: Array) -> Float[Array, "contrast"]:
        """Each coefficient's effective degrees of freedom: 0 if all prior, 1 if all data."""
        return jnp.clip(1 - jnp.sum(self.factor**2, axis=1) / variances, 1e-9, 1 - 1e-12)


class Prior(NamedTuple):
    """The prior of all coefficients but the constant, which the gauge fixes.

    Attributes:
        levels: each coefficient's level, among those that are learned. Any other has a number past
            the last, and keeps its variance.
        medians: the prior mean of each log τ.
        log_scales: each log τ.
        variances: each τ²λᵢ, or the variance of the normal that stands in for Student's t.
        shift: the part of all the `medians` that is learned too, if one is. About a good law, every
            level is small at once.
    """

    levels: Int[Array, "contrast"]
    medians: Float[Array, "level"]
    log_scales: Float[Array, "level"]
    variances: Float[Array, "contrast"]
    shift: Float[Array, ""] | None = None

    @classmethod
    def of(cls, field: Expansion) -> Self:
        """At the medians."""
        shift = jax.device_put(np.zeros(())) if field.members(LAW).any() else None
        return cls.of_levels(field.levels[1:])._replace(shift=shift)

    @classmethod
    def of_levels(cls, levels: Sequence[Level]) -> Self:
        """Levels that are equal share their τ."""
        learned = [*dict.fromkeys(x for x in levels if x.is_learned)]
        sizes = [x.size for x in levels]
        places = np.repeat(
            [learned.index(x) if x.is_learned else len(learned) for x in levels], sizes
        )
        medians = np.log([level.scale for level in learned])
        variances = np.repeat([level.scale**2 for level in levels], sizes)
        return cls(*jax.device_put((places, medians, medians, variances)))

    @property
    def is_learned(self) -> Bool[Array, "contrast"]:
        return self.levels < len(self.medians)

    def variances_at(self, log_scales: Array, local_scales: Array) -> Float[Array, "contrast"]:
        own = jnp.exp(2 * log_scales[self.levels]) * local_scales
        return jnp.where(self.is_learned, own, self.variances)

    def by_level(self, terms: Float[Array, "contrast ..."]) -> Float[Array, "level ..."]:
        return jax.ops.segment_sum(terms, self.levels, len(self.medians))

    def scales_log_density(self, log_scales: Array) -> Float[Array, ""]:
        return -jnp.sum(((log_scales - self.medians) / SPREAD) ** 2) / 2

    def log_density(self, coefficients: Array, log_scales: Array) -> Float[Array, ""]:
        """Of β and log τ up to a constant, with λ integrated out."""
        own = log_scales[self.levels]
        tails = jnp.log1p(coefficients**2 * jnp.exp(-2 * own) / DEGREES_OF_FREEDOM)
        learned = own + (DEGREES_OF_FREEDOM + 1) / 2 * tails
        fixed = coefficients**2 / self.variances
        return (
            self.scales_log_density(log_scales)
            - jnp.where(self.is_learned, learned, fixed / 2).sum()
        )

    def update(self, posterior: Gaussian) -> Self:
        """One damped step of expectation propagation.

        Student's t is replaced by the normal that shrinks a coefficient as much, given what the
        others leave for it to explain, and τ moves toward its highest marginal posterior.
        """
        # Without its own prior, each coefficient is measured as estimate ± √noise.
        determined = posterior.determined(self.variances)
        estimates, noise = posterior.mean / determined, self.variances * (1 / determined - 1)

        def weigh(log_scales: Array) -> Float[Array, "contrast 3"]:
            signal = jnp.exp(2 * log_scales[self.levels][None] + _LOG_SCALES[:, None])
            total = signal + noise[None]
            surprise = estimates[None] ** 2 / total
            chances = jax.nn.softmax(_LOG_CHANCES[:, None] - (jnp.log(total) + surprise) / 2, 0)
            terms = jnp.stack([surprise - 1, 2 * signal / total, jnp.ones_like(total)], axis=-1)
            return jnp.sum((chances * signal / total)[..., None] * terms, axis=0)

        def score(_step: int, carry: tuple[Self, Array]) -> tuple[Self, Array]:
            terms = weigh(carry[0].log_scales)
            slope, information, _ = self.by_level(terms).T
            prior = carry[0]._shifted(slope, information)
            pull = (prior.medians - prior.log_scales) / SPREAD**2
            step = jnp.clip((slope + pull) / (information + SPREAD**-2), -_LONGEST, _LONGEST)
            return prior._replace(log_scales=prior.log_scales + step), terms[:, 2]

        prior, kept = jax.lax.fori_loop(0, 7, score, (self, determined))
        matched = noise * kept / jnp.maximum(1 - kept, 1e-12)
        variances = matched ** (2 / 3) * self.variances ** (1 / 3)
        return prior._replace(variances=jnp.where(self.is_learned, variances, self.variances))

    def _shifted(self, slope: Float[Array, "level"], information: Float[Array, "level"]) -> Self:
        """A step of scoring for the `shift`, with each log τ integrated out."""
        if self.shift is None:
            return self
        shares = 1 / (1 + information * SPREAD**2)
        pull = shares @ (slope + information * (self.log_scales - self.medians))
        step = (pull - self.shift / _SHIFT_SPREAD**2) / (shares @ information + _SHIFT_SPREAD**-2)
        step = jnp.clip(step, -_LONGEST, _LONGEST)
        return self._replace(medians=self.medians + step, shift=self.shift + step)

    def draw_local_scales(
        self, rng_key: PRNGKeyArray, coefficients: Array, log_scales: Array
    ) -> Array:
        """λ given β and τ, which is inverse gamma."""
        squares = coefficients**2 * jnp.exp(-2 * log_scales[self.levels])
        gammas = jax.random.gamma(
            rng_key, (DEGREES_OF_FREEDOM + 1) / 2, squares.shape, squares.dtype
        )
        return (DEGREES_OF_FREEDOM + squares) / 2 / gammas

    def response(self, posterior: Gaussian) -> Float[Array, "white level"]:
        """The derivative of the posterior mean by each log τ, in the posterior's white axes."""
        return self.by_level(2 * posterior.factor * (posterior.mean / self.variances)[:, None]).T


@jax.custom_batching.sequential_vmap  # two batched LAPACK calls at once can deadlock on two cores
def covariance_factor(precision: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor of the covariance that has this precision."""
    return _invert(jnp.linalg.cholesky(precision, symmetrize_input=False)).T


def _invert(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By halves, which turns most of the work into products and skips the zeros."""
    half = len(lower) // 2
    if half < 384:
        return solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    first, second = _invert(lower[:half, :half]), _invert(lower[half:, half:])
    corner = -second @ (lower[half:, :half] @ first)
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])
