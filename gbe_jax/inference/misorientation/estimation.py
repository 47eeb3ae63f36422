"""A normal approximation to the posterior, which gives the mode and steers the sampler.

It is the variational one: each junction's log likelihood is replaced by the quadratic with its mean
slope and curvature over the posterior of its site: its three energies, and the maps' rounding.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._precision import full_precision
from gbe_jax.fields.misorientation import CONE_LEVELS, LEVELS, MisorientationField
from gbe_jax.inference.misorientation.building import Ingredients
from gbe_jax.inference.misorientation.likelihood import AngleLikelihood, AngleNoise
from gbe_jax.inference.prior import Gaussian, Prior

# The prior median of each level's τ, in units of a general boundary's energy.
_BUMP_SCALE, _CONE_SCALE, _LOW_ANGLE_SCALE = 0.01, 0.04, 0.15
_TWIN_ENERGY, _TWIN_SPREAD = 0.5, 0.5  # the mean and standard deviation of a twin's prior

_MOST_STEPS, _TOLERANCE = 40, 2e-3
_LONGEST_STEP = 0.2  # of any energy
_WIDEST_PROBE = 0.1  # in energy; the likelihood is far from quadratic beyond this
_FIRST_NOISE = np.array([1.0, 1, 0, 0, 0])  # wide, so that no junction starts as an outlier
_PROBES = 2 * np.concatenate([np.eye(4), -np.eye(4)])


class AngleModel(NamedTuple):
    """The junctions' energies are γ = offsets + design·x, and x has a prior with mean 0.

    The angles cannot tell the scale. So x leaves out the constant, which is set to hold the mean
    energy of the boundaries other than twins at 1. The twins' energies come next to last
    in x. Last is the rounding that is left, the one part of the noise that trades against energies.

    Attributes:
        origin, centring: β is `origin` plus x, with −centring·x for the constant.
        weights: of each junction's log likelihood.
    """

    offsets: Float[Array, "junction 3"]
    design: Float[Array, "junction*3 contrast"]
    origin: Float[Array, "coefficient"]
    centring: Float[Array, "contrast"]
    likelihood: AngleLikelihood
    weights: Float[Array, "junction"]

    @classmethod
    def of(cls, ingredients: Ingredients) -> Self:
        field, _, values, likelihood, weights = ingredients
        is_twin = field.levels == LEVELS.index("twins")
        totals = values.sum(axis=0)
        centring = np.where(is_twin, 0, totals / totals[0])[1:]
        origin = np.append(1.0, _TWIN_ENERGY * is_twin[1:])
        design = values[:, 1:] - values[:, :1] * centring
        parts = (values @ origin).reshape(-1, 3), design, origin, centring, likelihood, weights
        return cls(*jax.device_put(parts))

    @full_precision()
    def sites(self, position: Float[Array, "x"]) -> Float[Array, "junction 4"]:
        energies = self.offsets + (self.design @ position[:-1]).reshape(-1, 3)
        return jnp.pad(energies, ((0, 0), (0, 1)), constant_values=position[-1])

    @full_precision()
    def coefficients(self, position: Float[Array, "x"]) -> Float[Array, "coefficient"]:
        return self.origin + jnp.append(-self.centring @ position[:-1], position[:-1])

    def log_likelihoods(
        self, sites: Array, noise: Float[Array, "noise ..."]
    ) -> Float[Array, "junction"]:
        """Unweighted. `noise` is the rest of the whitened noise."""
        return self.likelihood(sites[:, :3], AngleNoise.from_white(*noise, sites[:, 3]))


def field_prior(field: MisorientationField) -> Prior:
    """The prior of all contrasts but the twins' energies, at its medians."""
    present, levels = np.unique(field.levels[1 : -len(field.twin_names) or None], False, True)
    scales = dict.fromkeys((*CONE_LEVELS, "ridges"), _CONE_SCALE) | {"low angles": _LOW_ANGLE_SCALE}
    medians = np.log([scales.get(LEVELS[place], _BUMP_SCALE) for place in present])
    return Prior(*jax.device_put((levels, medians, medians, np.exp(2 * medians)[levels])))


def all_variances(variances: Array, size: int) -> Float[Array, "x"]:
    """The prior variances of x, from those of `field_prior`."""
    twins = jnp.full(size - len(variances) - 1, _TWIN_SPREAD**2, variances.dtype)
    return jnp.concatenate([variances, twins, jnp.ones(1, variances.dtype)])


