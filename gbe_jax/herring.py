"""The Herring equation, (ξ₁ + ξ₂ + ξ₃) × l = 0, and its likelihood.

Across the line l, boundary k pulls with γₖ nₖ + (∂γₖ/∂θ) tₖ, where t = l × n and θ turns n about
l. The sum of the three is a junction's residual: two numbers, both zero in equilibrium.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gbe_jax.basis.field import BoundaryFunction, Field
from gbe_jax.crystal.embedding import AnyArray
from gbe_jax.crystal.rotations import unit
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError, name_junctions


class Herring(NamedTuple):
    """The geometry of each junction's force balance.

    Attributes:
        misorientations: M of each boundary, with crystal a as its `Interface` has it.
        normals: n, in the frame of the boundary's crystal a.
        tangents: t = l × n, in the same frame.
        normals_plane: n in the plane across the line, with the first normal along the first
            axis. The tangent is this vector turned by +90°.
    """

    misorientations: Float[np.ndarray, "junction 3 3 3"]
    normals: Float[np.ndarray, "junction 3 3"]
    tangents: Float[np.ndarray, "junction 3 3"]
    normals_plane: Float[np.ndarray, "junction 3 2"]

    @classmethod
    def from_junctions(cls, junctions: Junctions) -> Self:
        """The geometry of `junctions`, none of whose normals may lie along its line."""
        lines = junctions.lines_sample[:, None]
        tangents = np.cross(lines, junctions.normals_sample)
        if (along := (np.linalg.norm(tangents, axis=-1) < 1e-9).any(axis=1)).any():
            raise InputError(
                f"{name_junctions(np.flatnonzero(along))}: a normal lies along the line. "
                "Pass junctions[junctions.usable()]."
            )
        tangents = unit(tangents)
        frame = np.concatenate([np.cross(tangents[:, :1], lines), tangents[:, :1]], axis=1)
        boundaries = junctions.boundaries.ordered(junctions.material)[0]
        return cls(
            boundaries.misorientations.reshape(-1, 3, 3, 3),
            boundaries.normals_crystal.reshape(-1, 3, 3),
            boundaries.to_crystal(tangents.reshape(-1, 3)).reshape(-1, 3, 3),
            np.cross(tangents, lines) @ frame.mT,
        )

    @property
    def tangents_plane(self) -> Float[np.ndarray, "junction 3 2"]:
        """t in the plane across the line."""
        return turned(self.normals_plane)

    def residuals(
        self,
        energies: Float[ArrayLike, "junction 3 ..."],
        torques: Float[ArrayLike, "junction 3 ..."],
    ) -> Float[Array, "junction 2 ..."]:
        """Σₖ γₖ nₖ + (∂γₖ/∂θ) tₖ. Trailing axes, such as draws, are carried along."""
        return balance((self.normals_plane, energies), (self.tangents_plane, torques))

    def energies_and_torques(
        self, capillarity: BoundaryFunction
    ) -> tuple[Float[Array, "junction 3"], Float[Array, "junction 3"]]:
        """ξ·n and ξ·t at every boundary, for any `capillarity(M, n_a)`."""
        vectors = jax.vmap(jax.vmap(capillarity))(
            jnp.asarray(self.misorientations), jnp.asarray(self.normals)
        )
        return jnp.vecdot(vectors, self.normals), jnp.vecdot(vectors, self.tangents)

    def basis(
        self, field: Field, interfaces: ArrayLike = 0
    ) -> tuple[Float[np.ndarray, "junction 3 coefficient"], np.ndarray]:
        """The arrays that take a field's coefficients to energies and to torques."""
        values, slopes = field.design(
            self.misorientations.reshape(-1, 3, 3),
            self.normals.reshape(-1, 3),
            self.tangents.reshape(-1, 3),
            np.ravel(interfaces),
        )
        shape = (-1, 3, field.num_coefficients)
        return values.reshape(shape), slopes.reshape(shape)

    def design(self, field: Field) -> Float[Array, "junction 2 coefficient"]:
        """The array that takes a field's coefficients to the residuals."""
        return self.residuals(*self.basis(field))


def turned(vectors: AnyArray) -> AnyArray:
    """Vectors in the plane across a line, turned by +90°: t from n."""
    xp: Any = vectors.__array_namespace__()
    return xp.stack([-vectors[..., 1], vectors[..., 0]], axis=-1)


@jax.jit
def balance(
    *pulls: tuple[Float[ArrayLike, "junction 3 axis"], Float[ArrayLike, "junction 3 ..."]],
) -> Float[Array, "junction axis ..."]:
    """The net force Σₖ size·direction, from pairs such as (n, γ) and (t, γ′)."""
    terms = [  # unrolled, since the terms then fuse into one pass and a batched product does not
        jnp.expand_dims(directions[:, k], range(2, sizes.ndim)).astype(sizes.dtype)
        * sizes[:, k, None]
        for directions, sizes in jax.tree.map(jnp.asarray, pulls)
        for k in range(3)
    ]
    return sum(terms[1:], terms[0])


@jax.jit
def herring_log_likelihood(
    residuals: Float[ArrayLike, "... 2"],
    scale: Float[ArrayLike, "..."],
    degrees_of_freedom: Float[ArrayLike, ""] | None = None,
) -> Float[Array, "..."]:
    """The log density of each junction's residual: isotropic Gaussian, or Student's t."""
    variance = jnp.square(scale)
    squared = jnp.sum(jnp.square(residuals), axis=-1) / variance
    # In two dimensions both families have the same normalising constant.
    normaliser = jnp.log(2 * jnp.pi * variance)
    if degrees_of_freedom is None:
        return -squared / 2 - normaliser
    freedom = jnp.asarray(degrees_of_freedom)
    return -(freedom / 2 + 1) * jnp.log1p(squared / freedom) - normaliser
