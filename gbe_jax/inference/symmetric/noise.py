"""The likelihood: how far junctions stray from equilibrium.

A junction's residual r is Student's t with ν degrees of freedom and the scale matrix

    C = Σₖ (mₖ + dₖ + fₖ) tₖtₖᵀ + ρ (mₖ + dₖ) nₖnₖᵀ.

mₖ = (σ² + κ eₖ²) sₖ²   measurement: a normal that is off by δ adds δ s t, where s is about the
                        stiffness γ + γ″. eₖ is the normal's stated error.
dₖ = exp(featuresₖ·a)   discrepancy: torque, and energy, that the basis cannot express.
fₖ                      the unknown torque of a boundary that may be locked. If it probably is,
                        fₖ is infinite, and the junction has one equation less.

The energies and torques in mₖ and dₖ are those of the fitted field.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gbe_jax.crystal.embedding import AnyArray
from gbe_jax.inference.symmetric.batch import Batch, Forces
from gbe_jax.inference.two_by_two import Symmetric

PARAMETERS = (
    "log measurement variance",
    "log stated variance",
    "log discrepancy variance",
    "power of the depth",
    "power of the torque",
    "log excess freedom",
    "log lock variance",
)
"""Variances are relative to `Noise.unit`, but for κ and the lock's. Excess freedom is ν − 3."""

PRIOR_MEAN = np.array([-0.7, 0.0, -3.0, 1.5, 1.5, 1.5, -2.5])
PRIOR_DEVIATION = np.array([1.0, 1.0, 1.5, 0.7, 0.7, 1.5, 1.0])

_FEWEST_DEGREES_OF_FREEDOM = 3.0
# No boundary's variance falls below this share of the mean. Where most junctions fit exactly, the
# scale would otherwise collapse, and the few that carry the signal would count as outliers.
_FLOOR = 0.1
_LEAST_ENERGY = 0.1  # that a residual is divided by, to make it an angle
# One imagined junction with 5° of noise, or a handful of real ones would be fitted exactly.
IMAGINED_NOISE = np.radians(5)
_INFINITE = 1e6
# The least variance of a lock at a cone, in units. Where the pile is overrated, the likelihood
# wants none. But an equation that ends abruptly selects on noise, which the tilts cannot undo.
_LEAST_LOCK_VARIANCE = 6.0
# An energy is about a torque times the width of the finest bumps, in radians.
RESOLUTION = 0.16
_ACROSS = RESOLUTION**2  # ρ


class Scales(NamedTuple):
    """What a whole set's energies, torques and residuals are measured against.

    Attributes:
        top, depth: the energy that a tenth exceed, and the typical distance below it.
        unit: the mean square residual that one boundary adds.
    """

    top: Float[Array, ""]
    depth: Float[Array, ""]
    torque: Float[Array, ""]
    unit: Float[Array, ""]

    @classmethod
    def of(cls, batch: Batch, forces: Forces, residuals: Array) -> Self:
        free = batch.weights[:, None] * (1 - batch.locks)

        def mean(values: Array) -> Array:
            return jnp.sum(free * values) / free.sum()

        # Moments, not quantiles, since those cost a sort and do not move smoothly.
        centre = mean(forces.energies)
        spread = mean(jnp.abs(forces.energies - centre))
        plain = scale_matrix(_likelier_normals(batch), 1 + _held(batch.locks), _ACROSS)
        squares = batch.weights @ plain.inverse().quadratic_form(residuals)
        unit = (squares + 2 * IMAGINED_NOISE**2) / (batch.weights @ num_equations(batch.locks) + 2)
        return cls(
            centre + 1.3 * spread, 1.3 * spread + 1e-3, mean(jnp.abs(forces.torques)) + 1e-3, unit
        )

    def depths(self, energies: Array) -> Array:
        """1 at the highest energies, and 2 at typical ones. Cusps point downward."""
        return 1 + jnp.clip((self.top - energies) / self.depth, 0, 8)


