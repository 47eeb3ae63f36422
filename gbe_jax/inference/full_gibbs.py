"""Blocked Gibbs sampling of the whole model. Each sweep factorises afresh.

    each noise | β                  BlackJAX's HMC, with the locks and the weights summed out
    locks, weights | β, noise       `Observation.augment`
    local scales | β, τ             inverse gamma
    β | all else                    exact HMC
    τ, β | white β, all else        BlackJAX's HMC

The last two move under the likelihood's quadratic at the estimate, and a Metropolis test against
the likelihood corrects each. The last carries β along with its conditional mean and factor, so τ
mixes as if β were integrated out. That matters, since most coefficients are known only through τ.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import Array, Float, PRNGKeyArray

from gbe_jax.inference.estimation import Equations, total
from gbe_jax.inference.gibbs import leapfrog, scattered
from gbe_jax.inference.likelihood import Likelihood
from gbe_jax.inference.marginals import Marginal
from gbe_jax.inference.model import Gauge, Part
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.inference.walls import step_inside
from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.problem import Draw
from gbe_jax.mcmc.walls import Walls
from gbe_jax.observations.observation import Values

# Some trajectories are short, which gets a chain out of corners where the quadratic is too low.
_kernel = exact_hmc.build_kernel(jitter=0.75)


class Target(NamedTuple):
    """What the chains share. The estimate only starts them and shapes their steps.

    Attributes:
        marginal: of the level scales, and then of each noise in the order of their names.
        walls, anchor: on the contrasts, and a point inside them.
    """

    likelihoods: dict[str, Likelihood]
    prior: Prior
    marginal: Marginal
    gauge: Gauge
    estimate: Gaussian
    walls: Walls
    anchor: Float[Array, "contrast"]

    def values(self, contrasts: Float[Array, "contrast"]) -> dict[str, Values]:
        coefficients = self.gauge.coefficients(contrasts) * self.gauge.is_seen
        return {name: each.design(coefficients) for name, each in self.likelihoods.items()}

    def blocks(self) -> tuple[slice, dict[str, slice]]:
        """Where the level scales and each noise lie among the parameters."""
        names = sorted(self.likelihoods)
        sizes = [len(self.likelihoods[name].observation.noise_prior.names) for name in names]
        edges = np.cumsum([0, len(self.prior.medians), *sizes]).tolist()
        scales, *noises = (slice(*ends) for ends in pairwise(edges))
        return scales, dict(zip(names, noises, strict=True))

    def noise_log_density(self, name: str, values: Values, noise: Array) -> Float[Array, ""]:
        likelihood = self.likelihoods[name]
        return likelihood(values, noise).sum() + likelihood.observation.noise_prior.log_density(
            noise
        )

    def log_density(self, state: "State") -> Float[Array, ""]:
        """Inside the walls, with the locks, the weights and the local scales summed out."""
        values, parameters = self.values(state.contrasts), self.marginal.value(state.parameters)
        scales, noises = self.blocks()
        own = (self.noise_log_density(x, values[x], parameters[at]) for x, at in noises.items())
        return self.prior.log_density(state.contrasts, parameters[scales]) + sum(own)


class State(NamedTuple):
    """The parameters are white."""

    contrasts: Float[Array, "contrast"]
    parameters: Float[Array, "parameter"]


class _Conditional(NamedTuple):
    """The contrasts under a quadratic, and the log density of log τ with them integrated out."""

    gaussian: Gaussian
    variances: Float[Array, "contrast"]
    log_evidence: Float[Array, ""]

    @classmethod
    def of(cls, equations: Equations, prior: Prior, log_scales: Array, local_scales: Array) -> Self:
        variances = prior.variances_at(log_scales, local_scales)
        fixed = jax.lax.stop_gradient(variances)
        mean, factor = gaussian = Gaussian.of(equations.gram, equations.moment, fixed)
        evidence = (jnp.log(jnp.diag(factor) ** 2 / fixed).sum() + equations.moment @ mean) / 2
        # Its slope in each log variance is known, which spares differentiating the factorisation.
        slopes = (mean**2 / fixed - gaussian.determined(fixed)) / 2
        evidence += slopes @ jnp.log(variances / fixed) + prior.scales_log_density(log_scales)
        return cls(gaussian, variances, evidence)


def init(rng_key: PRNGKeyArray, target: Target) -> State:
    """A start more dispersed than the posterior, or as nearly so as the walls allow."""
    z, parameters = scattered(rng_key, target.anchor, target.marginal)
    return State(step_inside(target.walls, target.anchor, target.estimate.factor @ z), parameters)


def sweep(rng_key: PRNGKeyArray, state: State, target: Target) -> tuple[State, tuple[Draw, Draw]]:
    keys = iter(jax.random.split(rng_key, 5 + 2 * len(target.likelihoods)))
    prior, walls, (scales, noises) = target.prior, target.walls, target.blocks()

    def value(block: slice, white: Array) -> Array:
        return target.marginal.value(state.parameters.at[block].set(white))[block]

    def moved(block: slice, log_density: Callable[[Array], Array]) -> Array:
        """All the white parameters, after one step of a block."""
        white = leapfrog(
            next(keys), state.parameters[block], lambda x: log_density(value(block, x))
        )
        return state.parameters.at[block].set(white)

    values, given, quadratics = target.values(state.contrasts), {}, []
    for name, block in noises.items():
        density = partial(target.noise_log_density, name, values[name])
        state = state._replace(parameters=moved(block, density))
        noise, likelihood = value(block, state.parameters[block]), target.likelihoods[name]
        own = likelihood.observation.for_each(noise)
        given[name] = likelihood.augment(next(keys), values[name], own), noise
        part = Part(likelihood.design, given[name][0].observation)
        quadratic = part.observation.linearise(likelihood.anchor, own)
        quadratics.append(Equations.of(part, quadratic, target.gauge, target.estimate.mean))
    equations, log_scales = total(quadratics), value(scales, state.parameters[scales])
    local_scales = prior.draw_local_scales(next(keys), state.contrasts, log_scales)
    conditional = partial(_Conditional.of, equations, prior, local_scales=local_scales)

    def excess(x: Array) -> Array:
        """Of the log likelihood over its quadratic."""
        values = target.values(x)
        exact = sum(each(values[name], noise).sum() for name, (each, noise) in given.items())
        is_inside = walls.clearance(walls.read(x)) >= 0
        return jnp.where(
            is_inside, exact - x @ (equations.moment - equations.gram @ x / 2), -jnp.inf
        )

    def test(current: State, proposal: State) -> tuple[State, Array]:
        gain = excess(proposal.contrasts) - excess(current.contrasts)
        chosen, (is_accepted, *_) = static_binomial_sampling(next(keys), gain, current, proposal)
        return chosen, is_accepted

    here, key = conditional(log_scales), next(keys)
    metric, x = Metric.from_covariance_factor(here.gaussian.factor), state.contrasts
    energy = exact_hmc.kinetic_energy(key, x, metric, walls) - target.log_density(state)
    (x,), info = _kernel(key, exact_hmc.State(x), here.gaussian.mean, metric, walls)
    state, is_accepted = test(state, state._replace(contrasts=x))

    parameters = moved(scales, lambda log_scales: conditional(log_scales).log_evidence)
    there = conditional(value(scales, parameters[scales])).gaussian
    away = state.contrasts - here.gaussian.mean
    white = (equations.gram @ away + away / here.variances) @ here.gaussian.factor
    state, _ = test(state, State(there.mean + there.factor @ white, parameters))

    draw = {"position": state.contrasts, "parameters": target.marginal.value(state.parameters)}
    stats = {"lp": target.log_density(state), "energy": energy, "accepted": is_accepted}
    return state, (draw, exact_hmc.sample_stats(info) | stats)
