"""Learn a regression's prior variances from its normal equations.

Coefficient i has the prior N(0, τ²λᵢ): one τ a level, and λᵢ inverse-gamma, which makes it
Student's t. Expectation propagation replaces that by the Gaussian prior that shrinks the
coefficient as much, given what all the other coefficients leave for it to explain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

_TAIL_DEGREES_OF_FREEDOM = 3.0
# Each τ is log-normal about this share of the constant term, within a factor of e or so.
_TYPICAL_SCALE, _LOG_VARIANCE_SPREAD = 0.02, 2.0


class Prior(NamedTuple):
    level_variances: Float[Array, "level"]
    variances: Float[Array, "coefficient"]


class Gaussian(NamedTuple):
    """A posterior with covariance factor·factorᵀ."""

    mean: Float[Array, "coefficient"]
    factor: Float[Array, "coefficient coefficient"]
    determined: Float[Array, "coefficient"]  # from 0, all prior, to 1, all data


def initial_prior(num_levels: int, num_coefficients: int) -> Prior:
    variance = _TYPICAL_SCALE**2
    return Prior(jnp.full(num_levels, variance, float), jnp.full(num_coefficients, variance, float))


@jax.jit
def solve(
    gram: Float[Array, "coefficient coefficient"],
    moment: Float[Array, "coefficient"],
    variances: Float[Array, "coefficient"],
) -> Gaussian:
    """The posterior for the log likelihood −βᵀ gram β / 2 + momentᵀβ."""
    lower = jnp.linalg.cholesky(gram + jnp.diag(1 / variances), symmetrize_input=False)
    factor = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True).T
    determined = jnp.clip(1 - jnp.sum(factor**2, axis=1) / variances, 1e-9, 1 - 1e-12)
    return Gaussian(factor @ (moment @ factor), factor, determined)


@jax.jit
def update(prior: Prior, posterior: Gaussian, levels: Int[Array, "coefficient"]) -> Prior:
    """One damped step toward the prior that the data favour."""
    # Without its own prior, each coefficient is measured as estimate ± √noise.
    estimates = (posterior.mean / posterior.determined)[:, None]
    noise = (prior.variances * (1 / posterior.determined - 1))[:, None]
    log_scales = jnp.linspace(-3.0, 9.0, 25, dtype=noise.dtype)[None]
    log_chances = -_TAIL_DEGREES_OF_FREEDOM / 2 * (log_scales + jnp.exp(-log_scales))

    def weigh(log_variances: Array) -> tuple[Array, Array, Array]:
        signal = jnp.exp(log_variances[levels, None] + log_scales)
        surprise = estimates**2 / (signal + noise)
        chances = jax.nn.softmax(log_chances - (jnp.log(signal + noise) + surprise) / 2)
        return chances, signal / (signal + noise), surprise

    def score_step(_: int, log_variances: Array) -> Array:
        chances, kept, surprise = weigh(log_variances)
        score, information = (
            jax.ops.segment_sum(jnp.sum(chances * term, axis=1) / 2, levels, len(log_variances))
            for term in (kept * (surprise - 1), kept**2)
        )
        pull = (2 * jnp.log(_TYPICAL_SCALE) - log_variances) / _LOG_VARIANCE_SPREAD**2
        step = (score + pull) / (information + _LOG_VARIANCE_SPREAD**-2)
        return log_variances + jnp.clip(step, -0.3, 0.3)

    log_variances = jax.lax.fori_loop(0, 6, score_step, jnp.log(prior.level_variances))
    chances, kept, _ = weigh(log_variances)
    kept = jnp.sum(chances * kept, axis=1)
    matched = noise[:, 0] * kept / jnp.maximum(1 - kept, 1e-12)
    return Prior(jnp.exp(log_variances), matched ** (2 / 3) * prior.variances ** (1 / 3))
