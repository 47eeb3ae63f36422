"""Many symmetric 2×2 matrices at once. Closed forms fuse, where LAPACK takes one at a time."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float


class Symmetric(NamedTuple):
    """The matrices [[first, cross], [cross, second]]."""

    first: Float[Array, "n"]
    cross: Float[Array, "n"]
    second: Float[Array, "n"]

    @property
    def determinant(self) -> Float[Array, "n"]:
        return self.first * self.second - self.cross**2

    def inverse(self) -> Self:
        determinant = self.determinant
        return type(self)(
            *(entry / determinant for entry in (self.second, -self.cross, self.first))
        )

    def root(self) -> Self:
        """The symmetric square roots of positive definite matrices."""
        shift = jnp.sqrt(self.determinant)
        scale = jnp.sqrt(self.first + self.second + 2 * shift)
        return type(self)(
            (self.first + shift) / scale, self.cross / scale, (self.second + shift) / scale
        )

    def times(self, vectors: Float[Array, "n 2 ..."]) -> Float[Array, "n 2 ..."]:
        x, y = vectors[:, 0], vectors[:, 1]
        first, cross, second = (jnp.expand_dims(entry, range(1, x.ndim)) for entry in self)
        return jnp.stack([first * x + cross * y, cross * x + second * y], axis=1)

    def quadratic_form(self, vectors: Float[Array, "n 2"]) -> Float[Array, "n"]:
        x, y = vectors.T
        return self.first * x**2 + 2 * self.cross * x * y + self.second * y**2

    def largest_eigenvalue_with(self, other: Self) -> Float[Array, "n"]:
        """The larger eigenvalue of each product with `other`."""
        mean = (
            self.first * other.first + self.second * other.second
        ) / 2 + self.cross * other.cross
        return mean + jnp.sqrt(jnp.maximum(mean**2 - self.determinant * other.determinant, 0))
