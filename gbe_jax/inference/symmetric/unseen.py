"""Twins that many boundaries lie near, though no equation sees them: a Σ9 between two Σ3.

Such a twin has cones that the likelihood leaves alone, so the interval there is the prior's.
"""

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.cusps import Cusp, twins_of
from gbe_jax.crystal.proximity import approach, from_misorientation
from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.symmetric import UNKNOWN, SymmetricField
from gbe_jax.inference.prior import UNKNOWN_SCALE
from gbe_jax.inference.symmetric.locking import Locks
from gbe_jax.inference.symmetric.search import NEAR, is_favoured, usual_cusps

_SAMPLE = 1024  # boundaries


def twins(junctions: Junctions, found: list[Cusp]) -> list[Cusp]:
    """Those of the found misorientations whose plane is favoured, and yet was not found."""
    boundaries, symmetry = junctions.boundaries, junctions.symmetry
    known, unseen = {cusp.name for cusp in usual_cusps(symmetry) + found}, []
    for shared in (cusp for cusp in found if cusp.kind == "misorientation"):
        near = boundaries[from_misorientation(shared, boundaries.misorientations, symmetry) < NEAR]
        at = near.misorientations, near.normals_crystal
        for twin in twins_of(shared, symmetry):
            angles = approach(twin, *at, symmetry, NEAR).angles
            if twin.name not in known and is_favoured(angles, np.ones(len(angles))):
                unseen.append(twin)
    return unseen


def expected_depths(field: SymmetricField) -> Float[np.ndarray, "coefficient"]:
    """A cusp points downward, so the prior of these cones is centred one scale below zero."""
    return UNKNOWN_SCALE * field.members(UNKNOWN)


def total(
    field: SymmetricField, locks: Locks, junctions: Junctions
) -> Float[np.ndarray, "coefficient"]:
    """The sum of their cones over the boundaries of junctions that have no equation."""
    rows = np.flatnonzero(~locks.is_seen.any(axis=1).repeat(3))
    if not len(rows) or not field.members(UNKNOWN).any():
        return np.zeros(field.num_coefficients)
    sample = np.random.default_rng(0).permutation(rows)[:_SAMPLE]
    values = field.values(*(part[sample] for part in locks.settled(junctions)))
    return len(rows) * np.asarray(values.mean(axis=0)) * field.members(UNKNOWN)
