"""What a fit accepts, and which junctions it uses."""

import os
import warnings
from dataclasses import replace

import numpy as np

from gbe_jax.crystal.symmetry import laue_name
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import DataWarning, InputError, name_junctions
from gbe_jax.io.loading import extract_junctions, load_junctions

MOST_JUNCTIONS = 250_000


def as_junctions(source: object, symmetry: str | None) -> Junctions:
    """The junctions of `source`, with `symmetry` in place of their own if it is given."""
    if isinstance(source, Junctions):
        return replace(source, symmetry=laue_name(symmetry or source.symmetry))
    if isinstance(source, GrainMap):
        return extract_junctions(source, symmetry=symmetry)
    if isinstance(source, str | os.PathLike):
        return load_junctions(source, symmetry=symmetry)
    raise InputError(
        f"fit takes junctions, a grain map or a file, not {type(source).__name__}: "
        "for arrays, use gbe_jax.Junctions.from_arrays or gbe_jax.GrainMap.from_arrays"
    )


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
    """Which junctions to fit. Warns of the others, and of those that are kept but odd."""
    used = junctions.usable()
    for fault in _name_faults(junctions):
        warnings.warn(f"left out {fault}", DataWarning, stacklevel=4)
    reflex = np.flatnonzero(used & (junctions.dihedral_angles > 180 + 1e-6).any(axis=1))
    if len(reflex):
        warnings.warn(
            f"kept {name_junctions(reflex)} in spite of a dihedral angle over 180°, which noise "
            "or a strong torque can cause; so can a normal with the wrong sign",
            DataWarning,
            stacklevel=4,
        )
    return used


def _name_faults(junctions: Junctions) -> list[str]:
    return [
        f"{name_junctions(np.flatnonzero(mask))} ({reason})"
        for reason, mask in junctions.faults().items()
        if mask.any()
    ]