class Approximation(NamedTuple):
    """The approximation, in which the log likelihood is −xᵀ gram x / 2 + momentᵀx.

    Attributes:
        noise, noise_precision: of the whitened noise.
        covariances, slopes, curvatures: of each junction's site, and of its unweighted log
            likelihood in it.
        change: how far the last step found the energies and the noise from their goal.
    """

    posterior: Gaussian
    prior: Prior
    gram: Float[Array, "x x"]
    moment: Float[Array, "x"]
    noise: Float[Array, "noise"]
    noise_precision: Float[Array, "noise noise"]
    covariances: Float[Array, "junction 4 4"]
    slopes: Float[Array, "junction 4"]
    curvatures: Float[Array, "junction 4 4"]
    change: Float[Array, ""]


def estimate(model: AngleModel, prior: Prior, start: Approximation | None = None) -> Approximation:
    """Iterate from a constant energy, or from `start`, until the energies stand still."""
    count, size = len(model.weights), len(model.centring) + 1
    square, blocks = np.zeros((size, size)), np.zeros((count, 4, 4))
    mean, gram, *rest = jax.device_put(
        (
            square[0],
            square,
            _FIRST_NOISE,
            np.diag(_FIRST_NOISE),
            blocks,
            blocks[:, 0],
            blocks,
            np.ones(()),
        )
    )
    state = start or Approximation(Gaussian(mean, gram), prior, gram, mean, *rest)
    for number in range(_MOST_STEPS):
        state = _step(model, state)
        if number > 5 and state.change < _TOLERANCE:
            break
    return state


@jax.jit
@full_precision()
def _step(model: AngleModel, state: Approximation) -> Approximation:
    mean, design = state.posterior.mean, model.design.reshape(len(model.weights), 3, -1)
    design = jnp.pad(design, ((0, 0), (0, 1), (0, 1))).at[:, 3, -1].set(1)
    sites, roots = model.sites(mean), design @ state.posterior.factor
    covariances = roots @ roots.mT
    variances, axes = jnp.linalg.eigh(covariances)
    spreads = jnp.clip(jnp.sqrt(jnp.abs(variances)), 1e-3, _WIDEST_PROBE)[:, None]
    probes = jnp.einsum("pa,jka->pjk", _PROBES, axes * spreads) + sites[None]

    # With a copy of the noise for each junction, one gradient gives each junction's own scores.
    copies = jnp.broadcast_to(state.noise[:, None], (len(state.noise), len(sites)))
    score = jax.grad(lambda *at: model.log_likelihoods(*at).sum(), argnums=(0, 1))
    scores, noise_scores = jax.lax.map(lambda probe: score(probe, copies), probes)
    # Stein's identity gives the mean curvature from the slopes at the probes.
    slopes = scores.mean(axis=0)
    curvatures = -jnp.einsum("pjk,pa,jla->jkl", scores, _PROBES / len(_PROBES), axes / spreads)
    curvatures = (curvatures + curvatures.mT) / 2
    weighted = (model.weights[:, None, None] * curvatures) @ design
    gram = _definite(jnp.tensordot(design, weighted, ((0, 1), (0, 1))))
    moment = gram @ mean + jnp.tensordot(model.weights[:, None] * slopes, design)

    posterior = Gaussian.of(gram, moment, all_variances(state.prior.variances, len(mean)))
    own = len(state.prior.variances)
    prior = state.prior.update(Gaussian(posterior.mean[:own], posterior.factor[:own]))
    change = jnp.abs(model.sites(posterior.mean) - sites).max()
    mean += jnp.minimum(0.7, _LONGEST_STEP / change) * (posterior.mean - mean)

    noise_scores = noise_scores.mean(axis=0)
    precision = (model.weights[None] * noise_scores) @ noise_scores.T + jnp.eye(len(state.noise))
    move = jnp.linalg.solve(precision, noise_scores @ model.weights - state.noise)
    noise = state.noise + 0.7 * move / jnp.maximum(1, jnp.abs(move).max())
    change = jnp.maximum(change, jnp.abs(move).max() / 20)
    return Approximation(
        posterior=posterior._replace(mean=mean),
        prior=prior,
        gram=gram,
        moment=moment,
        noise=noise,
        noise_precision=precision,
        covariances=covariances,
        slopes=slopes,
        curvatures=curvatures,
        change=change,
    )


def _definite(matrix: Array) -> Array:
    """Heavy tails can curve a log likelihood upward."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.abs(values)[None]) @ vectors.T
