"""What junctions and maps keep of the phases of their grains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from gbe_jax.crystal.phases import (
    NAMELESS,
    Material,
    Phase,
)
from gbe_jax.errors import InputError

NOT_CHOSEN = -1


class Phased:
    """Grains, or points, of one phase or of several.

    Attributes:
        symmetry: the main phase's Laue group.
        phases: empty if the input names none.
        phase_ids: each grain's or point's place among them. None if there is only one.
    """

    symmetry: str
    phases: Material
    phase_ids: Int[np.ndarray, "..."] | None

    @property
    def material(self) -> Material:
        if self.phases[1:]:
            return self.phases
        return Material([(*self.phases, Phase(""))[0]._replace(symmetry=self.symmetry)])

    @property
    def groups(self) -> np.ndarray | None:
        """Each one's Laue group, as `Conventions` takes them."""
        if self.phase_ids is None:
            return None
        return np.array([phase.symmetry for phase in self.material])[self.phase_ids]

    @property
    def has_phases(self) -> bool:
        """Whether there are several."""
        return len(self.phases) > 1


def phase_fields(material: Material, ids: Int[np.ndarray, "..."]) -> dict[str, Any]:
    """The fields of a `Phased`."""
    is_needed = len(material) > 1 or (ids == NOT_CHOSEN).any()
    own = ids.astype(np.int8) if is_needed else None
    named = material if material[0].name else NAMELESS
    return {"symmetry": material[0].symmetry, "phases": named, "phase_ids": own}


def pool_phases(materials: Sequence[Material]) -> tuple[Material, list[Int[np.ndarray, "phase"]]]:
    """All the phases, matched by name, and where each material's own are among them.

    A nameless phase is the main one. If no material has several, they are all taken as one.
    """
    if not (several := [each for each in materials if each[1:]]):
        return materials[0], [np.zeros(1, int)] * len(materials)
    found: dict[str, Phase] = {}
    for phase in (phase for each in [*several, *materials] for phase in each if phase.name):
        found.setdefault(phase.name.casefold(), phase)
    pooled = Material(sorted(found.values(), key=lambda phase: not phase.is_crystal))
    for phase in (phase for each in materials for phase in each):
        if (known := pooled[pooled.find(phase.name)]).symmetry != phase.symmetry:
            raise InputError(
                f"{known.name} has the symmetry {known.symmetry} in one input, but "
                f"{phase.name or 'the only phase'} has {phase.symmetry} in another: give each "
                "phase its --symmetry, and each table its phase columns"
            )
    return pooled, [pooled.ids(each.names) for each in materials]
