"""The part of the symmetric field that is not smooth: low angles, ridges, and cones at cusps.

Steps make the energy rise linearly off a special plane, as in `_step_cone`. Dislocations make it
rise more steeply off a special misorientation, as in `_dislocation_cone`. A twin has both, so its
cones are products of the two.
"""

import math
from functools import reduce
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.crystal.cusps import Cusp, family, rotation_axes
from gbe_jax.crystal.embedding import PARTS, embed, misorientation_zone
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.fields.bumps import Bumps
from gbe_jax.fields.centres import Level

# Where Read–Shockley curves level off. The constant follows the first, and all that depends on
# more than the angle follows `_ANISOTROPY_ANGLE`.
_LEAST_ANGLE, _ANISOTROPY_ANGLE = np.radians([1.0, 15.0])
_LOW_ANGLES = np.radians([5, 10, 15, 25, 40])
_TWIST_ANGLE = math.radians(29)  # short of 30°, where a hexagonal disorientation's axis jumps
NUM_LOW_ANGLE = len(_LOW_ANGLES) + 1

# The radii of cones, in degrees: in the misorientation, and in the plane.
_RADII: dict[str, list[tuple[float, float]]] = {
    "misorientation": [(4, np.inf), (8, np.inf), (16, np.inf), (32, np.inf)],
    "facet": [(np.inf, tilt) for tilt in (18, 27, 40, 60)],
    "twin": [(turn, tilt) for turn in (5, 12, 30) for tilt in (25, 50, 100)],
}
_RIDGE_RADII = np.radians([30, 10])
# A groove's pointed profile is a sum of normal curves, since noise blurs those in closed form.
_GROOVE_WIDTHS = np.radians([0.25, 0.8, 2.5, 7.0])
_GROOVE_HEIGHTS = np.array([[0.1, 0.15, 0.3, 0.45]])
NUM_RIDGE, NUM_GROOVE = len(_RIDGE_RADII), len(_GROOVE_HEIGHTS)


class Cones(NamedTuple):
    """Functions of the distance from a tip, summed over its images.

    Attributes:
        tips, weights: a squared distance is Σ weights·(x − tip)², over the misorientation's
            coordinates or over those of the planes.
        heights: what each image adds to each function.
    """

    tips: Float[np.ndarray, "image 15"]
    weights: Float[np.ndarray, "image 15"]
    heights: Float[np.ndarray, "image function"]

    @classmethod
    def around(cls, level: Level, symmetry: str) -> Self:
        if not len(level.centres):
            return cls(np.empty((0, 15)), np.empty((0, 15)), np.empty((0, 0)))
        _, directions, heights, owners = Bumps.around(*level, misorientation_zone(symmetry))
        # An image with the grains exchanged has the weights of its two planes exchanged too.
        planes = np.linalg.norm(directions[:, 9:].reshape(-1, 2, 3), axis=2)
        weights = np.column_stack([level.weights[owners, 0], planes])[:, PARTS] / 2
        tips = directions / np.where(weights > 0, 2 * weights, 1)
        # Equal coefficients give equal slopes off a twin's plane: equal depths favour a needle.
        turns, tilts = level.weights[owners, :2].T
        is_twin = (turns > 0) & (tilts > 0)
        heights[is_twin] *= (2 * tilts[is_twin]) ** -0.5
        return cls(tips, weights, heights[:, None] * np.eye(len(level.centres))[owners])

    def __call__(
        self, point: Float[Array, "15"], blur: Float[Array, ""]
    ) -> Float[Array, "function"]:
        """A facet's cones are taken at the mean distance of a normal that is `blur` uncertain."""
        tips, weights, heights = (jnp.asarray(part, point.dtype) for part in self)
        # Unrolled: under vmap, XLA's CPU backend can get this sum wrong as a reduction.
        squares = [weights[:, i] * (point[i] - tips[:, i]) ** 2 for i in range(15)]
        turns, tilts = (reduce(jnp.add, part) for part in (squares[:9], squares[9:]))
        planes = weights[:, 9] + weights[:, 12]
        # Off a twin's misorientation its dislocations make steps, which round the plane's cusp.
        rounding = jnp.where(weights[:, 0] > 0, turns / 4, planes * blur**2)
        steps = jnp.where(planes > 0, tilts + rounding, 0)
        return (_dislocation_cone(_root(turns)) * _step_cone(_root(steps))) @ heights


