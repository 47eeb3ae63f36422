"""Junctions with the basis at their boundaries, and the large products with it.

The basis stays on the device, in float32. Everything that has one row a junction is in the
caller's precision.
"""

from itertools import pairwise
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from gbe_jax._precision import full_precision
from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.herring import Herring, balance, turned
from gbe_jax.inference.symmetric.locking import Locks, Trap, blurs, stated_errors

_CHUNK = 256  # junctions in one product
_PANELS = 3  # the Gram matrix is symmetric, so only 6 of its 9 blocks are computed


class Forces(NamedTuple):
    """At each boundary: γ, and its first two derivatives as the normal turns about the line."""

    energies: Float[Array, "junction 3 ..."]
    torques: Float[Array, "junction 3 ..."]
    curvatures: Float[Array, "junction 3 ..."]
    tip_energies: Float[Array, "junction 3 ..."]  # γ if it is locked


class Batch(NamedTuple):
    """A free boundary has the field's energy and torque at its measured normal. A locked one has
    the energy at the tip of its cusp, and a torque that the field does not know.

    Attributes:
        entries: φ, ∂φ/∂θ and ∂²φ/∂θ² at some boundaries.
        measured, tips: the rows of `entries` for each boundary, when free and when locked.
        locks: the probability that it is locked, or a draw of whether it is.
        lock_slopes: the derivative of that probability, as the normal turns about the line.
        at_cones: 1 if its cusp is a cone, and 0 if it is a groove.
        normals, tip_normals: n in the plane across the line, when free and when locked.
        errors: the stated standard error of each normal, in radians.
        weights: 1 over the number of records of the junction's line.
    """

    entries: Float[Array, "row derivative coefficient"]
    measured: Int[Array, "junction 3"]
    tips: Int[Array, "junction 3"]
    locks: Float[Array, "junction 3"]
    lock_slopes: Float[Array, "junction 3"]
    at_cones: Float[Array, "junction 3"]
    normals: Float[Array, "junction 3 2"]
    tip_normals: Float[Array, "junction 3 2"]
    errors: Float[Array, "junction 3"]
    weights: Float[Array, "junction"]

    @classmethod
    def build(
        cls,
        field: SymmetricField,
        junctions: Junctions,
        locks: Locks,
        traps: list[Trap],
        weights: np.ndarray,
    ) -> Self:
        herring = Herring.from_junctions(junctions)
        matrices, tips = locks.misorientations.reshape(-1, 3, 3), locks.tips.reshape(-1, 3)

        # All twins of one trap have the same tip, but each facet or tilt has its own.
        twins = [trap.cusp for trap in traps if trap.cusp.kind == "twin"]  # which come first
        places = locks.traps.ravel()
        own = np.flatnonzero(places >= len(twins))
        tip_matrices = np.array([*(twin.misorientation for twin in twins), *matrices[own]])
        tips = np.array([*(twin.plane for twin in twins), *tips[own]]).reshape(-1, 3)
        labels = np.where(places < 0, np.arange(len(places)), len(places) + places)
        labels[own] = len(places) + len(twins) + np.arange(len(own))
        entries, rows = field.as_seen().tabulate(
            np.concatenate([matrices, tip_matrices.reshape(-1, 3, 3)]),
            np.concatenate([herring.normals.reshape(-1, 3), tips]),
            np.concatenate([herring.tangents.reshape(-1, 3), 0 * tips]),
            order=2,
            dtype=np.float32,
            blurs=np.pad(blurs(junctions, traps).ravel(), (0, len(tips))),
        )
        measured, tip_rows = rows[: len(places)], rows[labels]

        along = locks.turns(herring)
        cones = [place for place, trap in enumerate(traps) if trap.cusp.kind != "tilt"]
        distances = np.linalg.norm(locks.tips - herring.normals, axis=-1)
        return cls(
            entries,
            *jax.device_put(
                (
                    measured.reshape(-1, 3),
                    tip_rows.reshape(-1, 3),
                    locks.indeterminacy,
                    -locks.gradients * along / (distances + 1e-9),
                    1.0 * np.isin(locks.traps, cones),
                    herring.normals_plane,
                    locks.tip_normals(herring),
                    stated_errors(junctions),
                    weights,
                ),
                entries.device,
            ),
        )

    @full_precision()
    def forces(self, coefficients: Float[Array, "coefficient ..."]) -> Forces:
        """One pass over the basis. Trailing axes, such as draws, are carried along."""
        products = self.entries @ coefficients.astype(self.entries.dtype)
        return self.gather(products.astype(self.locks.dtype))

    def gather(self, products: Float[Array, "row derivative ..."]) -> Forces:
        """From any linear image of `entries`, such as itself."""
        energies, torques, curvatures = (products[self.measured, order] for order in range(3))
        return Forces(energies, torques, curvatures, products[self.tips, 0])

    def energies(self, forces: Forces) -> Float[Array, "junction 3 ..."]:
        """γ where each boundary lies, as far as that is known."""
        locks = jnp.expand_dims(self.locks, range(2, forces.energies.ndim))
        return forces.energies + locks * (forces.tip_energies - forces.energies)

    def residuals(self, forces: Forces) -> Float[Array, "junction 2 ..."]:
        """The net force on each junction, but for the torques of locked boundaries."""
        free, locked = (
            (1 - self.locks[..., None]) * self.normals,
            self.locks[..., None] * self.tip_normals,
        )
        return balance(
            (free, forces.energies), (turned(free), forces.torques), (locked, forces.tip_energies)
        )

    @full_precision()
    def pull_back(self, cotangents: Forces) -> Float[Array, "column coefficient"]:
        """The transpose of `forces`, for cotangents with a leading axis of columns."""
        products = jax.ShapeDtypeStruct(self.entries.shape[:2], self.locks.dtype)
        (by_row,) = jax.vmap(jax.linear_transpose(self.gather, products))(cotangents)
        totals = jnp.tensordot(by_row.astype(self.entries.dtype), self.entries, 2)
        return totals.astype(self.locks.dtype)

    @full_precision()
    def gram(
        self, whitening: Float[Array, "junction 2 2"], centring: Float[ArrayLike, "coefficient"]
    ) -> Float[Array, "coefficient coefficient"]:
        """XᵀX, where X takes centred coefficients to the whitened residuals."""
        count, width = len(self.weights), self.entries.shape[-1]
        num_chunks = -(-count // _CHUNK)
        size = -(-count // num_chunks)
        edges = np.linspace(0, width, (_PANELS if num_chunks > 1 else 1) + 1, dtype=int)

        def split(array: Array) -> Array:
            padding = [(0, num_chunks * size - count)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(num_chunks, size, *array.shape[1:])

        def add(panels: list[Array], chunk: tuple[Self, Array]) -> tuple[list[Array], None]:
            part, whitening = chunk
            rows = part.residuals(part.gather(self.entries))
            x, y = jnp.moveaxis(whitening.astype(rows.dtype), -1, 0)[..., None]
            rows = (x * rows[:, :1] + y * rows[:, 1:]).reshape(-1, width)
            rows -= rows[:, :1] * jnp.asarray(centring, rows.dtype)[None]
            return [
                panel + (rows[:, start:stop].T @ rows[:, :stop]).astype(panel.dtype)
                for panel, (start, stop) in zip(panels, pairwise(edges), strict=True)
            ], None

        chunks = jax.tree.map(split, (self._replace(entries=None), whitening))  # type: ignore[arg-type]
        empty = [
            jnp.zeros((stop - start, stop), whitening.dtype) for start, stop in pairwise(edges)
        ]
        panels, _ = jax.lax.scan(add, empty, chunks)
        lower = jnp.concatenate([jnp.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in panels])
        return jnp.tril(lower) + jnp.tril(lower, -1).T
