"""The quadratic that stands in for the likelihood, and all else that steers the sampler."""

from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax.inference.misorientation.estimation import AngleModel, Approximation
from gbe_jax.inference.prior import Gaussian, Prior

_NUM_WALLS = 32
_LEAST_RATIO = 0.1  # of the noise's curvature to its guess
_LEAST_ENERGY = 1e-3  # at the anchor, so that it is strictly inside the walls


class Surrogate(NamedTuple):
    """A model, with an approximation from which to propose. A pytree.

    Attributes:
        gram, moment: the quadratic, −xᵀ gram x / 2 + momentᵀx.
        walls: (F, g) for the energies that come near zero. The Metropolis test guards the rest.
        anchor: the approximation's mean, moved inside the walls.
        scale_factor, noise_factor: square roots of the covariances of log τ and of the noise.
        coupling: how the moment moves with the noise.
    """

    model: AngleModel
    prior: Prior
    gram: Float[Array, "x x"]
    moment: Float[Array, "x"]
    noise: Float[Array, "noise"]
    walls: tuple[Float[Array, "wall x"], Float[Array, "wall"]]
    anchor: Float[Array, "x"]
    scale_factor: Float[Array, "level level"]
    noise_factor: Float[Array, "noise noise"]
    coupling: Float[Array, "x noise"]

    @classmethod
    def of(cls, model: AngleModel, found: Approximation) -> Self:
        (mean, factor), own = jax.device_get(found.posterior), len(found.prior.levels)
        coupling, noise_precision = _about_noise(model, found)
        precisions = _information(found.prior, Gaussian(mean[:own], factor[:own])), noise_precision
        factors = (np.linalg.cholesky(np.linalg.inv(each)) for each in precisions)
        variances = np.einsum("jkk->jk", found.covariances)[:, :3].ravel()
        steering = _walls(model, mean, variances), _inside(model, mean), *factors, coupling
        return cls(
            model, found.prior, found.gram, found.moment, found.noise, *jax.device_put(steering)
        )

    def given(self, noise: Float[Array, "noise"]) -> Self:
        """With the quadratic moved to where the likelihood is at this noise."""
        return self._replace(moment=self.moment + self.coupling @ (noise - self.noise))


_information = jax.jit(Prior.information)


@quick_jit
def _slopes(model: AngleModel, mean: Array, noises: Array) -> tuple[Array, Array]:
    def log_posterior(x: Array, noise: Array) -> Array:
        terms = model.weights * model.log_likelihoods(model.sites(x), noise)
        return terms.sum() - noise @ noise / 2

    return jax.lax.map(partial(jax.grad(log_posterior, (0, 1)), mean), noises)


def _about_noise(model: AngleModel, found: Approximation) -> tuple[np.ndarray, np.ndarray]:
    """The `coupling`, and the noise's precision, from the slopes two deviations either side.

    The estimate's own precision, a sum of squared scores, is right only if the tails are those of
    the likelihood. A few wild junctions make it several times too large, and a proposal from it
    too narrow to mix. So the lesser of the two counts.
    """
    root = np.linalg.cholesky(found.noise_precision)
    steps = np.linalg.inv(root)
    noises = np.asarray(found.noise) + 2 * np.vstack([steps, -steps])
    slopes = jax.device_get(_slopes(model, found.posterior.mean, noises))
    of_x, of_noise = (np.subtract(*np.split(each, 2)) / 4 for each in slopes)
    ratios = -of_noise @ steps.T
    values, vectors = np.linalg.eigh((ratios + ratios.T) / 2)
    turned = root @ vectors
    return (root @ of_x).T, turned * np.clip(values, _LEAST_RATIO, 1) @ turned.T


def _walls(model: AngleModel, mean: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, ...]:
    """One for each twin's energy, observed or not, and those of the likeliest others to be met."""
    design, offsets, origin = (
        np.asarray(model.design),
        np.ravel(model.offsets),
        np.asarray(model.origin)[1:],
    )
    twins = np.flatnonzero(origin)
    distances = (offsets + design @ mean[:-1]) / np.sqrt(variances + 1e-12)
    nearest = np.argsort(np.where(design[:, twins].any(axis=1), np.inf, distances))[:_NUM_WALLS]
    normals = np.vstack([np.eye(len(origin))[twins], design[nearest]])
    return np.pad(normals, ((0, 0), (0, 1))), np.append(origin[twins], offsets[nearest])


def _inside(model: AngleModel, mean: np.ndarray) -> Float[np.ndarray, "x"]:
    """Twins are raised one by one. The rest shrink toward the constant energy, which is inside."""
    origin, offsets = np.asarray(model.origin)[1:], np.ravel(model.offsets)
    contrasts = np.where(origin > 0, np.maximum(mean[:-1], _LEAST_ENERGY - origin), mean[:-1])
    changes = np.asarray(model.design) @ contrasts
    room = offsets - np.minimum(_LEAST_ENERGY, offsets) / 2
    share = np.min(room[-changes > room] / -changes[-changes > room], initial=1)
    return np.append(np.where(origin > 0, contrasts, share * contrasts), mean[-1])
