"""Learn how far a 3-D map's triple lines are rounded, by a probe or a clean-up.

There are two signs. The faces beside a line lie toward the narrower grain, beyond what a smooth
surface explains; and the map's slices show their rounding as any EBSD map does. In simulated maps
each falls short, by up to a half, and neither overshoots. So the larger counts.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from gbe_jax.data.extraction.surfaces import Frames
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.section import trace_section
from gbe_jax.errors import InputError

_TRIALS = 0.0, 0.6, 1.2, 1.8, 2.5, 3.2
_LEAST_RADIUS = 0.3  # sharp maps give less
_SHORTFALL = 1.1  # that remains in the larger sign
_MOST_TRIED = 2000  # segments
_MOST_ERROR_DEGREES = 9.0  # of those that have a say
_SLICES = 0.2, 0.5, 0.8  # of the way along each axis
# Of the correction, for a quarter of the radius; and for the rounding that roughness hides.
_DOUBT, _LEAST_DOUBT = 0.5, 0.1


def learn_rounding(
    sharp: Frames, fit: Callable[[np.ndarray, float], Frames], grain_map: GrainMap
) -> float:
    """The radius in mean voxels, or 0.

    Args:
        sharp: all segments, fitted with no rounding.
        fit: (some segments, a radius) → their frames.
        grain_map: the map.
    """
    rows = np.flatnonzero(sharp.normal_errors.max(axis=1) < _MOST_ERROR_DEGREES)
    rows = rows[:: len(rows) // _MOST_TRIED + 1]
    skews = np.diff(sharp.wedges[rows])[..., 0]
    signs = np.vecdot(skews, sharp.corners[rows])
    if signs.sum() <= 2 * np.linalg.norm(signs):
        return 0.0
    sums = [signs.sum()]
    while sums[-1] > 0 and len(sums) < len(_TRIALS):
        sums.append(np.sum(skews * fit(rows, _TRIALS[len(sums)]).corners))
    radius = float(np.interp(0, -np.minimum.accumulate(sums), _TRIALS[: len(sums)]))
    return _SHORTFALL * max(radius, _in_slices(grain_map)) if radius > _LEAST_RADIUS else 0.0


def contrast_error(sharp: Frames, undone: Frames) -> float:
    """The share by which the angles may still lie too far from 120°, or too near."""
    before, after = (_excess(each.wedges) for each in (sharp, undone))
    shares = np.vecdot(after - before, after) / (np.vecdot(after, after) + 1e-12)
    return _LEAST_DOUBT + _DOUBT * min(float(np.abs(np.median(shares))), 1)


def _excess(wedges: Float[np.ndarray, "segment 3 2"]) -> Float[np.ndarray, "segment 3"]:
    return wedges[..., 0] - 2 * np.pi / 3


def _in_slices(grain_map: GrainMap) -> float:
    radii, weights = [0.0], [1e-9]
    voxel = np.cbrt(grain_map.spacing.prod())
    for axis, size in enumerate(grain_map.grain_ids.shape):
        for share in _SLICES:
            layer = EBSDMap.from_layer(grain_map, axis, int(share * size))
            with suppress(InputError):  # it may have no junctions
                rounding = trace_section(layer).traces.rounding
                radii.append(rounding.radii.mean() * layer.grid.spacing / voxel)
                weights.append(len(rounding.radii) * (rounding.own_error < 1))
    return float(np.average(radii, weights=weights))
