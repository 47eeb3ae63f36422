"""What predictions and figures ask of a field, whichever model made it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, Int

from gbe_jax._precision import full_precision
from gbe_jax.basis.twins import Twin
from gbe_jax.crystal.phases import Located, Material
from gbe_jax.errors import InputError

BoundaryFunction = Callable[[Float[Array, "3 3"], Float[Array, "3"]], Array]
Group = tuple[Int[np.ndarray, "member"], Float[Array, "group coefficient"]]
"""Some boundaries' places, and a matrix that begins with a row for each of them."""


def capillarity(
    energy: BoundaryFunction, misorientation: Float[ArrayLike, "3 3"], normal: Float[ArrayLike, "3"]
) -> Float[Array, "3"]:
    """ξ = γn + ∇ₙγ in the frame of crystal a, for any differentiable `energy(M, n_a)`."""
    misorientation, normal = jnp.asarray(misorientation), jnp.asarray(normal)
    value, gradient = jax.value_and_grad(energy, argnums=1)(misorientation, normal)
    return gradient + (value - gradient @ normal) * normal


class Field:
    """An energy γ = Σ βᵢφᵢ. Subclasses are frozen pytrees, and define the first four members.

    Misorientations are M = g_a g_bᵀ, and all vectors are in the frame of crystal a. Where
    no interface is given, boundaries lie in the main phase.
    """

    symmetry: str

    @property
    def num_coefficients(self) -> int:
        raise NotImplementedError

    def basis(
        self,
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
        interface: int = 0,
    ) -> Float[Array, "coefficient"]:
        """φ at one boundary, as a pure function."""
        raise NotImplementedError

    def groups(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"] | None = None,
        interfaces: Int[ArrayLike, "n"] = 0,
    ) -> Iterator[Group]:
        """φ at many boundaries or, as each normal turns toward a tangent, its derivative.

        All groups have one length, so that a function of them compiles once.
        """
        raise NotImplementedError

    def to_dataset(self) -> xr.Dataset:
        """The field's definition, as it is saved in `posterior.nc`."""
        raise NotImplementedError

    @property
    def material(self) -> Material:
        return Material.of(self.symmetry)

    @property
    def blocks(self) -> dict[int, slice]:
        """The coefficients of each `Interface`, by its number."""
        return {0: slice(0, self.num_coefficients)}

    def require(self, interface: int) -> None:
        if interface not in (blocks := self.blocks):
            fitted = ", ".join(self.material.interface(number).name for number in blocks)
            raise InputError(
                f"no fitted junction has a {self.material.interface(interface).name} boundary, so "
                f"its energy is unknown: choose among {fitted}"
            )

    @property
    def has_planes(self) -> bool:
        """Whether the energy varies with the plane, beyond telling coherent twins apart."""
        return True

    @property
    def level_numbers(self) -> Int[np.ndarray, "coefficient"]:
        """Coefficients of one number share a prior."""
        return np.zeros(self.num_coefficients, int)

    @property
    def twins(self) -> list[Twin]:
        """Those at which the energy has a step."""
        return []

    @property
    def is_fine(self) -> Float[np.ndarray, "coefficient"]:
        """1 for the functions that limit the resolution, and otherwise 0."""
        return np.zeros(self.num_coefficients)

    @property
    def is_hidden(self) -> Float[np.ndarray, "coefficient"]:
        """1 for those that keep their prior."""
        return np.zeros(self.num_coefficients)

    @full_precision()
    def energy(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, ""]:
        """γ at one boundary, as a pure function for `jit`, `vmap` and `grad`."""
        return self.basis(misorientation, normal) @ jnp.asarray(coefficients, float)

    def capillarity(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, "3"]:
        """ξ at one boundary, likewise."""
        return capillarity(lambda *at: self.energy(coefficients, *at), misorientation, normal)

    def values(self, *at: Any) -> Float[np.ndarray, "n coefficient"]:
        """What `groups` gives, as one matrix on the host."""
        values = np.empty((len(np.asarray(at[0])), self.num_coefficients), jnp.result_type(float))
        for rows, group in self.groups(*at):
            values[rows] = np.asarray(group)[: len(rows)]
        return values

    def at(self, located: Located) -> Float[np.ndarray, "n coefficient"]:
        """φ, for boundaries of any phases."""
        return self.values(*located[:2], None, located.interfaces)

    def design(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"],
        interfaces: Int[ArrayLike, "n"] = 0,
    ) -> tuple[Float[np.ndarray, "n coefficient"], Float[np.ndarray, "n coefficient"]]:
        """The matrices that take β to the energies ξ·n and to the torques ξ·t, for unit t ⊥ n."""
        energies, torques = (
            self.values(misorientations, normals, each, interfaces) for each in (None, tangents)
        )
        return energies, torques

    def __repr__(self) -> str:
        kind, phases = type(self).__name__, self.material.describe()
        return f"<{kind}: {self.num_coefficients} coefficients, {phases}>"
