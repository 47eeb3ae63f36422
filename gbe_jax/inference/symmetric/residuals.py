"""What is left at each junction once the field is fitted, and whether the model expects it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gbe_jax._compilation import quick_jit
from gbe_jax.inference.symmetric import noise as noise_model
from gbe_jax.inference.symmetric.batch import Batch, Forces
from gbe_jax.inference.symmetric.estimation import Estimate, Weighing
from gbe_jax.inference.symmetric.locking import Locks

_LEAST_NOISE = 2e-4  # radians; less is the rounding of a file
_OUTLIER_CHANCE = 1e-3  # that the noise alone marks a junction
_SURELY_FREE = 0.02
_SHALLOW = 0.5  # of the highest energies


class Residuals(NamedTuple):
    """One row a junction.

    Attributes:
        angles: the residual as a turn of the normals, in radians.
        robust: the mean of its Student's t weight.
        imbalances, constant: the squared net force that is expected were the junction held out,
            and that of equal energies. Neither counts what locked boundaries take up.
        sizes, expected: log (1 + rᵀC⁻¹r/ν) over posterior draws, and the model's mean of that.
        scores, information: the first two derivatives of the log likelihood, over those draws, as
            the contrast among the boundaries outside deep cusps is magnified.
        noise_slopes: the gradient of the log of the noise's size, by the noise parameters.
    """

    angles: Float[np.ndarray, "junction"]
    robust: Float[np.ndarray, "junction"]
    imbalances: Float[np.ndarray, "junction"]
    constant: Float[np.ndarray, "junction"]
    sizes: Float[np.ndarray, "junction"]
    expected: Float[np.ndarray, "junction"]
    scores: Float[np.ndarray, "junction"]
    information: Float[np.ndarray, "junction"]
    noise_slopes: Float[np.ndarray, "junction parameter"]

    @classmethod
    def of(
        cls,
        batch: Batch,
        estimate: Estimate,
        weighing: Weighing,
        origin: Float[Array, "coefficient"],
        deviations: Float[Array, "coefficient draw"],
    ) -> Self:
        return cls(*jax.device_get(_measure(batch, estimate, weighing, origin, deviations)))

    def noise(self, locks: Locks, weights: Float[np.ndarray, "junction"]) -> float:
        """The typical error of a normal in radians, from the junctions' median residual."""
        is_free = locks.probabilities.max(axis=1) < _SURELY_FREE
        if is_free.mean() < 0.05:
            is_free = locks.is_seen.any(axis=1) | ~locks.is_seen.any()
        # The median of |N(0, 1)| for one equation, and of Rayleigh's distribution for two.
        medians = np.where(locks.is_locked.any(axis=1), 0.6745, np.sqrt(2 * np.log(2)))
        noise = np.median((self.angles / medians)[is_free])
        return float(max(noise, noise_model.IMAGINED_NOISE / weights.sum(), _LEAST_NOISE))

    def outliers(self, noise: float) -> Bool[np.ndarray, "junction"]:
        return self.angles > noise * np.sqrt(-2 * np.log(_OUTLIER_CHANCE))

    def held_out_ratio(self, weights: Float[np.ndarray, "junction"]) -> tuple[float, float]:
        """The held-out mean square imbalance over a constant energy's, and its standard error."""
        fitted, constant = self.imbalances + _LEAST_NOISE**2, self.constant + _LEAST_NOISE**2
        ratio = weights @ fitted / (weights @ constant)
        scatter = np.sqrt(weights @ (fitted - ratio * constant) ** 2) / (weights @ constant)
        return ratio, np.hypot(scatter, 2 / weights.sum())  # a handful cannot show their scatter


@quick_jit
def _measure(
    batch: Batch, estimate: Estimate, weighing: Weighing, origin: Array, deviations: Array
) -> tuple[Array, ...]:
    noise, parameters = weighing.noise, estimate.parameters
    precision = noise.scale_matrix(parameters).inverse()
    freedom, equations = noise_model.degrees_of_freedom(parameters), noise.equations
    ones, zeros = jnp.ones_like(batch.locks), jnp.zeros_like(batch.locks)
    constant = batch.residuals(Forces(ones, zeros, zeros, ones))
    # The depth of a cusp is so well known that it would drown all other contrast.
    fitted = batch.energies(weighing.forces)
    is_shallow = (fitted > _SHALLOW * estimate.scales.top).astype(fitted.dtype)
    level = jnp.sum(is_shallow * fitted) / (is_shallow.sum() + 1e-9)

    def at_draw(forces: Forces) -> tuple[Array, Array, Array]:
        residuals = batch.residuals(forces)
        energies, torques, curvatures, tips = forces
        change = Forces(
            *(is_shallow * part for part in (energies - level, torques, curvatures, tips - level))
        )
        squares, departure = precision.quadratic_form(residuals), batch.residuals(change)
        weights = (freedom + equations) / (freedom + squares)
        tilt = jnp.sum(weighing.tilts.energies * batch.energies(change), axis=1)
        score = tilt / batch.weights - weights * jnp.vecdot(precision.times(residuals), departure)
        information = weighing.trust * weights * precision.quadratic_form(departure)
        return jnp.log1p(squares / freedom), score, information

    draws = jax.vmap(at_draw, -1)(batch.forces(origin[:, None] + deviations))
    sizes, scores, information = (each.mean(axis=0) for each in draws)
    return (
        noise.angles(weighing.errors, fitted + (1 - batch.locks) * weighing.forces.curvatures),
        weighing.robust,
        noise_model.imbalances(noise.normals, noise.locks, estimate.inflation * weighing.errors),
        noise_model.imbalances(noise.normals, noise.locks, constant),
        sizes,
        noise_model.expected_size(freedom, equations),
        scores,
        information,
        jax.jacfwd(lambda at: jnp.log(jnp.add(*noise.variances(at))).mean(axis=1) / 2)(parameters),
    )
