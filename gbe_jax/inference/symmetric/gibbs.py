"""Blocked Gibbs sampling of everything in `likelihood`. Each sweep factorises afresh.

Each junction's Student's t is a normal whose precision has a gamma-distributed weight. The blocks:

    locks | β, noise             by enumeration, with the weights integrated out
    noise | β, locks             random-walk Metropolis, likewise
    weights | all else           gamma
    local scales | β, τ          inverse gamma
    β | all else                 exact HMC
    τ, β | white β, all else     leapfrog HMC

The last moves β with its conditional mean and factor. So τ mixes as if β were integrated out, which
matters because most coefficients are known only through τ.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from gbe_jax._precision import full_precision
from gbe_jax.inference.prior import Gaussian, Prior, covariance_factor
from gbe_jax.inference.symmetric import noise as noise_model
from gbe_jax.inference.symmetric.batch import Forces
from gbe_jax.inference.symmetric.constraints import Region
from gbe_jax.inference.symmetric.equations import uncentre, weighted_gram
from gbe_jax.inference.symmetric.estimation import Estimate
from gbe_jax.inference.symmetric.likelihood import LOCK_STATES, Likelihood
from gbe_jax.inference.symmetric.pinned import step_inside
from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls

_NOISE_STEPS, _LEAPFROGS = 16, 2
_LEAPFROG_STEP = 0.6  # in posterior deviations

_kernel = exact_hmc.build_kernel()


class Posterior(NamedTuple):
    """What the chains share. The estimate only starts them and shapes their proposals.

    Attributes:
        walls, anchor: on the contrasts, and a point inside them.
        tilt: the gradient of the likelihood's tilt by the contrasts.
        steps, noise_steps: factors of the proposals for the log level scales and for the noise.
    """

    likelihood: Likelihood
    estimate: Estimate
    walls: Walls
    anchor: Float[Array, "contrast"]
    factor: Float[Array, "contrast contrast"]
    tilt: Float[Array, "contrast"]
    steps: Float[Array, "level level"]
    noise_steps: Float[Array, "parameter parameter"]

    @classmethod
    def of(
        cls, likelihood: Likelihood, estimate: Estimate, posterior: Gaussian, region: Region
    ) -> Self:
        return _assemble(likelihood, estimate, posterior, region)

    def coefficients(self, contrasts: Float[Array, "contrast"]) -> Float[Array, "coefficient"]:
        return (
            uncentre(jnp.append(1.0, contrasts), self.estimate.centring) + self.estimate.correction
        )

    def log_density(self, state: "State", forces: Forces) -> Float[Array, ""]:
        """Up to a constant, with the locks, the weights and the local scales integrated out."""
        terms = jax.nn.logsumexp(self.likelihood.by_lock_state(forces, state.parameters), axis=0)
        return (
            jnp.sum(terms + self.likelihood.tilt(forces))
            + self.estimate.prior.log_density(state.contrasts, state.log_scales)
            + noise_model.log_prior(state.parameters)
        )


class State(NamedTuple):
    contrasts: Float[Array, "contrast"]
    log_scales: Float[Array, "level"]
    parameters: Float[Array, "parameter"]


class Latent(NamedTuple):
    """What each sweep draws afresh."""

    locks: Float[Array, "junction 3"]
    weights: Float[Array, "junction"]
    local_scales: Float[Array, "contrast"]


def init(rng_key: PRNGKeyArray, posterior: Posterior) -> State:
    """A start more dispersed than the posterior, or as nearly so as the walls allow."""
    estimate = posterior.estimate
    factors = posterior.factor, posterior.steps, posterior.noise_steps
    steps = [
        1.5 * a @ z
        for a, z in zip(factors, _normals(rng_key, *(a.shape[:1] for a in factors)), strict=True)
    ]
    return State(
        step_inside(posterior.walls, posterior.anchor, steps[0]),
        estimate.prior.log_scales + steps[1],
        estimate.parameters + steps[2],
    )


def sweep(
    rng_key: PRNGKeyArray, state: State, posterior: Posterior
) -> tuple[State, tuple[tuple[Array, Array, Array], dict[str, Array], Latent]]:
    """Gives β, the log level scales and the noise parameters; its statistics; and the rest.

    The draw is the state that the sweep began with, whose density it has to compute anyway.
    """
    likelihood, prior, (contrasts, log_scales, parameters) = (
        posterior.likelihood,
        posterior.estimate.prior,
        state,
    )
    lock_key, noise_key, weight_key, local_key, field_key, scale_key = jax.random.split(rng_key, 6)
    coefficients = posterior.coefficients(contrasts)
    forces = likelihood.forces(coefficients)
    lp = posterior.log_density(state, forces)

    chosen = jax.random.categorical(lock_key, likelihood.by_lock_state(forces, parameters), axis=0)
    batch = likelihood.batch._replace(locks=jnp.asarray(LOCK_STATES)[chosen])
    residuals, noise = batch.residuals(forces), likelihood.noise
    parameters = _update_noise(noise_key, parameters, residuals, posterior)
    shapes, rates = noise.weight_posterior(parameters, residuals)
    weights = jax.random.gamma(weight_key, shapes, dtype=rates.dtype) / rates
    local_scales = prior.draw_local_scales(local_key, contrasts, log_scales)

    gram = weighted_gram(batch, noise, parameters, weights, posterior.estimate.centring)

    def given(log_scales: Array) -> Conditional:
        equations = gram[1:, 1:], posterior.tilt - gram[0, 1:]
        return Conditional.of(prior, *equations, log_scales, local_scales)

    current = given(log_scales)
    metric = Metric.from_covariance_factor(current.gaussian.factor)
    energy = exact_hmc.kinetic_energy(field_key, contrasts, metric, posterior.walls) - lp
    (contrasts,), info = _kernel(
        field_key, exact_hmc.State(contrasts), current.gaussian.mean, metric, posterior.walls
    )

    def leapfrog(
        _: int, carry: tuple[Array, Array, Conditional]
    ) -> tuple[Array, Array, Conditional]:
        position, momentum, at = carry
        momentum += at.gradient @ steps / 2
        at = given(position := position + steps @ momentum)
        return position, momentum + at.gradient @ steps / 2, at

    momentum, test, jitter = _normals(scale_key, log_scales.shape, (2,), ())
    steps = _LEAPFROG_STEP * jnp.exp(jitter / 4) * posterior.steps
    start = log_scales, momentum, current
    moved_scales, back, proposed = jax.lax.fori_loop(0, _LEAPFROGS, leapfrog, start)
    away = contrasts - current.gaussian.mean
    white = (gram[1:, 1:] @ away + away / current.variances) @ current.gaussian.factor
    moved = proposed.gaussian.mean + proposed.gaussian.factor @ white
    gain = proposed.log_evidence - current.log_evidence + (momentum @ momentum - back @ back) / 2
    is_inside = posterior.walls.clearance(posterior.walls.read(moved)) > 0
    is_accepted = (gain > _log_uniform(test)) & is_inside
    contrasts, log_scales = _choose(is_accepted, (moved, moved_scales), (contrasts, log_scales))

    stats = exact_hmc.sample_stats(info) | {
        "lp": lp,
        "energy": energy,
        "scales_accepted": is_accepted,
    }
    draw = (coefficients, *state[1:]), stats, Latent(batch.locks, weights, local_scales)
    return State(contrasts, log_scales, parameters), draw


class Conditional(NamedTuple):
    """The contrasts given all else, and the log density of log τ with them integrated out."""

    gaussian: Gaussian
    variances: Float[Array, "contrast"]
    log_evidence: Float[Array, ""]
    gradient: Float[Array, "level"]

    @classmethod
    def of(
        cls, prior: Prior, gram: Array, moment: Array, log_scales: Array, local_scales: Array
    ) -> Self:
        variances = jnp.exp(2 * log_scales[prior.levels]) * local_scales
        gaussian = Gaussian.of(gram, moment, variances)
        volume = jnp.sum(jnp.log(jnp.diag(gaussian.factor) ** 2 / variances))
        own, slope = jax.value_and_grad(prior.scales_log_density)(log_scales)
        excess = gaussian.mean**2 / variances - gaussian.determined(variances)
        return cls(
            gaussian,
            variances,
            own + (volume + moment @ gaussian.mean) / 2,
            slope + prior.by_level(excess),
        )


def _update_noise(
    rng_key: PRNGKeyArray, parameters: Array, residuals: Array, posterior: Posterior
) -> Array:
    def log_density(parameters: Array) -> Array:
        return posterior.likelihood.noise.log_posterior(parameters, residuals)

    def step(carry: tuple[Array, Array], randoms: tuple[Array, ...]) -> tuple[PyTree, None]:
        moved = carry[0] + 2.4 / len(parameters) ** 0.5 * posterior.noise_steps @ randoms[0]
        density = log_density(moved)
        return _choose(density - carry[1] > _log_uniform(randoms[1]), (moved, density), carry), None

    randoms = _normals(rng_key, (_NOISE_STEPS, len(parameters)), (_NOISE_STEPS, 2))
    return jax.lax.scan(step, (parameters, log_density(parameters)), tuple(randoms))[0][0]


@jax.jit
@full_precision()
def _assemble(
    likelihood: Likelihood, estimate: Estimate, posterior: Gaussian, region: Region
) -> Posterior:
    centring, rows = estimate.centring, region.rows
    normals = (rows - jnp.outer(rows[:, 0], centring))[:, 1:]
    forces = likelihood.batch.forces(centring)
    (pulls,) = jax.linear_transpose(likelihood.batch.energies, forces)(likelihood.tilts)
    (tilt,) = likelihood.batch.pull_back(jax.tree.map(lambda part: part[None], pulls))
    return Posterior(
        likelihood=likelihood,
        estimate=estimate,
        walls=Walls(linear=(normals, rows[:, 0] + rows @ estimate.correction)),
        anchor=posterior.mean + posterior.factor @ region.anchor,
        factor=posterior.factor,
        tilt=(tilt - tilt[0] * centring)[1:],
        steps=covariance_factor(estimate.prior.information(posterior)),
        noise_steps=covariance_factor(estimate.information),
    )


def _normals(rng_key: PRNGKeyArray, *shapes: tuple[int, ...]) -> list[Array]:
    """From one call to the generator, since each is slow to compile."""
    sizes = np.cumsum([math.prod(shape) for shape in shapes])
    parts = jnp.split(jax.random.normal(rng_key, (sizes[-1],)), sizes[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _log_uniform(normals: Float[Array, "2"]) -> Float[Array, ""]:
    """Half the square of two normals is exponential."""
    return -normals @ normals / 2


def _choose(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
