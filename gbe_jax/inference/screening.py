"""What a fit accepts, and which junctions it uses."""

import warnings

import numpy as np

from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import DataWarning, InputError, name_junctions
from gbe_jax.io.loading import load_junctions

MOST_JUNCTIONS = 250_000


def as_junctions(source: object, symmetry: str | None) -> Junctions:
    return load_junctions(source, symmetry=symmetry)


def require_fittable(junctions: Junctions, origin: str = "the input") -> None:
    """Refuse more junctions than the stated limit, and a set with none that can be used."""
    if len(junctions) > MOST_JUNCTIONS:
        raise InputError(
            f"{origin} has {len(junctions):,} junctions, more than the limit of "
            f"{MOST_JUNCTIONS:,}. Fit a random subset, and predict at the rest."
        )
    if not junctions.usable().any():
        raise InputError(
            f"no junction of {origin} can be used: {'; '.join(_name_faults(junctions))}. "
            "`gbe-jax check` describes the input."
        )


def screen(junctions: Junctions) -> np.ndarray:
    """Which junctions to fit. Warns of the others."""
    used = junctions.usable()
    for fault in _name_faults(junctions):
        warnings.warn(f"left out {fault}", DataWarning, stacklevel=4)
    return used


def _name_faults(junctions: Junctions) -> list[str]:
    return [
        f"{name_junctions(np.flatnonzero(mask))} ({reason})"
        for reason, mask in junctions.faults().items()
        if mask.any()
    ]
