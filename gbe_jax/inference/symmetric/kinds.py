"""Sort boundaries into kinds, for the checks and for the readable quantities."""

import numpy as np
from jaxtyping import Bool

from gbe_jax.crystal.proximity import from_misorientation
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.inference.symmetric.learning import Learned
from gbe_jax.inference.symmetric.search import NEAR, usual_cusps

GENERAL, LOW_ANGLE = "general", "low angle"
_LOW_DEGREES = 15.0


def boundary_kinds(learned: Learned) -> dict[str, Bool[np.ndarray, "junction 3"]]:
    """Each cusp's boundaries, under its name, then the low-angle and the general ones.

    A twin, facet or tilt has those that are locked in it. A misorientation has the rest of those
    near it. Pure tilts are general boundaries too; the other kinds exclude each other.
    """
    locks, symmetry = learned.locks, learned.field.symmetry
    misorientations = locks.misorientations.reshape(-1, 3, 3)
    kinds, is_left = {}, np.ones(locks.traps.shape, bool)
    for place, (cusp, *_) in enumerate(learned.traps):
        kinds[cusp.name] = locks.is_locked & (locks.traps == place)
        is_left &= ~kinds[cusp.name] | (cusp.kind == "tilt")
    for cusp in [*learned.cusps, *usual_cusps(symmetry)]:
        if cusp.kind == "misorientation" and cusp.name not in kinds:
            is_near = from_misorientation(cusp, misorientations, symmetry).reshape(-1, 3) < NEAR
            kinds[cusp.name], is_left = is_left & is_near, is_left & ~is_near
    is_low = disorientation_angle(misorientations, symmetry).reshape(-1, 3) < _LOW_DEGREES
    return kinds | {LOW_ANGLE: is_left & is_low, GENERAL: is_left & ~is_low}
