"""Energies in J/m² that were measured or computed apart from the junctions."""

from numbers import Real
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.familiar import general_boundaries
from gbe_jax.crystal.phases import Material
from gbe_jax.errors import InputError

DOUBTFUL, USELESS = 0.1, 1 / 3
"""Relative standard deviations of a scale. Beyond the second, energies have no useful interval."""

_MOST_ENERGY = 20.0  # J/m²: several times that of any solid


class Known(NamedTuple):
    """Each is the mean energy of the `boundaries` that it owns or, with none, of the fitted ones.

    Attributes:
        errors: standard deviations, or NaN.
    """

    names: list[str]
    energies: Float[np.ndarray, "known"]
    errors: Float[np.ndarray, "known"]
    boundaries: Boundaries
    owners: Int[np.ndarray, "boundary"]

    @property
    def is_single(self) -> Bool[np.ndarray, "boundary"]:
        return np.bincount(self.owners)[self.owners] == 1


def require_known_energy(energy: float, error: float) -> None:
    if not (isinstance(energy, Real) and 0 < float(energy) <= _MOST_ENERGY):
        raise InputError(
            f"the known energy must be in J/m², above 0 and at most {_MOST_ENERGY:g}, not "
            f"{energy!r}. Divide mJ/m² by 1,000"
        )
    if not (isinstance(error, Real) and 0 <= float(error) < energy):
        raise InputError(f"its error must be at least 0 and less than the energy, not {error!r}")


def reference_boundaries(
    reference: str | Boundaries, material: Material, c_over_a: float | None
) -> Boundaries:
    if isinstance(reference, Boundaries) and len(reference):
        return reference
    if not isinstance(reference, str):
        raise InputError("the reference must be a boundary's name, 'general', 'mean' or Boundaries")
    if reference.strip().lower() == "mean":
        return Boundaries.from_crystal(np.empty((0, 3, 3)), np.empty((0, 3)))
    phases, _, name = reference.rpartition(":")
    if name.strip().lower() == "general":
        interface = material.find_interface(phases)
        return general_boundaries(interface.symmetry).between(interface.names if phases else None)
    return Boundaries.from_names(reference, symmetry=material, c_over_a=c_over_a)
