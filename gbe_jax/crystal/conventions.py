"""The ways in which other programs write orientations and normals, and the way back to ours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.phases import Material, Symmetries
from gbe_jax.crystal.rotations import from_axis_angle, from_bunge
from gbe_jax.crystal.symmetry import HEXAGONAL_LATTICES
from gbe_jax.errors import InputError, require_choice

# How many places the normal opposite a grain stands after that grain's own place.
PAIRINGS = {"opposite": 0, "next": 1, "previous": 2}
_X_FROM_A_DEGREES = {"a": 0.0, "a*": 30.0}
# A quarter turn about X brings a two-fold axis from Y to Z.
_FROM_MONOCLINIC = {"z": np.eye(3), "y": np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])}


@dataclass(frozen=True)
class Conventions:
    """How a file is to be read. The defaults are the package's own conventions."""

    radians: bool = False
    active: bool = False
    pairing: str = "opposite"
    hexagonal_x: str = "a"
    monoclinic_axis: str = "z"

    def __post_init__(self) -> None:
        require_choice("pairing", self.pairing, PAIRINGS)
        require_choice("hexagonal X axis", self.hexagonal_x, _X_FROM_A_DEGREES)
        require_choice("monoclinic axis", self.monoclinic_axis, _FROM_MONOCLINIC)

    def require_lattice(self, symmetry: Symmetries) -> None:
        """Refuse to turn the axes of crystals that have only one convention for them."""
        groups = [phase.symmetry for phase in Material.of(symmetry)]
        named = " or ".join(dict.fromkeys(groups))
        if self.hexagonal_x != "a" and set(groups).isdisjoint(HEXAGONAL_LATTICES):
            raise InputError(
                f"--hexagonal-x applies to hexagonal and trigonal crystals, not to {named}: "
                "leave it out, or give the crystal's --symmetry"
            )
        if self.monoclinic_axis != "z" and "2/m" not in groups:
            raise InputError(
                f"--monoclinic-axis applies to 2/m, not to {named}: leave it out, or give "
                "--symmetry 2/m"
            )

    def from_angles(
        self, bunge: Float[np.ndarray, "... 3"], groups: Any = None
    ) -> Float[np.ndarray, "... 3 3"]:
        """Our orientations, from Bunge angles as they are written."""
        return self.from_matrices(from_bunge(bunge, degrees=not self.radians), groups)

    def from_matrices(
        self, written: Float[np.ndarray, "... 3 3"], groups: Any = None
    ) -> Float[np.ndarray, "... 3 3"]:
        """Our orientations (passive, X ∥ a), from matrices as they are written.

        Among several phases, `groups` gives each crystal's Laue group, since only some are turned.
        """
        return self._turn(groups) @ (written.mT if self.active else written)

    def to_matrices(
        self, ours: Float[np.ndarray, "... 3 3"], groups: Any = None
    ) -> Float[np.ndarray, "... 3 3"]:
        """The inverse of `from_matrices`."""
        passive = self._turn(groups).mT @ ours
        return passive.mT if self.active else passive

    def _turn(self, groups: Any) -> Float[np.ndarray, "... 3 3"]:
        about_c = from_axis_angle((0, 0, 1), _X_FROM_A_DEGREES[self.hexagonal_x])
        about_x = _FROM_MONOCLINIC[self.monoclinic_axis]
        if groups is None:
            return about_c @ about_x
        kinds = np.isin(groups, HEXAGONAL_LATTICES) + 2 * np.isin(groups, ["2/m"])
        return np.stack([np.eye(3), about_c, about_x])[kinds]
