"""Weighted normal equations of the Herring system, for one noise model."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.inference.batch import Batch
from gbe_jax.inference.noise import Forces, Noise, inverse_cholesky, squared_sizes

# Added to the Gram matrix's diagonal, relatively, to outweigh its float32 rounding.
_JITTER = 2e-6
import os

MODE = [0]


class Weighing(NamedTuple):
    """What the noise model says of each junction.

    Attributes:
        whitening: the inverse Cholesky factor of the Student's t scale matrix.
        weights: the junction's robust weight times its share.
        angles: the residual as an angle in radians, were all normals equally noisy.
    """

    whitening: Float[Array, "junction 2 2"]
    weights: Float[Array, "junction"]
    angles: Float[Array, "junction"]


class Equations(NamedTuple):
    """The log likelihood −θᵀ gram θ / 2 + momentᵀθ of centred coefficients. Batches add.

    Attributes:
        correction: what noise in the angles takes from the moment, by sitting in the design too.
        misfit: the weighted sum of squares at the coefficients that set the weights.
    """

    gram: Float[np.ndarray, "coefficient coefficient"]
    moment: Float[np.ndarray, "coefficient"]
    correction: Float[np.ndarray, "coefficient"]
    misfit: Float[np.ndarray, ""]

    @classmethod
    def build(
        cls, batch: Batch, coefficients: np.ndarray, noise: Noise, inflation: float = 1.0
    ) -> tuple[Self, Weighing]:
        """Weigh the junctions by their residuals under `coefficients`, times `inflation`."""
        weighing, rows, gradient, shift, misfit = _weigh(
            *batch.forces(coefficients), noise, np.float32(inflation), MODE[0]
        )
        gram = np.array(batch.gram(rows))
        gram[np.diag_indices_from(gram)] *= 1 + _JITTER
        # With the gradient taken from the residuals, errors in the Gram matrix only damp the step.
        moment = gram @ coefficients - np.asarray(batch.pull_back(gradient))
        return cls(gram, moment, np.asarray(batch.pull_back(shift)), np.asarray(misfit)), weighing

    def plus(self, other: Self) -> Self:
        return jax.tree.map(np.add, self, other)


@jax.jit
def _weigh(
    forces: Forces, stiffness: Array, noise: Noise, inflation: Array, mode
) -> tuple[Weighing, Array, Array, Array, Array]:
    energies, _, residuals, tangents, shares = forces
    whitening, freedom = noise.whitening(forces), noise.degrees_of_freedom
    sizes = squared_sizes(inflation * residuals, whitening)
    robust = (freedom + 2) / (freedom + sizes)
    # Fixed weights overstate what the junctions know. This factor gives the sandwich variance.
    slope, spread, mean = (
        jnp.average(term, weights=shares)
        for term in (robust - robust**2 * sizes / (freedom + 2), robust**2 * sizes / 2, robust)
    )
    weights = shares * robust * jnp.minimum(slope**2 / (spread * mean + 1e-12), 1)
    rows = whitening * jnp.sqrt(weights)[:, None, None]

    def along_tangents(factor: Array) -> tuple[Array, Array]:
        pulls = jnp.einsum("nij,nik,nk->nj", factor, factor, residuals)
        return pulls, jnp.einsum("nki,ni->nk", tangents, pulls)

    pulls, twists = along_tangents(rows)
    presses = tangents[..., 1] * pulls[:, :1] - tangents[..., 0] * pulls[:, 1:]
    gradient = jnp.stack([presses, twists, 0 * twists])

    ideal = inverse_cholesky(jnp.maximum(energies, 0.1) ** 2, tangents, jnp.float32(1e-3))
    angles = jnp.sqrt(squared_sizes(inflation * residuals, ideal))

    # Turning normal k by δ changes a design row by δ (φ + φ″) tₖ. Weighted with the most probable
    # δ, that is the gradient of the likelihood in angle space less that of the regression.
    v = noise.variances(forces)
    v0 = jnp.median(v)
    st = jnp.clip(stiffness, -1, 4)
    amp = jnp.stack(
        [
            0 * v,
            v / jnp.maximum(st, 1),
            v0 * st,
            jnp.minimum(v, v0 * st**2 + v0) / jnp.maximum(st, 1),
            jnp.minimum(v, v0),
        ]
    )[mode]
    shift = amp * along_tangents(inverse_cholesky(v, tangents, jnp.float32(1e-3)))[1] * twists
    return (
        Weighing(whitening, shares * robust, angles),
        rows,
        gradient,
        jnp.stack([shift, 0 * shift, shift]),
        jnp.sum(pulls * residuals),
    )
