"""The symmetric basis at a batch of junctions, and the large products with it.

Products are in float32 on the device, and come back as float64 NumPy arrays. Coefficients here
are *centred*: the first is the mean energy, and the others multiply the basis less its means.
"""

from itertools import pairwise
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.herring import Herring, balance
from gbe_jax.inference.symmetric.noise import Forces

CHUNK = 1024  # junctions in one product
_PANELS = 3  # the Gram matrix is symmetric, so only 6 of its 9 blocks are computed


class Batch(NamedTuple):
    """Junctions with their basis.

    Attributes:
        chunks: φ, ∂φ/∂θ and ∂²φ/∂θ² at each boundary, padded with zeros.
        total: the sum of φ over the boundaries.
        centring: the means that centre the basis, with 0 for the constant.
    """

    herring: Herring
    shares: Float[np.ndarray, "junction"]
    chunks: list[Float[Array, "chunk 3 derivative coefficient"]]
    total: Float[np.ndarray, "coefficient"]
    centring: Float[np.ndarray, "coefficient"]

    @classmethod
    def build(cls, field: SymmetricField, herring: Herring, shares: np.ndarray) -> Self:
        """A batch that is centred on itself."""
        basis = field.derivatives(
            herring.misorientations.reshape(-1, 3, 3),
            herring.normals.reshape(-1, 3),
            herring.tangents.reshape(-1, 3),
            order=2,
            dtype=np.float32,
        )
        total = basis[0].sum(axis=0, dtype=float)
        parts = _split(basis.swapaxes(0, 1).reshape(len(shares), 3, 3, -1), 0)
        chunks = jax.device_put(parts, may_alias=True)
        return cls(herring, shares, chunks, total, np.append(0, total[1:] / total[0]))

    def forces(self, coefficients: Float[np.ndarray, "coefficient"]) -> Forces:
        column = np.float32(uncentre(coefficients, self.centring))
        parts = [_apply(chunk, column) for chunk in self.chunks]
        energies, torques, curvatures = np.moveaxis(
            np.concatenate(parts, dtype=float)[: len(self.shares)], -1, 0
        )
        normals, tangents = self.herring.normals_plane, self.herring.tangents_plane
        residuals = np.sum(energies[..., None] * normals + torques[..., None] * tangents, axis=1)
        return Forces(energies, torques, energies + curvatures, residuals, tangents, self.shares)

    def pull_back(
        self, cotangents: Float[np.ndarray, "column junction 3 derivative"]
    ) -> Float[np.ndarray, "column coefficient"]:
        """Weighted sums of the centred basis and its two derivatives over the boundaries."""
        parts = map(_pull_back, self.chunks, _split(cotangents, 1))
        total = np.sum(list(parts), axis=0, dtype=float)
        return total - total[:, :1] * self.centring

    def gram(self, whitening: Float[np.ndarray, "junction 2 2"]) -> np.ndarray:
        """XᵀX, where X takes centred coefficients to the whitened residuals."""
        planes = np.stack([self.herring.normals_plane, self.herring.tangents_plane]) @ whitening.mT
        centring, total = np.float32(self.centring), np.zeros(2 * self.centring.shape)
        for chunk, directions in zip(self.chunks, _split(planes, 1), strict=True):
            total = add_gram(total, chunk, directions, centring)
        return np.tril(total) + np.tril(total, -1).T

    def values(self) -> list[Float[np.ndarray, "boundary coefficient"]]:
        """φ at each boundary, chunk by chunk."""
        starts = range(0, len(self.shares), CHUNK)
        return [
            np.asarray(chunk)[: len(self.shares) - start, :, 0].reshape(-1, len(self.total))
            for start, chunk in zip(starts, self.chunks, strict=True)
        ]


def uncentre(
    coefficients: Float[np.ndarray, "coefficient ..."], centring: np.ndarray
) -> np.ndarray:
    """The field's own coefficients, from centred ones."""
    return np.concatenate([coefficients[:1] - centring @ coefficients, coefficients[1:]])


def _split(array: np.ndarray, axis: int) -> list[np.ndarray]:
    """Chunks of one shape, so that one compiled program serves any number of junctions."""
    *parts, last = np.split(
        np.asarray(array, np.float32), range(CHUNK, array.shape[axis], CHUNK), axis
    )
    padding = [(0, (CHUNK - size) * (place == axis)) for place, size in enumerate(last.shape)]
    return [*parts, np.pad(last, padding)]


@jax.jit
def _apply(chunk: Array, coefficients: Array) -> Array:
    return jnp.matmul(chunk, coefficients, precision="highest")


@jax.jit
def _pull_back(chunk: Array, cotangents: Array) -> Array:
    return jnp.tensordot(cotangents, chunk, 3, precision="highest")


@jax.jit
def add_gram(
    total: Float[Array, "coefficient coefficient"],
    chunk: Float[Array, "chunk 3 derivative coefficient"],
    directions: Float[Array, "2 chunk 3 2"],
    centring: Float[Array, "coefficient"],
) -> Float[Array, "coefficient coefficient"]:
    """Add a chunk's part to the lower triangle of a Gram matrix."""
    width, values, slopes = len(centring), chunk[:, :, 0], chunk[:, :, 1]
    rows = balance(*directions, values - centring[None, None], slopes).reshape(-1, width)
    panels = [
        jnp.pad(
            jnp.matmul(rows[:, start:stop].T, rows[:, :stop], precision="highest"),
            ((0, 0), (0, width - stop)),
        )
        for start, stop in pairwise(np.linspace(0, width, _PANELS + 1, dtype=int))
    ]
    return total + jnp.concatenate(panels).astype(total.dtype)
