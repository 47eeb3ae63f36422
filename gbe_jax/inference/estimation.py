"""Find the field, the noise and the prior that agree with each other and with the junctions."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.inference.design import Design
from gbe_jax.inference.model import Gauge, Part
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.observations.observation import Observation, Quadratic, Values

TOLERANCE = 0.2
"""An estimate has settled if its last round moved it by less, in posterior deviations."""
MOST_ROUNDS = 40
_ROUGH = 1.0, 4  # a tolerance and the most rounds
_PRIOR_STEPS, _NOISE_STEPS = 2, 4


class Estimate(NamedTuple):
    """The state of the iteration: an empirical-Bayes estimate, once that has converged.

    Attributes:
        inflation: residuals are smaller than errors by this factor, since the fit has seen them.
        step, share: the last step that scoring asked for, and the share of it that was allowed.
    """

    contrasts: Float[Array, "contrast"]
    prior: Prior
    inflation: Float[Array, ""]
    step: Float[Array, "contrast"]
    share: Float[Array, ""]

    @classmethod
    def start(cls, prior: Prior) -> Self:
        """A constant energy."""
        zeros, one = np.zeros(len(prior.levels)), np.ones(())
        return jax.device_put(cls(zeros, prior, one, zeros, one))  # type: ignore[arg-type]


class Equations(NamedTuple):
    """The log likelihood −xᵀ gram x / 2 + momentᵀx. They add."""

    gram: Float[Array, "contrast contrast"]
    moment: Float[Array, "contrast"]
    num_equations: Float[Array, ""]

    @classmethod
    @full_precision()
    def of(cls, part: Part, quadratic: Quadratic, gauge: Gauge, contrasts: Array) -> Self:
        """From a quadratic about these contrasts."""
        gram = part.design.gram(quadratic.roots, gauge.centred)
        gram = (gram * jnp.outer(gauge.is_seen, gauge.is_seen))[1:, 1:]
        (slope,) = gauge.slopes(part.design.pull_back(quadratic.slopes[None]) * gauge.is_seen[None])
        # With the slope taken from the residuals, errors in the Gram matrix only damp the step.
        count = quadratic.weights @ part.observation.num_equations
        return cls(gram, gram @ contrasts + slope, count)


class Converged(NamedTuple):
    """An estimate, each part's noise, the last equations, and how far each round moved."""

    estimate: Estimate
    noises: list[Float[Array, "parameter"]]
    equations: list[Equations]
    moves: list[float]

    @classmethod
    def start(cls, prior: Prior, parts: list[Part]) -> Self:
        noises = jax.device_put([part.observation.noise_prior.mean for part in parts])
        return cls(Estimate.start(prior), noises, [], [])


def converge(
    parts: list[Part], gauge: Gauge, start: Converged, is_rough: bool = False
) -> Converged:
    """Alternate between the noise, the weights, and the field with its prior."""
    (estimate, noises, equations, moves), leader = start, parts[0].observation
    while _is_moving(moves, *(_ROUGH if is_rough else (leader.tolerance, MOST_ROUNDS))):
        rounds = [weigh(*own, gauge, estimate) for own in zip(parts, noises, strict=True)]
        noises, equations = [each[0] for each in rounds], [each[1] for each in rounds]
        estimate, move = refit(estimate, equations, leader.longest_step)
        moves = [*moves, float(move)]
    return Converged(estimate, noises, equations, moves)


def settle(estimate: Estimate, equations: list[Equations]) -> tuple[Estimate, list[float]]:
    """The field and its prior alone, for equations that stay as they are. Also gives the moves."""
    moves: list[float] = []
    while _is_moving(moves, TOLERANCE, MOST_ROUNDS):
        estimate, move = refit(estimate, equations, np.inf)
        moves.append(float(move))
    return estimate, moves


def _is_moving(moves: list[float], tolerance: float, most: int) -> bool:
    """Whether an iteration that has made these moves needs another round."""
    return len(moves) < most and (len(moves) < 2 or moves[-1] > tolerance)


def weigh(
    part: Part, noise: Array, gauge: Gauge, estimate: Estimate, num_steps: int = _NOISE_STEPS
) -> tuple[Array, Equations]:
    """A part's noise after some steps of scoring, and its equations under that noise.

    The host waits for none of the three programs. They are apart since the large ones have to be
    optimised, and the long one would take seconds to.
    """
    values = values_at(part.design, gauge, estimate.contrasts)
    judged = judge(part.observation, values, noise, estimate.inflation, num_steps)
    return judged.noise, _equations(part, judged.quadratic, gauge, estimate.contrasts)


class Judged(NamedTuple):
    """An observation about some values, with its noise, its precision and its quadratic."""

    observation: Observation
    noise: Float[Array, "parameter"]
    information: Float[Array, "parameter parameter"]
    quadratic: Quadratic


@partial(quick_jit, effort="loops")
def values_at(design: Design, gauge: Gauge, contrasts: Array) -> Values:
    return design(gauge.coefficients(contrasts) * gauge.is_seen)


_equations = quick_jit(Equations.of, effort="loops")


@quick_jit
@full_precision()
def judge(
    observation: Observation, values: Values, noise: Array, inflation: Array, num_steps: int
) -> Judged:
    """With no steps, one is worked out and not taken, for the sake of its information."""
    observation = observation.about(values, observation.for_each(noise), inflation)

    def step(number: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        prior, own = observation.noise_prior, observation.for_each(noise := carry[0])
        scores = jax.grad(lambda own: observation.log_prob(values, own, inflation).sum())(own)
        weighted = observation.weights[:, None] * scores
        information = weighted.T @ scores + jnp.diag(prior.deviation**-2)
        change = jnp.linalg.solve(information, weighted.sum(0) + jax.grad(prior.log_density)(noise))
        change *= jnp.where(number < num_steps, 0.8 / jnp.maximum(jnp.abs(change).max(), 1), 0)
        return noise + change, information

    start = noise, jnp.outer(noise, noise)
    noise, information = jax.lax.fori_loop(0, jnp.maximum(num_steps, 1), step, start)
    quadratic = observation.linearise(values, observation.for_each(noise))
    return Judged(observation, noise, information, quadratic)


@partial(quick_jit, effort="loops")
@full_precision()
def refit(estimate: Estimate, equations: list[Equations], longest: float) -> tuple[Estimate, Array]:
    """The field and its prior for fixed equations, and the move in posterior deviations.

    No contrast moves further than `longest`, and a step that undoes the last is halved.
    """
    gram, moment, count = total(equations)

    def update(_: int, carry: tuple[Prior, Array, Array]) -> tuple[Prior, Array, Array]:
        prior = carry[0]
        posterior = Gaussian.of(gram, moment, prior.variances)
        return prior.update(posterior), posterior.mean, posterior.determined(prior.variances).sum()

    start = estimate.prior, estimate.contrasts, jnp.zeros(())
    prior, mean, spent = jax.lax.fori_loop(0, _PRIOR_STEPS, update, start)
    step = mean - estimate.contrasts
    square, overlap = jnp.stack([step, estimate.step]) @ (gram @ step)
    share = jnp.where(
        overlap < -square / 2, estimate.share / 2, jnp.minimum(1.5 * estimate.share, 1)
    )
    contrasts = estimate.contrasts + jnp.minimum(share, longest / jnp.abs(step).max()) * step
    inflation = jax.lax.rsqrt(jnp.maximum(1 - spent / (count + 1e-9), 1e-2))
    return Estimate(contrasts, prior, inflation, step, share), jnp.sqrt(square / spent)


def total(equations: list[Equations]) -> Equations:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *equations)
