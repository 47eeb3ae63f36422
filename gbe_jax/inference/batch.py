"""The symmetric basis at a batch of junctions, and the normal equations that it sums to.

Products are in float32 and sums over chunks in float64. Coefficients here are *centred*: the first
is the mean energy, and the others multiply basis functions less their means.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.herring import Herring, balance
from gbe_jax.inference.noise import Forces

CHUNK = 2048  # junctions in one matrix product, at most


class Batch(NamedTuple):
    """Junctions in chunks of equal size. Those that only fill the last chunk have no share.

    Attributes:
        basis: φ, ∂φ/∂θ and ∂²φ/∂θ² at each boundary.
        means: the means that centre the basis, with 0 for the constant.
    """

    herring: Herring
    basis: Float[Array, "3 junction 3 coefficient"]
    means: Float[Array, "coefficient"]
    shares: Float[Array, "junction"]

    @classmethod
    def build(
        cls, field: SymmetricField, herring: Herring, shares: np.ndarray, size: int
    ) -> tuple[Self, Float[np.ndarray, "coefficient"]]:
        """A batch with room for `size` junctions, centred on itself, and its sum of the basis."""
        count, chunks = len(shares), -(-size // CHUNK)
        rows = np.arange(chunks * -(-size // chunks))
        herring = jax.tree.map(lambda array: array[rows % count], herring)
        basis = field.derivatives(
            herring.misorientations.reshape(-1, 3, 3),
            herring.normals.reshape(-1, 3),
            herring.tangents.reshape(-1, 3),
            order=2,
            dtype=np.float32,
        )
        total = basis[0, : 3 * count].sum(axis=0, dtype=float)
        batch = cls(
            herring,
            basis.reshape(3, len(rows), 3, -1),
            np.append(0, total[1:] / total[0]),
            np.where(rows < count, shares[rows % count], 0),
        )
        return jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), batch), total

    def uncentre(self, coefficients: Float[Array, "coefficient ..."]) -> Array:
        """The field's own coefficients, from centred ones."""
        return coefficients.at[0].add(-self.means.astype(coefficients.dtype) @ coefficients)

    @jax.jit
    def apply(self, coefficients: Float[Array, "coefficient column"]) -> Array:
        """γ, ∂γ/∂θ and ∂²γ/∂θ² at each boundary, of shape (3, junction, 3, column)."""
        columns = self.uncentre(coefficients).astype(jnp.float32)
        return jnp.matmul(self.basis, columns, precision="highest")

    @jax.jit
    def pull_back(self, cotangents: Float[Array, "3 junction 3"]) -> Float[Array, "coefficient"]:
        """The transpose of `apply`."""
        total = jnp.tensordot(cotangents, self.basis, 3, precision="highest").astype(float)
        return total - total[0] * self.means

    @jax.jit
    def forces(self, coefficients: Float[Array, "coefficient"]) -> tuple[Forces, Array]:
        """The forces, and the stiffness γ + ∂²γ/∂θ² of each boundary."""
        energies, torques, curvatures = self.apply(coefficients[:, None])[..., 0]
        residuals = self.herring.residuals(energies, torques)
        forces = Forces(energies, torques, residuals, self.herring.tangents_plane, self.shares)
        return forces, energies + curvatures

    @jax.jit
    def gram(self, whitening: Float[Array, "junction 2 2"]) -> Array:
        """XᵀX, where X takes centred coefficients to the whitened residuals."""
        chunks = -(-len(whitening) // CHUNK)
        size, width = len(whitening) // chunks, len(self.means)
        planes = self.herring.normals_plane, self.herring.tangents_plane
        normals, tangents = (jnp.einsum("nij,nkj->nki", whitening, plane) for plane in planes)

        def add_chunk(chunk: Array, total: Array) -> Array:
            def take(array: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(array, chunk * size, size)

            values, slopes = jax.lax.dynamic_slice(
                self.basis, (0, chunk * size, 0, 0), (2, size, 3, width)
            )
            centred = values - self.means[None, None]
            rows = balance(take(normals), take(tangents), centred, slopes).reshape(-1, width)
            return total + jnp.matmul(rows.T, rows, precision="highest")

        return jax.lax.fori_loop(0, chunks, add_chunk, jnp.zeros((width, width), float))
