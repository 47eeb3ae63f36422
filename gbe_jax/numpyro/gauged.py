"""What the designs share: a field whose mean energy is 1, and the prior that `fit` learns."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from gbe_jax.basis.field import Field
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.inference.model import Model
from gbe_jax.numpyro.learned import LearnedModel


class GaugedField:
    """
    Attributes:
        energies: the map from the field's coefficients to γ at each boundary.
        isotropic: the coefficients of a constant whose mean energy is 1.
    """

    field: Field
    energies: Float[np.ndarray, "junction 3 coefficient"]
    isotropic: Float[np.ndarray, "coefficient"]

    def _assemble(self) -> Model:
        raise NotImplementedError

    @cached_property
    def _model(self) -> LearnedModel:
        # The first to ask may be a model that is being traced.
        with jax.core.eval_context(), jax.enable_x64(True):
            return LearnedModel.of(self._assemble(), self.mean_energy)

    @property
    def _no_departure(self) -> ArrayLike:
        """The departure at which all energies are equal."""
        return 0

    @property
    def deviations(self) -> Float[np.ndarray, "coefficient"]:
        """The prior standard deviation of each departure, as `fit` learns it."""
        return self._model.deviations

    def discrepancy(self, boundaries: Boundaries) -> Float[np.ndarray, "boundary feature"]:
        """The map from standard normals to ε, the energy that is finer than the field."""
        model = self._model
        with jax.enable_x64(True):
            return np.asarray(
                model.discrepancy.features(jnp.asarray(self.at(boundaries)), model.mode)
            )

    def at(self, boundaries: Boundaries) -> Float[np.ndarray, "boundary coefficient"]:
        """The map to γ at any boundaries."""
        with jax.enable_x64(True):
            values = self.field.at(boundaries.located(self.field.material))
            return np.asarray(values, float)

    @property
    def levels(self) -> Int[np.ndarray, "coefficient"]:
        """Each coefficient's resolution, counted from 0. Give each its own prior variance."""
        return self.field.level_numbers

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


def constants(field: Field) -> Float[np.ndarray, "coefficient"]:
    """1 for the first function of each interface."""
    return 1.0 * np.isin(range(field.num_coefficients), [x.start for x in field.blocks.values()])
