"""One sweep of the misorientation model's sampler.

The likelihood is not normal in x, but the quadratic of `surrogate` is close to it. So the scales
and x move under the quadratic, and one Metropolis test against the likelihood corrects both moves
(Liu's surrogate transition). The draws follow the exact posterior.
"""

import math
from operator import itemgetter
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from gbe_jax._precision import full_precision
from gbe_jax.inference.misorientation.estimation import all_variances
from gbe_jax.inference.misorientation.surrogate import Surrogate
from gbe_jax.inference.prior import DEGREES_OF_FREEDOM, SPREAD, Prior
from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls

_LEAPFROG_STEP = 0.65  # in standard deviations of log τ
_NOISE_MOVES, _NOISE_TAILS = 3, 3  # in a sweep; and their proposal's degrees of freedom
# Some trajectories are short, which gets a chain out of corners where the quadratic is too low.
_KERNEL = exact_hmc.build_kernel(jitter=0.75)

Tree = TypeVar("Tree")


class State(NamedTuple):
    """The sites and the log likelihood belong to the position and the whitened noise."""

    position: Float[Array, "x"]
    log_scales: Float[Array, "level"]
    noise: Float[Array, "noise"]
    sites: Float[Array, "junction 4"]
    log_likelihood: Float[Array, ""]


class _AtScales(NamedTuple):
    """The normal posterior of x under the quadratic, at some scales. Its precision is L Lᵀ.

    Attributes:
        lower, root: L and its inverse.
        log_evidence, drift: the log posterior of log τ with x integrated out, and its gradient.
    """

    log_scales: Float[Array, "level"]
    mean: Float[Array, "x"]
    lower: Float[Array, "x x"]
    root: Float[Array, "x x"]
    log_evidence: Float[Array, ""]
    drift: Float[Array, "level"]

    @classmethod
    def at(cls, log_scales: Array, local: Array, data: Surrogate) -> Self:
        prior, size = data.prior, len(data.moment)
        variances = all_variances(local * jnp.exp(2 * log_scales)[prior.levels], size)
        lower, root = _factorise(data.gram + jnp.diag(1 / variances))
        white = root @ data.moment
        mean = white @ root
        log_evidence = (white @ white - jnp.log(variances * jnp.diag(lower) ** 2).sum()) / 2
        surprise = (mean**2 + jnp.sum(root**2, axis=0)) / variances - 1
        drift = prior.by_level(surprise[: len(local)]) + (prior.medians - log_scales) / SPREAD**2
        log_evidence += prior.scales_log_density(log_scales)
        return cls(log_scales, mean, lower, root, log_evidence, drift)


@sequential_vmap  # jaxlib's batched factorisations can deadlock on few cores
def _factorise(precision: Array) -> tuple[Array, Array]:
    lower = jnp.linalg.cholesky(precision, symmetrize_input=False)
    return lower, solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


@full_precision()
def init(key: PRNGKeyArray, data: Surrogate) -> State:
    """Scales and noise twice as wide as their posteriors, at the anchor."""
    count = len(data.noise)
    white = 2 * jax.random.normal(key, (len(data.scale_factor) + count,), data.anchor.dtype)
    log_scales = data.prior.log_scales + data.scale_factor @ white[count:]
    noise = data.noise + data.noise_factor @ white[:count]
    # The first proposal is always taken, which spares compiling the likelihood here too.
    lowest = jnp.array(-jnp.inf, noise.dtype)
    return State(data.anchor, log_scales, noise, data.model.sites(data.anchor), lowest)


@full_precision()
def sweep(key: PRNGKeyArray, state: State, data: Surrogate) -> tuple[State, dict[str, Array]]:
    """Move τ, λ, τ with x, and the noise. Also returns the sample stats."""
    key, trajectory_key = jax.random.split(key)
    data = data.given(state.noise)
    prior, model, count = data.prior, data.model, len(data.prior.levels)
    # One call to the generator, since each is slow to compile.
    sizes = [(int(DEGREES_OF_FREEDOM) + 1) * count, 3 * len(prior.medians)]
    sizes += [_NOISE_MOVES * (len(state.noise) + _NOISE_TAILS + 1), 3]
    normals = jax.random.normal(key, (sum(sizes),), state.position.dtype)
    for_local, for_scales, for_noise, rest = jnp.split(normals, np.cumsum(sizes)[:-1])
    (steps, tests, momentum), thresholds = for_scales.reshape(3, -1), _log_uniforms(rest)

    state = _move_scales_alone(steps, _log_uniforms(tests), state, prior)

    # λ | x, τ is inverse gamma: (ν + x²/τ²)/χ²(ν + 1).
    squares = state.position[:count] ** 2 * jnp.exp(-2 * state.log_scales)[prior.levels]
    local = (DEGREES_OF_FREEDOM + squares) / jnp.sum(for_local.reshape(-1, count) ** 2, axis=0)

    here, there, log_odds = _propose_scales(momentum, state.log_scales, local, data)

    def move_scales(is_due: Array, given: _AtScales, x: Array) -> tuple[_AtScales, Array]:
        # x keeps its whitened place, so the scales move as if it were integrated out.
        carried = there.mean + ((x - here.mean) @ here.lower) @ there.root
        is_inside = jnp.all(data.walls[0] @ carried + data.walls[1] >= 0)
        return _select(
            is_due & is_inside & (thresholds[0] < log_odds), (there, carried), (given, x)
        )

    # The scales go first or last by chance, since the test below needs a reversible proposal.
    given, start = move_scales(rest[2] > 0, here, state.position)
    metric, walls = Metric.from_covariance_factor(given.root.T), Walls(linear=data.walls)
    (landing,), info = _KERNEL(trajectory_key, exact_hmc.State(start), given.mean, metric, walls)
    given, position = move_scales(rest[2] <= 0, given, landing)

    def excess(state: State) -> Array:
        x = state.position
        return state.log_likelihood - x @ (data.moment - data.gram @ x / 2)

    sites = model.sites(position)
    log_likelihood = model.weights @ model.log_likelihoods(sites, state.noise)
    proposal = State(position, given.log_scales, state.noise, sites, log_likelihood)
    is_kept = (sites[:, :3].min() >= 0) & (thresholds[1] < excess(proposal) - excess(state))
    state, _ = jax.lax.scan(
        lambda state, drawn: (_move_noise(*drawn, state, data), None),
        _select(is_kept, proposal, state),
        (for_noise.reshape(_NOISE_MOVES, -1), jnp.arange(_NOISE_MOVES) == 1),
    )
    stats = {"lp": _log_posterior(state, data), "accepted": is_kept}
    return state, exact_hmc.sample_stats(info) | stats


