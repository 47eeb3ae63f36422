"""How far junctions stray from equilibrium, learned from their residuals.

A normal that is off by δ adds δ·γ·t to the residual, and energy detail that the basis misses adds
more, above all near cusps. So a junction's residual is Student's t with the scale matrix
Σₖ vₖ (tₖtₖᵀ + ρ nₖnₖᵀ), where log vₖ follows the boundary's energy and the size of its torque.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

_KNOTS = np.array([0.002, 0.02, 0.08, 0.25, 0.55, 0.95])  # quantiles of the energy
_FEWEST_DEGREES_OF_FREEDOM = 3.0
# No vₖ falls below this share of the mean square residual. Where most junctions fit exactly, the
# scale would otherwise collapse, and the few that carry the signal would count as outliers.
_FLOOR = 0.1
_LEAST_VARIANCE = 1e-7


class Forces(NamedTuple):
    """What a field makes of some junctions. Vectors lie in the plane across the line."""

    energies: Float[Array, "junction 3"]
    torques: Float[Array, "junction 3"]
    residuals: Float[Array, "junction 2"]
    tangents: Float[Array, "junction 3 2"]
    shares: Float[Array, "junction"]  # 1 over the number of records of the same line


class Parameters(NamedTuple):
    """The part of the noise model that is optimised, free of constraints."""

    log_variances: Float[Array, "knot"]
    torque_power: Float[Array, ""]
    normal_logit: Float[Array, ""]
    log_tail: Float[Array, ""]


class Noise(NamedTuple):
    parameters: Parameters
    knots: Float[Array, "knot"]
    typical_torque: Float[Array, ""]
    mean_square: Float[Array, ""]

    @property
    def degrees_of_freedom(self) -> Array:
        return _FEWEST_DEGREES_OF_FREEDOM + jnp.exp(self.parameters.log_tail)

    def variances(self, forces: Forces) -> Float[Array, "junction 3"]:
        """vₖ for each boundary."""
        hats = jax.vmap(jnp.interp, (None, None, 0), -1)(
            forces.energies, self.knots, jnp.eye(len(self.knots), dtype=self.knots.dtype)
        )
        steepness = jnp.log(0.5 + jnp.abs(forces.torques) / self.typical_torque)
        log_ratio = hats @ self.parameters.log_variances + self.parameters.torque_power * steepness
        return self.mean_square * (_FLOOR + jnp.exp(log_ratio))

    def whitening(self, forces: Forces) -> Float[Array, "junction 2 2"]:
        """The inverse Cholesky factor of each junction's scale matrix."""
        return inverse_cholesky(
            self.variances(forces), forces.tangents, jax.nn.sigmoid(self.parameters.normal_logit)
        )

    def log_density(self, forces: Forces) -> Float[Array, "junction"]:
        return student_log_density(
            forces.residuals, self.whitening(forces), self.degrees_of_freedom
        )


def inverse_cholesky(
    variances: Float[Array, "junction 3"], tangents: Float[Array, "junction 3 2"], ratio: Array
) -> Float[Array, "junction 2 2"]:
    """L⁻¹ for L Lᵀ = Σₖ vₖ (tₖtₖᵀ + ratio·nₖnₖᵀ), in closed form."""
    x, y = tangents[..., 0], tangents[..., 1]
    xx, xy, yy = (
        jnp.sum(variances * entry, axis=-1)
        for entry in (x * x + ratio * y * y, (1 - ratio) * x * y, y * y + ratio * x * x)
    )
    first, second = jax.lax.rsqrt(xx), jax.lax.rsqrt(yy - xy * xy / xx)
    return jnp.stack([first, 0 * first, -xy / xx * second, second], axis=-1).reshape(-1, 2, 2)


def squared_sizes(residuals: Array, whitening: Array) -> Float[Array, "... junction"]:
    """rᵀC⁻¹r for each junction."""
    return jnp.sum(jnp.sum(whitening * residuals[..., None, :], axis=-1) ** 2, axis=-1)


def student_log_density(residuals: Array, whitening: Array, degrees_of_freedom: Array) -> Array:
    """The bivariate Student's t log density of each residual."""
    tail = jnp.log1p(squared_sizes(residuals, whitening) / degrees_of_freedom)
    normaliser = jnp.log(whitening[..., 0, 0] * whitening[..., 1, 1] / (2 * jnp.pi))
    return normaliser - (degrees_of_freedom / 2 + 1) * tail


@jax.jit
def fit_noise(forces: Forces) -> Noise:
    """The most probable noise model, under priors that matter only for a few hundred junctions."""
    shares, dtype = forces.shares, forces.shares.dtype
    squares = jnp.sum(forces.residuals**2, axis=1)
    mean_square = jnp.average(squares, weights=shares) / 3 + _LEAST_VARIANCE
    # The slope keeps the knots apart when all energies are alike.
    knots = jnp.quantile(forces.energies, _KNOTS.astype(dtype)) + 1e-3 * _KNOTS.astype(dtype)
    typical_torque = jnp.mean(jnp.abs(forces.torques)) + 1e-3
    start = Parameters(jnp.full_like(knots, -0.7), *jnp.array([0.0, -1.0, 1.0], dtype))

    def loss(parameters: Parameters) -> Array:
        offsets = jax.tree.map(jnp.subtract, parameters, start)
        penalty = 2 * jnp.sum(jnp.diff(offsets.log_variances) ** 2) + 2 * offsets.torque_power**2
        penalty += (offsets.normal_logit**2 + offsets.log_tail**2) / 4
        noise = Noise(parameters, knots, typical_torque, mean_square)
        return penalty - shares @ noise.log_density(forces)

    num_steps = 60
    solver = optax.adam(optax.cosine_decay_schedule(0.25, num_steps), b1=0.7, b2=0.9)

    def step(_: int, carry: tuple[Parameters, optax.OptState]) -> tuple:
        updates, state = solver.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    parameters, _ = jax.lax.fori_loop(0, num_steps, step, (start, solver.init(start)))
    return Noise(parameters, knots, typical_torque, mean_square)
