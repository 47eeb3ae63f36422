"""The default sampler, which pins the weights, the locks and the local scales.

Those stay at their converged estimates; `gibbs` samples them. The rest is one truncated Gaussian in
white coordinates: β, and Laplace's approximation for the log level scales and the noise parameters.
β's mean follows the scales to first order. So every sweep of every chain shares one factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.inference.prior import Gaussian, covariance_factor
from gbe_jax.inference.symmetric.constraints import Region
from gbe_jax.inference.symmetric.equations import Equations, uncentre
from gbe_jax.inference.symmetric.estimation import Estimate
from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Quadratic, Walls

_MEAN_ENERGY_VARIANCE = 100.0  # the prior's, under the shell gauge

_kernel = exact_hmc.build_kernel()


class Affine(NamedTuple):
    """x = origin + factor·z."""

    origin: Float[Array, "size"]
    factor: Float[Array, "size white"]


class Posterior(NamedTuple):
    """z ~ N(0, I) inside the walls. It holds β's own part, the scales', and the noise's.

    Attributes:
        anchor: a z strictly inside the walls, near the mode.
    """

    coefficients: Affine
    log_scales: Affine
    parameters: Affine
    walls: Walls
    anchor: Float[Array, "dimension"]

    @classmethod
    def of(
        cls, estimate: Estimate, posterior: Gaussian, coefficients: Affine, region: Region
    ) -> "Posterior":
        """With the mean energy fixed."""
        return _assemble(estimate, posterior, coefficients, region, ())

    @classmethod
    def outside_shell(
        cls,
        estimate: Estimate,
        posterior: Gaussian,
        equations: Equations,
        mode: Float[Array, "coefficient"],
        region: Region,
        sample: Float[Array, "boundary coefficient"],
    ) -> "Posterior":
        """With the mean square energy at the sampled boundaries no less than the mode's."""
        coefficients, anchor, shell = _shell(estimate, equations, mode, sample)
        return _assemble(
            estimate, posterior, coefficients, region._replace(anchor=anchor), (shell,)
        )


def init(rng_key: PRNGKeyArray, posterior: Posterior) -> exact_hmc.State:
    """A start twice as dispersed as the posterior, or as nearly so as the walls allow."""
    white = jax.random.normal(rng_key, posterior.anchor.shape, posterior.anchor.dtype)
    return exact_hmc.State(step_inside(posterior.walls, posterior.anchor, 2 * white))


def sweep(
    rng_key: PRNGKeyArray, state: exact_hmc.State, posterior: Posterior
) -> tuple[exact_hmc.State, tuple[tuple[Array, ...], dict[str, Array]]]:
    """One trajectory. Gives β, the log level scales and the noise parameters; and statistics."""
    start, walls = state.position, posterior.walls
    metric = Metric.from_covariance_factor(jnp.ones_like(start))
    state, info = _kernel(rng_key, state, jnp.zeros_like(start), metric, walls)
    energy = exact_hmc.kinetic_energy(rng_key, start, metric, walls) + start @ start / 2
    z, split = state.position, posterior.coefficients.factor.shape[1]
    whites = z[:split], z[split - len(posterior.log_scales.origin) : split], z[split:]
    draw = tuple(
        origin + factor @ white
        for (origin, factor), white in zip(posterior[:3], whites, strict=True)
    )
    return state, (draw, exact_hmc.sample_stats(info) | {"lp": -z @ z / 2, "energy": energy})


def step_inside(walls: Walls, anchor: Array, step: Array) -> Array:
    """From a point inside the walls, the longest of a step's halvings that stays inside."""
    lengths = jnp.append(0.5 ** jnp.arange(12, dtype=step.dtype), 0.0)
    candidates = anchor[None] + jnp.outer(lengths, step)
    is_inside = jax.vmap(lambda point: walls.clearance(walls.read(point)) > 0)(candidates)
    return candidates[jnp.argmax(is_inside | (lengths == 0))]


@quick_jit
@full_precision()
def _assemble(
    estimate: Estimate,
    posterior: Gaussian,
    coefficients: Affine,
    region: Region,
    shells: tuple[Quadratic, ...],
) -> Posterior:
    prior = estimate.prior
    log_scales = Affine(prior.log_scales, covariance_factor(prior.information(posterior)))
    parameters = Affine(estimate.parameters, covariance_factor(estimate.information))
    response = jnp.pad(prior.response(posterior) @ log_scales.factor, ((1, 0), (0, 0)))
    factor = jnp.hstack([coefficients.factor, uncentre(response, estimate.centring)])
    num_noise = len(estimate.parameters)
    more = 0, len(prior.log_scales) + num_noise
    walls = Walls(
        linear=(
            jnp.pad(region.rows @ factor, ((0, 0), (0, num_noise))),
            region.rows @ coefficients.origin,
        ),
        quadratic=tuple(Quadratic(jnp.pad(a, more), jnp.pad(b, more), c) for a, b, c in shells),
    )
    anchor = jnp.pad(region.anchor, more)
    return Posterior(coefficients._replace(factor=factor), log_scales, parameters, walls, anchor)


@quick_jit
@full_precision()
def _shell(
    estimate: Estimate, equations: Equations, mode: Array, sample: Array
) -> tuple[Affine, Array, Quadratic]:
    """In the basis that diagonalises both the precision and the shell, a bounce costs no matrix."""
    centring = estimate.centring
    variances = jnp.append(_MEAN_ENERGY_VARIANCE, estimate.prior.variances)
    lower = jnp.linalg.cholesky(equations.gram + jnp.diag(1 / variances))
    sample = sample.astype(lower.dtype)
    whitened = solve_triangular(lower, (sample - jnp.outer(sample[:, 0], centring)).T, lower=True)
    curvatures, turns = jnp.linalg.eigh(whitened @ whitened.T)
    axes = solve_triangular(lower.T, turns)
    factor = uncentre(axes, centring)
    origin = factor @ ((equations.moment + equations.tilts[0]) @ axes) + estimate.correction
    anchor = uncentre((1 + 1e-6) * mode - origin, -centring) @ lower @ turns
    energies, least = sample @ origin, sample @ mode
    shell = Quadratic(
        curvatures, 2 * energies @ sample @ factor, energies @ energies - least @ least
    )
    return Affine(origin, factor), anchor, shell
