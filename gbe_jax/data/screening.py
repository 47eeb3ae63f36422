"""What a fit accepts, and which junctions it uses."""

import numpy as np

from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.mixed import AnyJunctions, split
from gbe_jax.errors import InputError, name_junctions, warn

MOST_JUNCTIONS = 250_000
_WIDE_DEGREES, _TWIN_DEGREES = 160.0, 20.0


def require_fittable(junctions: AnyJunctions, origin: str = "the input") -> None:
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


def require_one_phase(junctions: AnyJunctions, subject: str) -> None:
    if junctions.has_phases:
        raise InputError(
            f"{subject} is for one phase: choose it with --phase, among "
            f"{'; '.join(map(str, junctions.material))}"
        )


def screen(junctions: AnyJunctions) -> np.ndarray:
    """Which junctions to fit. Warns of the others, and of those that are kept but odd."""
    used = junctions.usable()
    for fault in _name_faults(junctions):
        warn(f"left out {fault}")
    triples, _, is_triple = split(junctions)
    if triples and len(odd := _unexplained_reflex(triples, used[is_triple])):
        odd = np.flatnonzero(is_triple)[odd]
        warn(
            f"kept {name_junctions(odd)} in spite of a dihedral angle over 180°, which neither a "
            "twin nor the scatter of the others explains; a normal may have the wrong sign"
        )
    return used


def _unexplained_reflex(junctions: Junctions, used: np.ndarray) -> np.ndarray:
    """Angles over 180° are normal opposite a twin, and as the tail of those just short of it."""
    # Those that were measured with their grains have standard errors, and their signs are sure.
    used = used & np.isnan(junctions.filled("standard_errors")).all(axis=1)
    angles = junctions.dihedral_angles
    wide = np.flatnonzero(used & (angles.max(axis=1) > _WIDE_DEGREES))
    opposite = junctions.located.take(3 * wide + angles[wide].argmax(axis=1))
    # Half a turn about its normal takes one crystal of a twin into the other.
    mismatch = from_axis_angle(opposite.normals, 180) @ opposite.misorientations
    wide = wide[junctions.material.disorientations(mismatch, opposite.interfaces) > _TWIN_DEGREES]
    is_reflex = angles[wide].max(axis=1) > 180 + 1e-6
    return wide[is_reflex & (is_reflex.sum() > 1.5 * (~is_reflex).sum())]


def _name_faults(junctions: AnyJunctions) -> list[str]:
    return [
        f"{name_junctions(np.flatnonzero(mask))} ({reason})"
        for reason, mask in junctions.faults().items()
        if mask.any()
    ]