class Noise(NamedTuple):
    """All that C depends on but the parameters. A pytree with a row a junction."""

    normals: Float[Array, "junction 3 2"]
    stiffnesses: Float[Array, "junction 3"]
    errors: Float[Array, "junction 3"]
    features: Float[Array, "junction 3 2"]
    locks: Float[Array, "junction 3"]
    at_cones: Float[Array, "junction 3"]
    weights: Float[Array, "junction"]
    unit: Float[Array, ""]

    @classmethod
    def of(cls, batch: Batch, forces: Forces, scales: Scales) -> Self:
        steepness = 0.5 + jnp.abs(forces.torques) / scales.torque
        features = jnp.log(jnp.stack([scales.depths(forces.energies) / 2, steepness], axis=-1))
        energies = jnp.maximum(batch.energies(forces), _LEAST_ENERGY)
        # Noise averages the curvature over some degrees, and the fit knows it least well.
        stiffnesses = jnp.clip(
            energies + (1 - batch.locks) * forces.curvatures / 2, energies / 2, 3
        )
        return cls(
            _likelier_normals(batch),
            stiffnesses,
            batch.errors,
            features,
            batch.locks,
            batch.at_cones,
            batch.weights,
            scales.unit,
        )

    @property
    def equations(self) -> Float[Array, "junction"]:
        """2, less one for each locked boundary."""
        return num_equations(self.locks)

    def variances(self, parameters: Array) -> tuple[Float[Array, "junction 3"], Array]:
        """mₖ and dₖ."""
        parameters = parameters.reshape(len(PARAMETERS), -1, 1)  # they may differ by junction
        shared, stated, discrepancy = jnp.exp(parameters[:3])
        angles = self.unit * (_FLOOR + shared) + stated * self.errors**2
        growth = jnp.exp(
            self.features[..., 0] * parameters[3] + self.features[..., 1] * parameters[4]
        )
        return angles * self.stiffnesses**2, self.unit * discrepancy * growth * (1 - self.locks)

    def lock_variances(self, parameters: Array) -> Float[Array, "junction 3"]:
        """The mean square torque of each boundary, were it locked."""
        floors = _LEAST_LOCK_VARIANCE * self.unit * self.at_cones
        return jnp.exp(parameters[6]).reshape(-1, 1) + floors

    def scale_matrix(self, parameters: Array) -> Symmetric:
        measurement, discrepancy = self.variances(parameters)
        variances = measurement + discrepancy
        unknown = free_torque(self.locks, self.lock_variances(parameters))
        return scale_matrix(self.normals, variances + unknown, _ACROSS * variances)

    def log_likelihoods(self, parameters: Array, residuals: Array) -> Float[Array, "junction"]:
        """The density of the equations that each junction has, to the power of its weight."""
        matrix, freedom = self.scale_matrix(parameters), degrees_of_freedom(parameters)
        sizes, equations = matrix.inverse().quadratic_form(residuals), self.equations
        one = _log_gamma_ratio(freedom / 2)
        constant = jnp.where(equations > 1, -np.log(2 * np.pi), one - jnp.log(np.pi * freedom) / 2)
        volume = jnp.log(matrix.determinant) - (2 - equations) * np.log(_INFINITE)
        tails = (freedom + equations) * jnp.log1p(sizes / freedom)
        densities = constant - (volume + tails) / 2
        return self.weights * jnp.where(equations > 0, densities, 0)

    def weight_posterior(self, parameters: Array, residuals: Array) -> tuple[Array, Array]:
        """The shape and the rate of the gamma weight that makes each junction's t a normal."""
        sizes = self.scale_matrix(parameters).inverse().quadratic_form(residuals)
        freedom = degrees_of_freedom(parameters)
        return self.weights * (freedom + self.equations) / 2, (freedom + sizes) / 2

    def log_posterior(self, parameters: Array, residuals: Array) -> Float[Array, ""]:
        return self.log_likelihoods(parameters, residuals).sum() + log_prior(parameters)

    def angles(self, residuals: Array, stiffnesses: Array) -> Float[Array, "junction"]:
        """Each residual as an angle in radians, were all normals equally noisy."""
        squares = stiffnesses**2 + _LEAST_ENERGY**2
        matrix = scale_matrix(self.normals, squares + _held(self.locks), _ACROSS * squares)
        return jnp.sqrt(matrix.inverse().quadratic_form(residuals))


def degrees_of_freedom(parameters: AnyArray) -> AnyArray:
    return _FEWEST_DEGREES_OF_FREEDOM + math.e ** parameters[5]


def expected_size(freedom: Array, equations: Array) -> Array:
    """The mean of log (1 + rᵀC⁻¹r/ν), which is ψ((ν + k)/2) − ψ(ν/2) for k equations."""
    return jnp.where(
        equations > 1, 2 / freedom, equations * jax.grad(_log_gamma_ratio)(freedom / 2)
    )


def log_prior(parameters: Array) -> Array:
    return -jnp.sum(((parameters - PRIOR_MEAN) / PRIOR_DEVIATION) ** 2) / 2


def scale_matrix(normals: Array, along_tangent: Array, along_normal: Array | float) -> Symmetric:
    """Σₖ aₖ tₖtₖᵀ + bₖ nₖnₖᵀ."""
    x, y = normals[..., 0], normals[..., 1]
    entries = (
        along_tangent * y * y + along_normal * x * x,
        (along_normal - along_tangent) * x * y,
        along_tangent * x * x + along_normal * y * y,
    )
    return Symmetric(*(entry[:, 0] + entry[:, 1] + entry[:, 2] for entry in entries))


def _likelier_normals(batch: Batch) -> Array:
    return jnp.where(batch.locks[..., None] < 0.5, batch.normals, batch.tip_normals)


def _log_gamma_ratio(x: Array) -> Array:
    """log Γ(x + ½) − log Γ(x), to 1e-4 from x = 1.5 on. `lgamma` takes a second to compile."""
    return jnp.log(x) / 2 - 1 / (8 * x) + 1 / (192 * x**3) - 1 / (640 * x**5)


def free_torque(locks: Array, variances: Array | float) -> Array:
    """fₖ. Its inverse falls smoothly to zero as the probability of a lock rises to a half."""
    return jnp.where(locks < 0.5, variances * locks / (1 - 2 * locks + 1e-6), _INFINITE)


def _held(locks: Array) -> Array:
    """fₖ in units of a typical variance."""
    return free_torque(locks, math.exp(PRIOR_MEAN[6])) / IMAGINED_NOISE**2


def imbalances(normals: ArrayLike, locks: ArrayLike, residuals: Array) -> Float[Array, "junction"]:
    """The squared net force, less the part that locked boundaries take up."""
    first, cross, second = scale_matrix(jnp.asarray(normals), _held(jnp.asarray(locks)), 0)
    return Symmetric(1 + first, cross, 1 + second).inverse().quadratic_form(residuals)


def num_equations(locks: Array) -> Array:
    return jnp.maximum(2 - jnp.sum(locks >= 0.5, axis=1, dtype=locks.dtype), 0)
