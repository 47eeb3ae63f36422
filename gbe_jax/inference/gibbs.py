"""The default sampler: blocked Gibbs, with one factorisation for every sweep of every chain.

    each log τ and each noise parameter     BlackJAX's HMC on its `Marginal`, carrying β along
    β | τ                                   exact HMC within the walls

β = origin + factor·z, and z | τ is a standard normal whose mean follows log τ to first order. The
likelihood is taken to second order, and the local scales stay at their estimates. `full_gibbs`
needs neither, and factorises afresh.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc import hmc
from jaxtyping import Array, Float, PRNGKeyArray

from gbe_jax._compilation import quick_jit
from gbe_jax.inference.marginals import Marginal
from gbe_jax.inference.model import Gauge
from gbe_jax.inference.prior import Prior
from gbe_jax.inference.walls import step_inside
from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.problem import Draw
from gbe_jax.mcmc.walls import Walls

_STEP, _NUM_STEPS = 0.4, 4  # in deviations: a quarter of a turn in all

_exact_kernel, _leapfrog_kernel = exact_hmc.build_kernel(), hmc.build_kernel()


class Target(NamedTuple):
    """What the chains share.

    Attributes:
        marginal: of the level scales, and then of each noise.
        response: the derivative of z's mean by each log τ, about the mean of that.
        anchor: a z strictly inside the walls, near the mode.
    """

    marginal: Marginal
    response: Float[Array, "white level"]
    walls: Walls
    anchor: Float[Array, "white"]

    def mean(self, parameters: Float[Array, "parameter"]) -> Float[Array, "white"]:
        return self.response @ (self.marginal.deviations * parameters)[: self.response.shape[1]]

    def log_density(self, state: "State") -> Float[Array, ""]:
        """Inside the walls, up to a constant."""
        away = state.z - self.mean(state.parameters)
        return self.marginal.log_density(state.parameters) - away @ away / 2


class State(NamedTuple):
    """The parameters are white."""

    z: Float[Array, "white"]
    parameters: Float[Array, "parameter"]


def init(rng_key: PRNGKeyArray, target: Target) -> State:
    """A start more dispersed than the posterior, or as nearly so as the walls allow."""
    z, parameters = scattered(rng_key, target.anchor, target.marginal)
    return State(step_inside(target.walls, target.anchor, z), parameters)


def sweep(rng_key: PRNGKeyArray, state: State, target: Target) -> tuple[State, tuple[Draw, Draw]]:
    keys, walls = jax.random.split(rng_key, 1 + len(state.parameters)), target.walls

    def move(key: PRNGKeyArray, white: Array, axis: Marginal) -> Array:
        return leapfrog(key, white[None], axis.along)[0]

    # Carrying z along keeps its density, so only the walls can object.
    parameters = jax.vmap(move)(keys[1:], state.parameters, target.marginal)
    moved = State(state.z + target.mean(parameters) - target.mean(state.parameters), parameters)
    is_inside = walls.clearance(walls.read(moved.z)) > 0
    state = jax.lax.cond(is_inside, lambda: moved, lambda: state)

    metric, mean = Metric.from_covariance_factor(jnp.ones_like(state.z)), target.mean(state[1])
    energy = exact_hmc.kinetic_energy(keys[0], state.z, metric, walls) - target.log_density(state)
    (z,), info = _exact_kernel(keys[0], exact_hmc.State(state.z), mean, metric, walls)
    state = state._replace(z=z)

    draw = {"position": z, "parameters": target.marginal.value(state.parameters)}
    stats = {"energy": energy, "accepted": is_inside}
    return state, (draw | {"white": state.parameters}, exact_hmc.sample_stats(info) | stats)


@partial(quick_jit, effort="loops")
def log_posterior(
    marginal: Marginal, prior: Prior, gauge: Gauge, draws: Draw, beta: Array
) -> Float[Array, "chain draw"]:
    """The model's, up to a constant, with the likelihood to second order in β about the estimate.

    −z²/2 is that likelihood times the normal which stood in for the prior, so the two priors are
    exchanged. It needs β, which would cost each sweep a large product.
    """
    levels = len(prior.medians)

    def at(draw: Draw, beta: Array) -> Array:
        contrasts, z = gauge.contrasts(beta), draw["position"]
        noises = jax.vmap(Marginal.along)(marginal, draw["white"][:, None])[levels:].sum()
        likelihood = noises + (jnp.sum(contrasts**2 / prior.variances) - z @ z) / 2
        return likelihood + prior.log_density(contrasts, draw["parameters"][:levels])

    return jax.vmap(jax.vmap(at))(draws, beta)


def scattered(rng_key: PRNGKeyArray, anchor: Array, marginal: Marginal) -> tuple[Array, Array]:
    """White coefficients and parameters, half as wide again as their posterior."""
    white = 1.5 * jax.random.normal(rng_key, (len(anchor) + len(marginal.means),), anchor.dtype)
    return white[: len(anchor)], jnp.clip(white[len(anchor) :], -3, 3)


def leapfrog(rng_key: PRNGKeyArray, white: Array, log_density: Callable[[Array], Array]) -> Array:
    """One step of HMC, on a density that is about standard normal."""
    state, mass = hmc.init(white, log_density), jnp.ones_like(white)
    return _leapfrog_kernel(rng_key, state, log_density, _STEP, mass, _NUM_STEPS)[0].position
