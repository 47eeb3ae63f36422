"""The published field: each component of ξ is a sum of five one-dimensional B-spline expansions."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, Int

from gbe_jax._precision import full_precision
from gbe_jax._pytrees import pytree, static
from gbe_jax.basis.field import Field, Group
from gbe_jax.crystal.parameters import five_parameters, tabulate_parameters
from gbe_jax.crystal.symmetry import laue_name

_GROUP = 1024  # boundaries in one call


def spline_basis(fractions: Float[Array, "..."], num_basis: int) -> Float[Array, "... basis"]:
    """Evenly spaced cubic B-splines that sum to 1 on [0, 1]."""
    centres = jnp.arange(num_basis, dtype=fractions.dtype) - 1
    centres = jnp.expand_dims(centres, range(fractions.ndim))
    distances = jnp.abs(fractions[..., None] * (num_basis - 3) - centres)
    return (jnp.maximum(2 - distances, 0) ** 3 - 4 * jnp.maximum(1 - distances, 0) ** 3) / 6


@pytree
class AdditiveField(Field):
    """ξᵢ(b) = Σⱼ Σᵣ Bᵣ(bⱼ) βⱼᵣᵢ, in the frame of the boundary's standard description.

    The parameters b are those of `crystal.parameters.five_parameters`. Each spline is even in
    the position among its knots, and the field is constant beyond the outer ones.
    """

    knots: Float[np.ndarray, "5 knot"]
    symmetry: str = static()

    @classmethod
    def from_parameters(
        cls, parameters: Float[ArrayLike, "n 5"], symmetry: str, num_basis: int
    ) -> Self:
        """`num_basis` splines a parameter, with knots near the quantiles of the observed ones.

        With even knots a spline could rest on a single boundary, and then meet the norm shell
        all by itself with a vector along that junction's line.
        """
        fractions = np.linspace(0, 1, num_basis - 2)
        quantiles = np.quantile(np.asarray(parameters), fractions, axis=0).T
        # A little of the even grid keeps knots apart where many boundaries share a value.
        even = np.linspace(quantiles[:, 0] - 1e-3, quantiles[:, -1] + 1e-3, len(fractions), axis=1)
        return cls(0.9 * quantiles + 0.1 * even, laue_name(symmetry))

    @property
    def num_basis(self) -> int:
        return self.knots.shape[1] + 2

    @property
    def num_coefficients(self) -> int:
        return 15 * self.num_basis

    @jax.jit
    def splines(self, parameters: Float[Array, "... 5"]) -> Float[Array, "... function"]:
        """The 5m splines, which the three components share."""
        fractions = jnp.linspace(0, 1, self.knots.shape[1], dtype=parameters.dtype)
        place = jax.vmap(jnp.interp, (-1, 0, None), -1)
        splines = spline_basis(
            place(parameters, self.knots.astype(parameters.dtype), fractions), self.num_basis
        )
        return splines.reshape(*parameters.shape[:-1], 5 * self.num_basis)

    def basis(
        self,
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
        interface: int = 0,
    ) -> Float[Array, "coefficient"]:
        matrices, normals = (jnp.asarray(each, float)[None] for each in (misorientation, normal))
        return self._along(matrices, normals, normals)[0]

    @full_precision()
    def capillarity(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, "3"]:
        """ξ at one boundary, in the frame of crystal a."""
        boundary = jnp.asarray(misorientation, float), jnp.asarray(normal, float)
        parameters, frame = five_parameters(*boundary, self.symmetry)
        return self.splines(parameters) @ jnp.reshape(coefficients, (-1, 3)) @ frame

    def groups(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"] | None = None,
        interfaces: Int[ArrayLike, "n"] = 0,
    ) -> Iterator[Group]:
        """ξ is no gradient here, so what stands for the derivative is ξ·t."""
        at = [
            *map(np.asarray, (misorientations, normals, normals if tangents is None else tangents))
        ]
        for first in range(0, count := len(at[0]), _GROUP):
            rows = np.minimum(np.arange(first, first + _GROUP), count - 1)
            yield np.unique(rows), self._along(*(part[rows] for part in at))

    @jax.jit
    @full_precision()
    def _along(self, misorientations: Array, normals: Array, directions: Array) -> Array:
        """The matrix that takes β to ξ·direction."""
        parameters, frames = tabulate_parameters(misorientations, normals, self.symmetry)
        components = jnp.einsum("nij,nj->ni", frames, directions)
        return (self.splines(parameters)[:, :, None] * components[:, None]).reshape(len(frames), -1)

    def to_dataset(self) -> xr.Dataset:
        knots = (("parameter", "knot"), np.asarray(self.knots))
        return xr.Dataset({"knots": knots}, attrs={"symmetry": self.symmetry})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        return cls(dataset["knots"].to_numpy(), laue_name(dataset.attrs["symmetry"]))
