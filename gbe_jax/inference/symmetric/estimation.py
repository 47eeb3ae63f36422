"""Find the field, the noise and the prior that agree with each other and with the junctions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.inference.symmetric import noise as noise_model
from gbe_jax.inference.symmetric.batch import Batch, Forces
from gbe_jax.inference.symmetric.equations import (
    Equations,
    Tilts,
    robust_weights,
    uncentre,
    weighted_gram,
)
from gbe_jax.inference.symmetric.noise import Noise, Scales

TOLERANCE = 0.2
"""The iteration ends when a round moves the field by less than this, in posterior deviations."""

MOST_ROUNDS = 30
_PRIOR_STEPS, _NOISE_STEPS = 2, 4


class Estimate(NamedTuple):
    """The state of the iteration: an empirical-Bayes estimate, once that has converged.

    Attributes:
        centred, centring: the coefficients as `equations` has them, and the means of the basis.
        parameters, information: those of the noise, and their precision.
        inflation: residuals are smaller than errors by this factor, since the fit has seen them.
        correction: Δ, which `coefficients` lack; zero until the iteration is over.
    """

    centred: Float[Array, "coefficient"]
    centring: Float[Array, "coefficient"]
    prior: Prior
    scales: Scales
    parameters: Float[Array, "parameter"]
    information: Float[Array, "parameter parameter"]
    inflation: Float[Array, ""]
    correction: Float[Array, "coefficient"]

    @property
    def coefficients(self) -> Float[Array, "coefficient"]:
        return uncentre(self.centred, self.centring)

    @property
    def gauge(self) -> Float[Array, "coefficient"]:
        """Takes the field's own coefficients to the mean that is fixed at 1."""
        return jnp.asarray(self.centring).at[0].set(1)


class Weighing(NamedTuple):
    """What an estimate makes of each junction.

    Attributes:
        errors: the residuals, inflated.
        robust, trust: as `robust_weights` gives them.
    """

    forces: Forces
    errors: Float[Array, "junction 2"]
    noise: Noise
    robust: Float[Array, "junction"]
    trust: Float[Array, ""]
    tilts: Tilts


def converge(batch: Batch, prior: Prior) -> tuple[Estimate, list[float], Array]:
    """From a constant energy, alternate between the noise, the weights and the field's prior.

    Also gives how far each round moved the field, and the last Gram matrix, which is the dearest
    step and hardly changes any more.
    """
    estimate, moves = _start(batch, prior), list[float]()
    while is_moving(moves):
        forces = _forces(batch, estimate)
        estimate = _fit_noise(batch, forces, estimate)
        weighing = _weigh(batch, estimate, forces)
        gram = _gram(batch, estimate, weighing)
        estimate, move = refit(estimate, _equations(batch, estimate, weighing, gram))
        moves.append(float(move))
    return estimate, moves, gram


def is_moving(moves: list[float]) -> bool:
    """Whether an iteration that has made these moves needs another round."""
    return len(moves) < MOST_ROUNDS and (len(moves) < 2 or moves[-1] > TOLERANCE)


def weigh(batch: Batch, estimate: Estimate) -> Weighing:
    return _weigh(batch, estimate, _forces(batch, estimate))


def normal_equations(
    batch: Batch, estimate: Estimate, weighing: Weighing, gram: Array | None = None
) -> Equations:
    gram = _gram(batch, estimate, weighing) if gram is None else gram
    return _equations(batch, estimate, weighing, gram)


@partial(quick_jit, level=1)
def _gram(batch: Batch, estimate: Estimate, weighing: Weighing) -> Array:
    weights = weighing.trust * weighing.robust * batch.weights
    return weighted_gram(batch, weighing.noise, estimate.parameters, weights, estimate.centring)


@quick_jit
def _equations(batch: Batch, estimate: Estimate, weighing: Weighing, gram: Array) -> Equations:
    forces, errors, noise, robust, trust, tilts = weighing
    weights = trust * robust * batch.weights
    pulls = noise.scale_matrix(estimate.parameters).inverse().times(errors / estimate.inflation)
    tilts = jax.tree.map(lambda part: trust * part, tilts)
    count = batch.weights @ noise.equations
    return Equations.of(
        batch,
        gram,
        estimate.centred,
        estimate.centring,
        forces,
        weights[:, None] * pulls,
        tilts,
        count,
    )


