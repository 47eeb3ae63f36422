"""A field at a set of junctions, as the matrices that a model multiplies its coefficients by."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float

from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.field import Field
from gbe_jax.cusps.locking import Locks
from gbe_jax.cusps.saving import load_cusps, load_traps
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError, whole_number
from gbe_jax.herring import Herring
from gbe_jax.inference.assembly import Choices, assemble
from gbe_jax.inference.model import Model
from gbe_jax.inference.results import Fit
from gbe_jax.numpyro.gauged import GaugedField, constants

_MOST_ENTRIES = 2**27  # of `energies`: 1 GiB in float64, and 3 GiB with the other matrices


@dataclass(frozen=True, eq=False)
class Design(GaugedField):
    """Linear maps from a field's coefficients β: `design.energies @ β`, and so on.

    Attributes:
        field: the basis.
        herring: the geometry of the junctions.
        energies: to γ at each boundary.
        torques: to ∂γ/∂θ at each boundary, as it turns about the line.
        residuals: to the net force on each junction.
        isotropic: the coefficients that come closest to γ = 1 everywhere. Their mean energy is 1.
        junctions: as they were given. In the matrices, a boundary that is locked in a cusp lies at
            its tip, with no torque.
        fixed: with the cusps that a fit found. Its prior and its noise are learned when needed.
    """

    field: Field
    herring: Herring
    energies: Float[np.ndarray, "junction 3 coefficient"]
    torques: Float[np.ndarray, "junction 3 coefficient"]
    residuals: Float[np.ndarray, "junction 2 coefficient"]
    isotropic: Float[np.ndarray, "coefficient"]
    junctions: Junctions | None = None
    fixed: xr.Dataset | None = None

    @classmethod
    def from_junctions(
        cls, junctions: Junctions, field: Field | None = None, *, size: int | None = None
    ) -> Self:
        """The design of `field`. By default it is the one that `fit` would choose, or like it but
        with about `size` evenly spread bumps, beside some 150 functions at special boundaries."""
        if field is not None and size is not None:
            raise InputError("give a field or a size, but not both")
        Herring.from_junctions(junctions)  # refuses unusable junctions before any work
        size = None if size is None else whole_number("size", size, least=1)
        if field is not None and not isinstance(field, Expansion):
            return cls._build(junctions, field, Locks.of(junctions, []))
        model: Any = assemble(junctions, Choices(field=field, num_bumps=size))
        return cls._build(junctions, model.field, model.sources[0].locks)

    @classmethod
    def from_fit(cls, fit: Any) -> Self:
        """With all that a fit learned, at the junctions that it used. Takes a fit or its path."""
        opened = Fit.open(fit)
        junctions = opened.triples
        design = cls._build(junctions, opened.field, Locks.of(junctions, load_traps(opened.fixed)))
        return replace(design, fixed=opened.fixed)

    @classmethod
    def _build(cls, junctions: Junctions, field: Field, locks: Locks) -> Self:
        if 3 * len(junctions) * field.num_coefficients > _MOST_ENTRIES:
            raise InputError(
                f"{len(junctions):,} junctions and {field.num_coefficients:,} coefficients are too "
                "many for dense matrices: ask for a smaller field, as with size=300, or pass fewer "
                "junctions"
            )
        herring = locks.herring(junctions)
        with jax.enable_x64(True):
            energies, torques = (
                np.asarray(part, float) for part in herring.basis(field, junctions.interfaces)
            )
            residuals = np.asarray(herring.residuals(energies, torques))
        rows = energies.reshape(-1, field.num_coefficients)
        sums, isotropic = rows.sum(axis=0), constants(field)
        if not isinstance(field, Expansion):  # in which each interface begins with its constant
            gram = rows.T @ rows
            isotropic = np.linalg.solve(gram + 1e-14 * np.trace(gram) * np.eye(len(gram)), sums)
        isotropic *= len(rows) / (sums @ isotropic)
        return cls(field, herring, energies, torques, residuals, isotropic, junctions)

    def _assemble(self) -> Model:
        if self.junctions is None or not isinstance(self.field, Expansion):
            raise InputError(
                "only a symmetric field has a learned prior and noise: give sample_field a "
                "deviation, and use observe_balance"
            )
        cusps = None if self.fixed is None else (load_cusps(self.fixed), load_traps(self.fixed))
        return assemble(self.junctions, Choices(field=self.field, cusps=cusps))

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
