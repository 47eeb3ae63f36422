"""How far junctions stray from equilibrium, learned from their residuals.

A normal that is off by δ adds δ·γ·t to the residual, and energy detail that the basis misses adds
more, above all near cusps. So a junction's residual is Student's t with the scale matrix
Σₖ vₖ (tₖtₖᵀ + ρ nₖnₖᵀ), where log vₖ follows the boundary's energy and the size of its torque.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

_KNOT_QUANTILES = np.array([0.002, 0.02, 0.08, 0.25, 0.55, 0.95])
_FEWEST_DEGREES_OF_FREEDOM = 3.0
# No vₖ falls below this share of the mean square residual. Where most junctions fit exactly, the
# scale would otherwise collapse, and the few that carry the signal would count as outliers.
_FLOOR = 0.1
# One imagined junction with 5° of noise, or a handful of real ones would be fitted exactly.
IMAGINED_NOISE = np.radians(5)

# The parameters: log vₖ at each knot, the power of the torque, logit ρ, and the log of the
# degrees of freedom above the fewest. Their prior matters only for a few hundred junctions.
_PRIOR_MEAN = np.array([*[-0.7] * len(_KNOT_QUANTILES), 0, -1, 1], np.float32)
_STEPS = np.diff(np.eye(len(_KNOT_QUANTILES), len(_PRIOR_MEAN)), axis=0)
_PRIOR_PRECISION = np.float32(
    4 * _STEPS.T @ _STEPS + np.diag([*[0] * len(_KNOT_QUANTILES), 4, 0.5, 0.5])
)


class Forces(NamedTuple):
    """What a field makes of some junctions. Vectors lie in the plane across the line."""

    energies: Float[np.ndarray, "junction 3"]
    torques: Float[np.ndarray, "junction 3"]
    stiffnesses: Float[np.ndarray, "junction 3"]  # γ + ∂²γ/∂θ²
    residuals: Float[np.ndarray, "junction 2"]
    tangents: Float[np.ndarray, "junction 3 2"]
    shares: Float[np.ndarray, "junction"]  # 1 over the number of records of the same line


class Noise(NamedTuple):
    parameters: Float[np.ndarray, "parameter"]
    knots: Float[np.ndarray, "knot"]
    typical_torque: float
    mean_square: float

    @classmethod
    def fit(cls, forces: Forces) -> Self:
        """The most probable noise model."""
        squares = np.sum(forces.residuals**2, axis=1)
        noise = cls(
            _PRIOR_MEAN,
            # The slope keeps the knots apart when all energies are alike.
            np.quantile(forces.energies, _KNOT_QUANTILES) + 1e-3 * _KNOT_QUANTILES,
            np.mean(np.abs(forces.torques)) + 1e-3,
            (forces.shares @ squares / 3 + IMAGINED_NOISE**2) / (forces.shares.sum() + 1),
        )
        residuals = forces.residuals / np.sqrt(noise.mean_square)
        # With junctions on the last axis, every step is a few vectorised passes.
        arrays = (
            noise._features(forces).T,
            _doubled(forces.tangents).T,
            _doubled(residuals).T,
            np.sum(residuals**2, axis=1),
            forces.shares,
        )
        optimum = _optimise(*(np.ascontiguousarray(array, np.float32) for array in arrays))
        return noise._replace(parameters=np.asarray(optimum, float))

    @property
    def degrees_of_freedom(self) -> float:
        return _FEWEST_DEGREES_OF_FREEDOM + float(np.exp(self.parameters[-1]))

    def variances(self, forces: Forces) -> Float[np.ndarray, "junction 3"]:
        """vₖ for each boundary."""
        return self.mean_square * (_FLOOR + np.exp(self._features(forces) @ self.parameters[:-2]))

    def whitening(self, forces: Forces) -> Float[np.ndarray, "junction 2 2"]:
        """The inverse Cholesky factor of each junction's scale matrix."""
        ratio = 1 / (1 + np.exp(-self.parameters[-2]))
        return inverse_cholesky(self.variances(forces), forces.tangents, ratio)

    def _features(self, forces: Forces) -> Float[np.ndarray, "junction 3 feature"]:
        hats = [np.interp(forces.energies, self.knots, one) for one in np.eye(len(self.knots))]
        steepness = np.log(0.5 + np.abs(forces.torques) / self.typical_torque)
        return np.stack([*hats, steepness], axis=-1)


def inverse_cholesky(
    variances: Float[np.ndarray, "junction 3"],
    tangents: Float[np.ndarray, "junction 3 2"],
    ratio: float = 1e-3,
) -> Float[np.ndarray, "junction 2 2"]:
    """L⁻¹ for L Lᵀ = Σₖ vₖ (tₖtₖᵀ + ratio·nₖnₖᵀ), in closed form."""
    round_part = (1 + ratio) / 2 * variances.sum(axis=1)
    stretch, shear = (1 - ratio) / 2 * np.einsum("nk,nki->in", variances, _doubled(tangents))
    xx, yy = round_part + stretch, round_part - stretch
    first, second = xx**-0.5, (yy - shear**2 / xx) ** -0.5
    return np.stack([first, 0 * first, -shear / xx * second, second], axis=-1).reshape(-1, 2, 2)


def squared_sizes(
    residuals: Float[np.ndarray, "... junction 2"], whitening: Float[np.ndarray, "junction 2 2"]
) -> Float[np.ndarray, "... junction"]:
    """rᵀC⁻¹r for each junction."""
    return np.sum(np.einsum("nij,...nj->...ni", whitening, residuals) ** 2, axis=-1)


def _doubled(vectors: np.ndarray) -> np.ndarray:
    """(x² − y², 2xy): twice the traceless part of each vector's outer product with itself."""
    x, y = np.moveaxis(vectors, -1, 0)
    return np.stack([x * x - y * y, 2 * x * y], axis=-1)


@jax.jit
def _optimise(
    features: Float[Array, "feature 3 junction"],
    tangents: Float[Array, "2 3 junction"],
    residuals: Float[Array, "2 junction"],
    squares: Float[Array, "junction"],
    shares: Float[Array, "junction"],
) -> Float[Array, "parameter"]:
    def loss(parameters: Array) -> Array:
        variances = _FLOOR + jnp.exp(jnp.tensordot(parameters[:-2], features, 1))
        ratio = jax.nn.sigmoid(parameters[-2])
        freedom = _FEWEST_DEGREES_OF_FREEDOM + jnp.exp(parameters[-1])
        round_part = (1 + ratio) / 2 * (variances[0] + variances[1] + variances[2])
        oval = (1 - ratio) / 2 * sum(variances[k, None] * tangents[:, k] for k in range(3))
        determinants = round_part**2 - oval[0] ** 2 - oval[1] ** 2
        sizes = round_part * squares - oval[0] * residuals[0] - oval[1] * residuals[1]
        tails = (freedom + 2) * jnp.log1p(sizes / (determinants * freedom))
        offsets = parameters - _PRIOR_MEAN
        return shares @ (jnp.log(determinants) + tails) + offsets @ _PRIOR_PRECISION @ offsets

    num_steps = 60
    solver = optax.adam(optax.cosine_decay_schedule(0.25, num_steps), b1=0.7, b2=0.9)

    def step(_: int, carry: tuple[Array, optax.OptState]) -> tuple[optax.Params, optax.OptState]:
        updates, state = solver.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    start = jnp.asarray(_PRIOR_MEAN)
    return jax.lax.fori_loop(0, num_steps, step, (start, solver.init(start)))[0]
