"""What the chains share, for each sampler and gauge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.errors import InputError
from gbe_jax.inference import full_gibbs, gibbs
from gbe_jax.inference.learning import Learned, Solution
from gbe_jax.inference.marginals import Marginal
from gbe_jax.inference.model import Gauge
from gbe_jax.inference.prior import Prior
from gbe_jax.inference.walls import Region
from gbe_jax.mcmc.walls import Quadratic, Walls

_FEWEST_EQUATIONS = 100  # that hold the scale under the shell gauge, so that it stays near 1


class Affine(NamedTuple):
    """β = origin + factor·position."""

    origin: Float[Array, "coefficient"]
    factor: Float[Array, "coefficient position"]


def default_target(learned: Learned, region: Region) -> tuple[gibbs.Target, Affine]:
    prior, solution = learned.estimate.prior, learned.solution
    response, walls = _on_white(prior, solution, region)
    target = gibbs.Target(_marginal(learned), response, walls, region.anchor)
    return target, Affine(solution.origin, solution.factor)


def shell_target(
    learned: Learned, region: Region, sample: Float[np.ndarray, "boundary coefficient"]
) -> tuple[gibbs.Target, Affine]:
    """With the mean square energy at the sampled boundaries no less than the mode's."""
    target, affine = default_target(learned, region)
    return _outside_shell(target, affine, region, sample, learned.equations.num_equations)


def full_target(learned: Learned, region: Region) -> tuple[full_gibbs.Target, Affine]:
    if not learned.parts:
        raise InputError(
            "these junctions are too many for full Gibbs sampling, which holds the basis at all of "
            "them. So many pin what it would sample: leave it out."
        )
    likelihoods = {batch.group: each for batch, each in learned.likelihoods()}
    walls, anchor, affine = _on_contrasts(learned.solution, learned.gauge, region)
    parts = learned.estimate.prior, _marginal(learned), learned.gauge, learned.solution.contrasts
    return full_gibbs.Target(likelihoods, *parts, walls, anchor), affine


def _marginal(learned: Learned) -> Marginal:
    sizes = tuple(level.size for level in learned.model.field.levels[1:])
    scales = Marginal.of_scales(learned.estimate.prior, learned.solution.contrasts, sizes)
    return Marginal.join([scales, *(group.marginal for group in learned.groups.values())])


@quick_jit
@full_precision()
def _on_white(prior: Prior, solution: Solution, region: Region) -> tuple[Array, Walls]:
    walls = Walls((region.rows @ solution.factor, region.rows @ solution.origin))
    return prior.response(solution.contrasts), walls


@quick_jit
@full_precision()
def _on_contrasts(solution: Solution, gauge: Gauge, region: Region) -> tuple[Walls, Array, Affine]:
    mean, factor = solution.contrasts
    origin = gauge.coefficients(0 * mean)
    walls = Walls((gauge.slopes(region.rows), region.rows @ origin))
    return walls, mean + factor @ region.anchor, Affine(origin, gauge.change(jnp.eye(len(mean))))


@quick_jit
@full_precision()
def _outside_shell(
    target: gibbs.Target, affine: Affine, region: Region, sample: Array, num_equations: Array
) -> tuple[gibbs.Target, Affine]:
    """The scale of β becomes one more coordinate, to which each equation adds a unit of precision.

    In the axes that diagonalise the shell, a bounce costs no matrix.
    """
    origin, mode = affine.origin, affine.origin + affine.factor @ target.anchor
    factor = jnp.column_stack([affine.factor, mode / jnp.sqrt(num_equations + _FEWEST_EQUATIONS)])
    curvatures, axes = jnp.linalg.eigh((sample @ factor).T @ (sample @ factor))
    factor, energies, least = factor @ axes, sample @ origin, sample @ mode
    gap = energies @ energies - least @ least
    shell = Quadratic(curvatures, 2 * energies @ sample @ factor, gap)
    walls = Walls((region.rows @ factor, region.rows @ origin), (shell,))
    response, anchor = axes[:-1].T @ target.response, jnp.append(target.anchor, 0.1) @ axes
    return target._replace(response=response, walls=walls, anchor=anchor), Affine(origin, factor)