def _move_scales_alone(normals: Array, thresholds: Array, state: State, prior: Prior) -> State:
    """Metropolis for each τ given x, with λ integrated out. It suits levels with few members."""
    x = state.position[: len(prior.levels)]

    def log_densities(log_scales: Array) -> Array:
        own = log_scales[prior.levels]
        tails = jnp.log1p(x**2 * jnp.exp(-2 * own) / DEGREES_OF_FREEDOM)
        terms = prior.by_level(own + (DEGREES_OF_FREEDOM + 1) / 2 * tails)
        return -terms - ((log_scales - prior.medians) / SPREAD) ** 2 / 2

    proposal = state.log_scales + 2.4 * normals * jax.lax.rsqrt(
        1 + prior.by_level(jnp.ones_like(x))
    )
    is_kept = thresholds < log_densities(proposal) - log_densities(state.log_scales)
    return state._replace(log_scales=jnp.where(is_kept, proposal, state.log_scales))


def _propose_scales(
    momentum: Array, log_scales: Array, local: Array, data: Surrogate
) -> tuple[_AtScales, _AtScales, Array]:
    """A leapfrog trajectory of log τ: its start, its end, and the log odds of accepting it."""
    factor = _LEAPFROG_STEP * data.scale_factor

    def leap(carry: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], _AtScales]:
        at = _AtScales.at(carry[0], local, data)
        momentum = carry[1] + share * at.drift @ factor
        return (at.log_scales + factor @ momentum, momentum), at

    shares = jnp.array([0.5, 1.0, 0.5], momentum.dtype)
    (_, last), path = jax.lax.scan(leap, (log_scales, momentum), shares)
    here, there = (jax.tree.map(itemgetter(end), path) for end in (0, -1))
    gain = there.log_evidence - here.log_evidence
    return here, there, gain + (momentum @ momentum - last @ last) / 2


def _move_noise(normals: Array, is_local: Array, state: State, data: Surrogate) -> State:
    """Metropolis, by a random walk or else with a Student's t about the estimate as the proposal.

    The second mixes far faster, but can stick in a tail, which the first then leaves.
    """
    count = len(state.noise)
    walk = state.noise + 2.4 / count**0.5 * data.noise_factor @ normals[:count]
    jump = data.noise_factor @ normals[:count] / jnp.sqrt(jnp.mean(normals[count:-1] ** 2))
    noise = jnp.where(is_local, walk, data.noise + jump)
    log_likelihood = data.model.weights @ data.model.log_likelihoods(state.sites, noise)
    proposal = state._replace(noise=noise, log_likelihood=log_likelihood)

    def excess(state: State) -> Array:
        white = solve_triangular(data.noise_factor, state.noise - data.noise, lower=True)
        proposed = -(_NOISE_TAILS + count) / 2 * jnp.log1p(white @ white / _NOISE_TAILS)
        return (
            state.log_likelihood - state.noise @ state.noise / 2 - jnp.where(is_local, 0, proposed)
        )

    return _select(_log_uniforms(normals[-1]) < excess(proposal) - excess(state), proposal, state)


def _log_posterior(state: State, data: Surrogate) -> Array:
    count = len(data.prior.levels)
    rest = (state.position**2 / all_variances(data.prior.variances, len(state.position)))[count:]
    field = data.prior.log_density(state.position[:count], state.log_scales)
    return state.log_likelihood + field - (rest.sum() + state.noise @ state.noise) / 2


def _log_uniforms(normals: Array) -> Array:
    return jnp.log(jax.lax.erfc(normals / math.sqrt(2)) / 2)


def _select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
