"""From junctions to the arrays of the misorientation model."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.errors import InputError
from gbe_jax.fields.misorientation import MisorientationField
from gbe_jax.inference.misorientation.likelihood import AngleLikelihood
from gbe_jax.inference.misorientation.twins import Twinning


class Ingredients(NamedTuple):
    """All that the junctions settle before any energy is fitted.

    Attributes:
        values: the field's basis at each boundary.
        weights: under which the records of one triple line count once together.
    """

    field: MisorientationField
    twinning: Twinning
    values: Float[np.ndarray, "junction*3 coefficient"]
    likelihood: AngleLikelihood
    weights: Float[np.ndarray, "junction"]

    @classmethod
    def of(cls, junctions: Dihedrals, columnar: bool = False) -> Self:
        """Find the twins and build the basis. Needs float64."""
        if columnar and not junctions.sectioned.any():
            raise InputError("--columnar is for sections, but these are true angles: leave it out")
        lines = junctions.triplets()
        weights = 1 / np.bincount(lines)[lines]
        twinning = Twinning.find(junctions, weights)
        if (twinning.is_twin.sum(axis=1) > 1).all():
            raise InputError(
                "two twins meet at every junction, so no angle says anything of the energies: "
                "map a larger area"
            )
        field = MisorientationField.create(3 * len(junctions), junctions.symmetry, twinning.twins)
        values = field.values(
            junctions.misorientations.reshape(-1, 3, 3), twinning.normals.reshape(-1, 3)
        )
        likelihood = AngleLikelihood.of(junctions, twinning.is_twin, twinning.heights, columnar)
        return cls(field, twinning, values, likelihood, weights)