@quick_jit
def refit(estimate: Estimate, equations: Equations) -> tuple[Estimate, Array]:
    """The field and its prior for fixed weights, and the move in posterior deviations."""
    gram, moment = equations.for_contrasts()

    def step(_: int, carry: tuple[Prior, Array, Array]) -> tuple[Prior, Array, Array]:
        prior = carry[0]
        posterior = Gaussian.of(gram, moment, prior.variances)
        return prior.update(posterior), posterior.mean, posterior.determined(prior.variances).sum()

    start = estimate.prior, estimate.centred[1:], jnp.zeros(())
    prior, mean, spent = jax.lax.fori_loop(0, _PRIOR_STEPS, step, start)
    change = mean - estimate.centred[1:]
    moved = estimate._replace(
        centred=estimate.centred.at[1:].set(mean),
        prior=prior,
        inflation=jax.lax.rsqrt(jnp.maximum(1 - spent / (equations.num_equations + 1e-9), 1e-2)),
    )
    return moved, jnp.sqrt(change @ gram @ change / spent)


@quick_jit
def _start(batch: Batch, prior: Prior) -> Estimate:
    # The gauge leaves out what no equation sees, which could take up the mean and shrink the rest.
    equations = batch.weights * noise_model.num_equations(batch.locks)
    seen = (equations[:, None] * (1 - batch.locks) + 1e-6)[None]
    (total,) = batch.pull_back(Forces(seen, 0 * seen, 0 * seen, 0 * seen))
    parameters, one = jnp.asarray(noise_model.PRIOR_MEAN), jnp.ones((), total.dtype)
    return Estimate(
        centred=jnp.zeros_like(total).at[0].set(1),
        centring=(total / total[0]).at[0].set(0),
        prior=prior,
        scales=Scales(one, one, one, one),
        parameters=parameters,
        information=jnp.eye(len(parameters)),
        inflation=one,
        correction=jnp.zeros_like(total),
    )


@quick_jit
def _forces(batch: Batch, estimate: Estimate) -> Forces:
    return batch.forces(estimate.coefficients)


@quick_jit
def _fit_noise(batch: Batch, forces: Forces, estimate: Estimate) -> Estimate:
    """A few steps of scoring, with the scores' outer product for the information."""
    errors = estimate.inflation * batch.residuals(forces)
    scales = Scales.of(batch, forces, errors)
    noise, prior_precision = Noise.of(batch, forces, scales), noise_model.PRIOR_DEVIATION**-2

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        parameters = carry[0]
        # With parameters of its own for each junction, one gradient gives all the scores.
        own = jnp.broadcast_to(parameters[:, None], (len(parameters), len(errors)))
        scores = jax.grad(lambda own: noise.log_likelihoods(own, errors).sum())(own)
        information = (scores / noise.weights[None]) @ scores.T + jnp.diag(prior_precision)
        slope = scores.sum(axis=1) + jax.grad(noise_model.log_prior)(parameters)
        change = jnp.linalg.solve(information, slope)
        return parameters + 0.8 * change / jnp.maximum(jnp.abs(change).max(), 1), information

    start = estimate.parameters, estimate.information
    parameters, information = jax.lax.fori_loop(0, _NOISE_STEPS, step, start)
    return estimate._replace(scales=scales, parameters=parameters, information=information)


@quick_jit
def _weigh(batch: Batch, estimate: Estimate, forces: Forces) -> Weighing:
    errors = estimate.inflation * batch.residuals(forces)
    noise = Noise.of(batch, forces, estimate.scales)
    robust, trust = robust_weights(noise, estimate.parameters, errors)
    tilts = Tilts.of(batch, forces, noise, estimate.parameters, errors, robust)
    return Weighing(forces, errors, noise, robust, trust, tilts)