def cone_level(cusp: Cusp) -> Level:
    """Concentric cones, whose sum can take the depth, slope and reach of any cusp."""
    turns, tilts = np.radians(_RADII[cusp.kind]).T ** -2.0
    misorientation = np.eye(3) if cusp.misorientation is None else cusp.misorientation
    centre = embed(misorientation, np.eye(3)[2] if cusp.plane is None else cusp.plane)
    sides = (1, 0) if cusp.kind == "facet" else (0.5, 0.5)  # exchanging the grains gives side b
    return Level(np.tile(centre, (len(turns), 1)), np.column_stack([turns, np.outer(tilts, sides)]))


def ridge_terms(
    point: Float[Array, "15"], blur: Float[Array, ""], symmetry: str
) -> tuple[Float[Array, "axis cone"], Float[Array, "axis groove"]]:
    """Cones about the rotations on each axis of the crystal, and grooves along their pure tilts."""
    families = [family(axis, symmetry) for axis in rotation_axes(symmetry)]
    pairs = [(i, a, b) for i, axes in enumerate(families) for a in axes for b in axes]
    if not pairs:
        return jnp.zeros((0, NUM_RIDGE), point.dtype), jnp.zeros((0, NUM_GROOVE), point.dtype)
    places, *axes = map(np.array, zip(*pairs, strict=True))
    in_a, in_b, totals, radii, widths, heights = (
        jnp.asarray(part, point.dtype)
        for part in (
            *axes,
            np.eye(len(families))[places].T,
            _RIDGE_RADII,
            _GROOVE_WIDTHS,
            _GROOVE_HEIGHTS,
        )
    )
    seen = in_b @ point[:9].reshape(3, 3).T
    seen *= jnp.where(jnp.vecdot(seen, in_a) < 0, -1, 1)[:, None]
    apart, twists = _root(jnp.vecdot(in_a - seen, in_a - seen)), (in_a + seen) @ point[9:12] / 2
    cones = _dislocation_cone(jnp.outer(apart, 1 / radii))
    variances = widths**2 + blur**2
    curves = jnp.exp(-jnp.outer(twists**2, 0.5 / variances))
    grooves = curves @ (heights.T * (widths / jnp.sqrt(variances))[:, None])
    return totals @ cones, totals @ (cones[:, :1] * grooves)


def low_angle_terms(
    point: Float[Array, "15"], symmetry: str
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, "function"]]:
    """Factors for the constant and for all else, and functions for the low angles themselves.

    All vanish with the disorientation. The functions are dips of Read–Shockley form, and the
    difference between twist and tilt.
    """
    group = jnp.asarray(laue_rotations(symmetry), point.dtype)
    misorientation, normal = point[:9].reshape(3, 3), point[9:12]
    turn = misorientation @ group[jnp.argmax(group.reshape(-1, 9) @ point[:9])].T
    angle = _root(jnp.sum((turn - jnp.eye(3, dtype=point.dtype)) ** 2) / 2)
    axis = (turn - turn.T)[(2, 0, 1), (1, 2, 0)]
    twist = (axis @ normal) ** 2 / (axis @ axis + 1e-12) - 1 / 3
    reduced = jnp.minimum(angle / _TWIST_ANGLE, 1)
    limits = jnp.array([_LEAST_ANGLE, _ANISOTROPY_ANGLE, *_LOW_ANGLES], point.dtype)
    least, anisotropy, *curves = _read_shockley(angle / limits)
    dips = [curve - least for curve in curves]
    return least, anisotropy, jnp.stack([*dips, 4 * reduced * (1 - reduced) ** 2 * twist])


def _read_shockley(distances: Array) -> Array:
    reduced = jnp.minimum(distances, 1)
    return reduced * (1 - jnp.log(jnp.where(reduced > 0, reduced, 1)))


def _dislocation_cone(distances: Array) -> Array:
    return 1 - _read_shockley(distances)


def _step_cone(distances: Array) -> Array:
    return (1 - jnp.minimum(distances, 1)) ** 2


def _root(squared: Array) -> Array:
    """√u, with a gradient of zero at a tip, where it has none."""
    is_off_tip = squared > (30 * jnp.finfo(squared.dtype).eps) ** 2
    return jnp.where(is_off_tip, jnp.sqrt(jnp.where(is_off_tip, squared, 1)), 0)
