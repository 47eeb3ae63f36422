"""A Gibbs sampler for the hierarchical model of `latent`.

A sweep draws β by exact HMC and moves (σ², Σ) by Metropolis steps, both with ξ integrated out,
and then draws ξ, σ² and Σ from their conjugate conditionals. Those three alone would crawl: ξ
has far more components than the equations inform.

The walls on β are the polytope, and either the shell ‖Bβ‖² ≥ (number of entries of Bβ) or the
equality that the mean energy is 1.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls
from gbe_jax.paper.additive import latent
from gbe_jax.paper.additive.latent import (
    Coefficients,
    Priors,
    Residuals,
    System,
    Variances,
    Vectors,
)
from gbe_jax.paper.additive.mode import Mode, whitening
from gbe_jax.paper.additive.ridges import follow_ridges
from gbe_jax.paper.additive.two_by_two import Symmetric

_REACH = 8.0  # standard deviations from the mode within which a wall reflects
_MOST_WALLS = 2048
_MOST_BOUNCES = 20_000


class AdditiveState(NamedTuple):
    """β in whitened coordinates, σ² and Σ. ξ is drawn afresh in each sweep."""

    position: Float[Array, "coefficient"]
    variances: Variances


class Target(NamedTuple):
    """All that the chains share. Build it with `create_target`.

    Attributes:
        system: the data.
        priors: the hyperparameters.
        mode: the posterior mode.
        frame: takes a position to β; see `whitening`.
        walls: the gauge and the nearer walls of the polytope, as functions of the position.
        proposal: a factor of the covariance of the unconstrained variances at the mode.
    """

    system: System
    priors: Priors
    mode: AdditiveState
    frame: Float[Array, "coefficient coefficient"]
    walls: Walls
    proposal: Float[Array, "variance variance"]

    def coefficients(self, position: Array) -> Coefficients:
        return (self.frame @ position).reshape(self.system.basis.shape[1], -1)


def create_target(
    system: System, priors: Priors, gauge: str, mode: Mode, most_walls: int = _MOST_WALLS
) -> Target:
    """Do once what every sweep would otherwise repeat."""
    frame = np.asarray(whitening(system, priors, mode.variances))
    position = np.linalg.solve(frame, np.ravel(mode.coefficients))
    basis = np.asarray(system.basis)
    directions = np.reshape(system.directions, (len(basis), -1))

    # A few random directions estimate the spread of every energy well enough to rank the walls.
    probes = frame @ np.random.default_rng(0).normal(size=(len(frame), 32))
    points = np.column_stack([np.ravel(mode.coefficients), probes]).reshape(basis.shape[1], -1)
    energies = np.einsum("pc,pck->kp", directions, (basis @ points).reshape(*directions.shape, -1))
    distances = energies[0] / energies[1:].std(axis=0)
    near = np.argsort(distances)[: min(most_walls, np.sum(distances < _REACH))]
    rows = (basis[near, :, None] * directions[near, None]).reshape(-1, len(frame))
    linear = (rows @ frame, 0.0) if len(near) else None

    if gauge == "shell":
        norm = np.kron(basis.T @ basis, np.eye(directions.shape[1]))
        shell = np.sum(frame * (norm @ frame), axis=0), 0.0, -float(directions.size)
        walls = Walls.create(linear, quadratic=[shell])
    else:
        mean_energy = (basis.T @ directions).reshape(1, -1) @ frame / len(basis)
        walls = Walls.create(linear, equality=(mean_energy, -1.0))
    walls = walls.tabulate(Metric(jnp.ones(len(frame))), bounces=gauge != "shell")
    start = AdditiveState(jnp.asarray(position), mode.variances)
    return Target(system, priors, start, jnp.asarray(frame), walls, _proposal(system, priors, mode))


def init(key: PRNGKeyArray, target: Target) -> AdditiveState:
    """A start twice as dispersed as the posterior, or as near to that as the polytope allows."""
    position_key, variance_key = jax.random.split(key)
    system, mode, walls = target.system, target.mode, target.walls
    step = 2 * walls.allow(jax.random.normal(position_key, mode.position.shape))
    energies, changes = (
        system.energies(system.field(target.coefficients(part))) for part in (mode.position, step)
    )
    position = mode.position + step / jnp.maximum(1, 1.1 * jnp.max(-changes / energies))
    for shell in walls.quadratic:
        # The posterior lies within about one part in (number of equations) of the shell.
        radius = jnp.sqrt(shell.matrix @ position**2 / -shell.constant)
        position *= (1 + 1 / system.observed.size) / radius
    jitter = 2 * target.proposal @ jax.random.normal(variance_key, target.proposal.shape[1:])
    return AdditiveState(position, Variances.constrain(mode.variances.unconstrain() + jitter))


def sweep(
    key: PRNGKeyArray, state: AdditiveState, target: Target
) -> tuple[AdditiveState, tuple[dict[str, Array], dict[str, Array]]]:
    """Update every block once. Reports the draw rescaled to a mean energy of 1, and statistics."""
    keys = jax.random.split(key, 5)
    system, priors = target.system, target.priors
    position, field, stats = draw_coefficients(keys[0], state, target)
    variances, acceptance = move_variances(
        keys[1], state.variances, system.residuals(field), target
    )
    vectors = latent.draw_latent(keys[2], system, field, variances)
    variances = Variances(
        latent.draw_noise_variance(keys[3], priors, system.residuals(vectors)),
        latent.draw_latent_covariance(keys[4], priors, vectors - field),
    )
    variables = rescale(target.coefficients(position), variances, system.energies(field).mean())
    state = AdditiveState(position, variances)
    stats |= {"lp": log_posterior(state, field, target), "variance_acceptance": acceptance}
    return state, (variables, stats)


def log_posterior(state: AdditiveState, field: Vectors, target: Target) -> Float[Array, ""]:
    """log p(β, σ², Σ | y) up to a constant, given `field` = Bβ within the walls.

    It is a density of the variances' unconstrained coordinates, on the gauge's own scale.
    """
    system, priors = target.system, target.priors
    free, residuals = state.variances.unconstrain(), system.residuals(field)
    standard = target.coefficients(state.position) / priors.coefficient_deviation
    return latent.variances_log_density(free, system, priors, residuals) - jnp.sum(standard**2) / 2


def rescale(coefficients: Coefficients, variances: Variances, scale: Array) -> dict[str, Array]:
    """The posterior variables of the field divided by `scale`."""
    return {
        "beta": coefficients.ravel() / scale,
        "noise_variance": variances.noise / scale**2,
        "latent_covariance": variances.latent / scale**2,
    }


def draw_coefficients(
    key: PRNGKeyArray, state: AdditiveState, target: Target
) -> tuple[Array, Vectors, dict[str, Array]]:
    """β | σ², Σ, y. Returns the position, its field Bβ and the kernel's statistics.

    Forming this conditional's precision P would take a pass over all pairs of coefficients for
    each equation. But in whitened coordinates P ⪯ I/κ with κ near 1, and given an auxiliary
    z ~ N((I/κ − P) w, I/κ − P), the position w is a truncated Gaussian of covariance κI.
    """
    residual_key, prior_key, kernel_key = jax.random.split(key, 3)
    system, deviation = target.system, target.priors.coefficient_deviation
    coefficients = target.coefficients(state.position)
    field = system.field(coefficients)

    weights = system.covariances(state.variances).inverse()
    reference = system.covariances(target.mode.variances)
    bound = (1 + 1e-5) * jnp.maximum(1, weights.largest_eigenvalue_with(reference).max())
    excess = Symmetric(*(bound * a - b for a, b in zip(reference.inverse(), weights, strict=True)))
    forces = excess.root().times(jax.random.normal(residual_key, system.observed.shape))
    forces -= weights.times(system.residuals(field))
    pull = (system.spread(forces).reshape(len(system.basis), -1).T @ system.basis).T
    pull += jnp.sqrt(bound - 1) / deviation * jax.random.normal(prior_key, coefficients.shape)
    pull -= coefficients / deviation**2

    mean = state.position + pull.ravel() @ target.frame / bound
    metric = Metric(jnp.ones_like(mean)).scaled(bound**-0.5)
    kernel = exact_hmc.build_kernel(_MOST_BOUNCES)
    (position,), info = kernel(
        kernel_key, exact_hmc.init(state.position), mean, metric, target.walls
    )

    # The trajectory ignored the far walls. It is reversible, so rejecting here leaves no bias.
    moved = system.field(target.coefficients(position))
    is_inside = system.energies(moved).min() >= 0
    stats = exact_hmc.sample_stats(info._replace(is_accepted=is_inside & info.is_accepted))
    kinetic = exact_hmc.kinetic_energy(kernel_key, state.position, metric, target.walls)
    stats["energy"] = kinetic - log_posterior(state, field, target)
    return jnp.where(is_inside, position, state.position), jnp.where(is_inside, moved, field), stats


def move_variances(
    key: PRNGKeyArray, variances: Variances, residuals: Residuals, target: Target
) -> tuple[Variances, Array]:
    """σ², Σ | β, y: a random walk, whose acceptance is returned too, and `follow_ridges`."""
    log_density = partial(
        latent.variances_log_density,
        system=target.system,
        priors=target.priors,
        residuals=residuals,
    )
    step_key, level_key, ridge_key = jax.random.split(key, 3)
    size = len(target.proposal)
    # With few groups the steps are cheap, and the density is further from Gaussian.
    count = int(np.clip(300_000 // len(residuals), 16, 80))
    steps = jax.random.normal(step_key, (count, size)) @ target.proposal.T
    levels = jax.random.exponential(level_key, (count,))

    def attempt(
        current: tuple[Array, Array], move: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (free, density), (step, level) = current, move
        proposed = log_density(free + step)
        accept = density - proposed < level
        return (free + jnp.where(accept, step, 0), jnp.where(accept, proposed, density)), accept

    free = variances.unconstrain()
    moves = steps * 2 / size**0.5, levels
    (free, _), accepted = jax.lax.scan(attempt, (free, log_density(free)), moves)
    walked = Variances.constrain(free)
    moved = follow_ridges(ridge_key, walked, target.system, target.priors, residuals, count // 2)
    return moved, accepted.mean()


@jax.jit
def _proposal(system: System, priors: Priors, mode: Mode) -> Array:
    residuals = system.residuals(system.field(mode.coefficients))
    hessian = jax.hessian(latent.variances_log_density)
    values, vectors = jnp.linalg.eigh(
        -hessian(mode.variances.unconstrain(), system, priors, residuals)
    )
    return vectors / jnp.sqrt(jnp.maximum(values, 1))[None]
