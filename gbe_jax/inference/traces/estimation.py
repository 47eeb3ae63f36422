"""Laplace's approximation for the field that traces add, with its prior and their noise learned."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.inference.traces.likelihood import NOISE_MEDIANS, Traces

_NUM_STEPS, _NOISE_STEPS, _PRIOR_STEPS = 25, 10, 3
_FIRST_DEVIATION = 0.005  # of each coefficient: small, since the likelihood is far from quadratic
_NUM_NOISE = len(NOISE_MEDIANS)


class Planes(NamedTuple):
    """The posterior of the coefficients, and each junction's log likelihood at its mean."""

    posterior: Gaussian
    log_likelihoods: Float[Array, "junction"]


@partial(quick_jit, level=1)
def learn_noise(traces: Traces, weights: Float[Array, "junction"]) -> Float[Array, "4"]:
    """With no dependence on the plane."""

    def step(_: int, noise: Array) -> Array:
        scores = traces.scores(jnp.zeros((len(weights), 9)), noise)[2]
        precision = scores.T @ (weights[:, None] * scores) + jnp.eye(_NUM_NOISE)
        change = jnp.linalg.solve(precision, weights @ scores - noise)
        return noise + jnp.clip(0.7 * change, -0.5, 0.5)

    return jax.lax.fori_loop(0, _NOISE_STEPS, step, jnp.zeros(_NUM_NOISE))


@partial(quick_jit, level=1)
@full_precision()
def estimate(
    traces: Traces,
    table: Float[Array, "junction change coefficient"],
    weights: Float[Array, "junction"],
    prior: Prior,
    noise: Float[Array, "4"],
    is_used: Bool[Array, "coefficient"],
) -> Planes:
    """Damped scoring, with the scores' outer product for the information.

    Coefficients that are not used get no score, and so stay at zero.
    """
    size = table.shape[-1]

    def step(_: int, carry: tuple[Array, Prior, Planes]) -> tuple[Array, Prior, Planes]:
        position, prior, _planes = carry
        changes = (table @ position[:size].astype(table.dtype)).astype(position.dtype)
        values, slopes, noise_slopes = traces.scores(changes, position[size:])
        scores = jnp.einsum("jc,jck->jk", slopes.astype(table.dtype), table)
        scores = jnp.where(is_used[None], scores, 0).astype(position.dtype)
        scores = jnp.hstack([scores, noise_slopes])
        gram = scores.T @ (weights[:, None] * scores)
        moment = gram @ position + weights @ scores

        def refit(prior: Prior, _: None) -> tuple[Prior, Gaussian]:
            joint = Gaussian.of(gram, moment, jnp.append(prior.variances, jnp.ones(_NUM_NOISE)))
            return prior.update(Gaussian(joint.mean[:size], joint.factor[:size])), joint

        prior, (means, factors) = jax.lax.scan(refit, prior, length=_PRIOR_STEPS)
        planes = Planes(Gaussian(position[:size], factors[-1, :size]), values)
        return (position + means[-1]) / 2, prior, planes

    empty = Gaussian(jnp.zeros(size), jnp.zeros((size, size + _NUM_NOISE)))
    start = (
        jnp.append(empty.mean, noise),
        prior._replace(variances=np.full(size, _FIRST_DEVIATION**2)),  # type: ignore[arg-type]
        Planes(empty, jnp.zeros_like(weights)),
    )
    return jax.lax.fori_loop(0, _NUM_STEPS, step, start)[2]
