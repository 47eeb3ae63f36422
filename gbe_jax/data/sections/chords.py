"""Dihedral angles from boundaries that another program has drawn as straight segments."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junction_set import FROM, INTO
from gbe_jax.data.sections.labels import components
from gbe_jax.errors import InputError

# A chord is no tangent, and the map's rounding cannot be measured without its points. Left as it
# is, that rounding takes from a tenth to a third of the contrast of simulated maps.
_CONTRAST_ERROR = 0.2
_SAME_POINT = 0.01  # of the median segment


def angles_between(
    ends: Float[np.ndarray, "segment 2 2"],
    sides: Int[np.ndarray, "segment 2"],
    orientations: Float[np.ndarray, "segment 2 3 3"],
) -> Dihedrals:
    """Wherever just three segments meet, between three grains. `sides` are those grains' ids."""
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    ends, sides, orientations = (each[lengths > 0] for each in (ends, sides, orientations))
    points, first = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    reach = _SAME_POINT * np.median(lengths)
    nodes = components(KDTree(points).query_pairs(reach, output_type="ndarray"), len(points))[first]
    order = np.argsort(nodes, kind="stable")
    segments, at = np.divmod(order[(np.bincount(nodes) == 3)[nodes[order]]].reshape(-1, 3), 2)
    x, y = np.moveaxis(ends[segments, 1 - at] - ends[segments, at], -1, 0)
    turning = np.argsort(azimuths := np.degrees(np.arctan2(y, x)), axis=1)
    segments, at, azimuths = (np.take_along_axis(x, turning, 1) for x in (segments, at, azimuths))

    # Grain k is the one that the other two segments share.
    is_shared = (sides[segments[:, FROM], :, None] == sides[segments[:, INTO], None]).any(axis=-1)
    grains = segments[:, FROM], is_shared.argmax(axis=-1)
    angles = (azimuths[:, INTO] - azimuths[:, FROM]) % 360
    kept = (is_shared.sum(axis=-1) == 1).all(axis=1) & (angles > 0).all(axis=1)
    kept &= np.diff(np.sort(sides[grains])).all(axis=1)
    if not kept.any():
        raise InputError("no three segments meet between three grains: export all the boundaries")
    return Dihedrals.from_arrays(
        angles[kept],
        sectioned=True,
        orientations=orientations[grains][kept],
        grain_ids=sides[grains][kept],
        positions=np.pad(ends[segments, at][kept, 0], ((0, 0), (0, 1))),
        contrast_errors=np.full(kept.sum(), _CONTRAST_ERROR),
    )
