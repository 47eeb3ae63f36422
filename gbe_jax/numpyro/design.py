"""A field at a set of junctions, as the matrices that a model multiplies its coefficients by."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.fields.base import Field
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.herring import Herring
from gbe_jax.inference.results import Fit

_MOST_ENTRIES = 2**27  # of `energies`: 1 GiB in float64, and 3 GiB with the other matrices


@dataclass(frozen=True, eq=False)
class Design:
    """Linear maps from a field's coefficients β: `design.energies @ β`, and so on.

    Attributes:
        field: the basis.
        herring: the geometry of the junctions.
        energies: to γ at each boundary.
        torques: to ∂γ/∂θ at each boundary, as it turns about the line.
        residuals: to the net force on each junction.
        isotropic: the coefficients that come closest to γ = 1 everywhere. Their mean energy is 1.
    """

    field: Field
    herring: Herring
    energies: Float[np.ndarray, "junction 3 coefficient"]
    torques: Float[np.ndarray, "junction 3 coefficient"]
    residuals: Float[np.ndarray, "junction 2 coefficient"]
    isotropic: Float[np.ndarray, "coefficient"]

    @classmethod
    def from_junctions(cls, junctions: Junctions, field: Field | None = None) -> Self:
        """The design of `field`: by default a symmetric one that sizes itself from the data."""
        with jax.enable_x64(True):
            herring = Herring.from_junctions(junctions)
            if field is None:
                field = SymmetricField.from_boundaries(junctions.boundaries, junctions.symmetry)
            if 3 * len(junctions) * field.num_coefficients > _MOST_ENTRIES:
                raise InputError(
                    f"{len(junctions):,} junctions and {field.num_coefficients:,} coefficients "
                    "are too many for dense matrices: pass a smaller field, such as "
                    "Design.from_junctions(junctions[:500]).field, or fewer junctions"
                )
            energies, torques = (np.asarray(part, float) for part in herring.basis(field))
            residuals = np.asarray(herring.residuals(energies, torques))
        rows = energies.reshape(-1, field.num_coefficients)
        gram, sums = rows.T @ rows, rows.sum(axis=0)
        isotropic = np.linalg.solve(gram + 1e-14 * np.trace(gram) * np.eye(len(gram)), sums)
        return cls(
            field, herring, energies, torques, residuals, isotropic * len(rows) / (sums @ isotropic)
        )

    @classmethod
    def from_fit(cls, fit: Any) -> Self:
        """The design of a fit's field at the junctions that it used. Takes a fit or its path."""
        opened = Fit.open(fit)
        return cls.from_junctions(opened.junctions[opened.used], opened.field)

    def at(self, boundaries: Boundaries) -> Float[np.ndarray, "boundary coefficient"]:
        """The map to γ at any boundaries."""
        with jax.enable_x64(True):
            values = self.field.values(boundaries.misorientations, boundaries.normals_crystal)
            return np.asarray(values, float)

    @property
    def levels(self) -> Int[np.ndarray, "coefficient"]:
        """Each coefficient's resolution, counted from 0. Give each its own prior variance."""
        return np.asarray(getattr(self.field, "levels", np.zeros(len(self.isotropic), int)))

    @cached_property
    def mean_energy(self) -> Float[np.ndarray, "coefficient"]:
        """The map to the mean of γ over the junctions' boundaries."""
        return self.energies.mean(axis=(0, 1))

    def coefficients(
        self, departure: Float[ArrayLike, "... coefficient"]
    ) -> Float[Array, "... coefficient"]:
        """`isotropic` plus a departure from it, less the constant that keeps the mean γ at 1."""
        departure = jnp.asarray(departure)
        return departure + (1 - departure @ self.mean_energy)[..., None] * self.isotropic

    def positivity(self, *boundaries: Boundaries) -> tuple[np.ndarray, np.ndarray]:
        """The walls (F, g) on a departure that keep γ ≥ 0: at `boundaries`, or the junctions'."""
        rows = np.vstack([self.at(each) for each in boundaries] or list(self.energies))
        offsets = rows @ self.isotropic
        return rows - np.outer(offsets, self.mean_energy), offsets

    def log_likelihood(
        self, coefficients: Float[ArrayLike, "coefficient"], scale: ArrayLike
    ) -> Array:
        """The Gaussian Herring likelihood, summed, at a cost that does not grow with the data."""
        squares = jnp.sum(jnp.square(self._residual_factor @ jnp.asarray(coefficients)))
        variance = jnp.square(scale)
        return -squares / (2 * variance) - len(self.residuals) * jnp.log(2 * jnp.pi * variance)

    @cached_property
    def _residual_factor(self) -> Float[np.ndarray, "_ coefficient"]:
        return np.asarray(np.linalg.qr(self.residuals.reshape(-1, len(self.isotropic)), mode="r"))
