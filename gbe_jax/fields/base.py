"""What the likelihood and the predictions ask of a field."""

from collections.abc import Callable
from typing import ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import xarray as xr
from jaxtyping import Array, ArrayLike, Float

BoundaryFunction = Callable[[Float[Array, "3 3"], Float[Array, "3"]], Array]


def capillarity(
    energy: BoundaryFunction, misorientation: Float[ArrayLike, "3 3"], normal: Float[ArrayLike, "3"]
) -> Float[Array, "3"]:
    """ξ = γn + ∇ₙγ in the frame of crystal a, for any differentiable `energy(M, n_a)`."""
    misorientation, normal = jnp.asarray(misorientation), jnp.asarray(normal)
    value, gradient = jax.value_and_grad(energy, argnums=1)(misorientation, normal)
    return gradient + (value - gradient @ normal) * normal


class Field(Protocol):
    """A capillarity vector ξ that is linear in coefficients β. A frozen pytree.

    Misorientations are M = g_a g_bᵀ, and all vectors are in the frame of crystal a.
    """

    name: ClassVar[str]

    @property
    def num_coefficients(self) -> int: ...

    def energy(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, ""]:
        """γ = ξ·n at one boundary, as a pure function."""

    def capillarity(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, "3"]:
        """ξ at one boundary, as a pure function for `jit`, `vmap` and `grad`."""

    def design(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"],
    ) -> tuple[Float[Array, "n coefficient"], Float[Array, "n coefficient"]]:
        """The matrices that take β to the energies ξ·n and to the torques ξ·t, for unit t ⊥ n."""

    def values(
        self, misorientations: Float[ArrayLike, "n 3 3"], normals: Float[ArrayLike, "n 3"]
    ) -> Float[ArrayLike, "n coefficient"]:
        """The first matrix of `design`."""

    def to_dataset(self) -> xr.Dataset:
        """The field's definition, as it is saved in `posterior.nc`."""

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """The inverse of `to_dataset`."""
