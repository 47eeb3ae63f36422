"""Choose the one phase of a map whose boundaries are measured."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from gbe_jax.crystal.symmetry import laue_name
from gbe_jax.errors import DataWarning, InputError


class Phase(NamedTuple):
    name: str
    symmetry: str | None  # None if it is not stated, or its axes are open to doubt


def choose_phase(
    numbers: Int[np.ndarray, "point"],
    phases: Mapping[int, Phase],
    phase: int | None,
    symmetry: str | None,
) -> tuple[int, str]:
    """The phase and Laue group asked for, or else the most abundant phase and its own group.

    Points with a negative number are not indexed.
    """
    present, counts = np.unique(numbers[numbers >= 0], return_counts=True)
    if not len(present):
        raise InputError("no point is indexed: index the patterns, and export the map again")
    known = {int(each): phases.get(int(each), Phase("unnamed", None)) for each in present}
    listing = "; ".join(
        f"{number}: {each.name}, {count / counts.sum():.0%}"
        for (number, each), count in zip(known.items(), counts, strict=True)
    )
    if phase is None:
        phase = int(present[counts.argmax()])
        if len(present) > 1:
            warnings.warn(
                f"the map has several phases ({listing}). Phase {phase} is used; "
                "choose another with --phase.",
                DataWarning,
                stacklevel=3,
            )
    elif phase not in known:
        raise InputError(f"there is no phase {phase}: choose among those present ({listing})")
    stated = known[phase].symmetry
    if not (chosen := symmetry or stated):
        raise InputError(
            f"the map does not settle the symmetry of phase {phase}: give it with --symmetry"
        )
    if stated not in (None, chosen := laue_name(chosen)):
        warnings.warn(
            f"the map gives the symmetry as {stated}, but {chosen} is used, as requested.",
            DataWarning,
            stacklevel=3,
        )
    return phase, chosen
