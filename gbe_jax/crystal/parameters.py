"""The five parameters of a boundary, as angles of one chosen description."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import laue_rotations

# On no symmetry element of any Laue group, and inside the cubic triangle z > x > y > 0.
_REFERENCE = unit([0.53, 0.19, 0.83])
# A nudge toward the reference, so that rounding does not decide the azimuth of a pole.
_NUDGE = 1e-9 * _REFERENCE


def standard_description(
    misorientation: Float[Array, "3 3"], normal: Float[Array, "3"], symmetry: str
) -> tuple[Float[Array, "3 3"], Float[Array, "3 3"]]:
    """Choose the same description of a boundary from any of its equivalents.

    It has the smallest rotation angle, its axis in the standard sector, and its normal in the
    upper hemisphere. On the zone's faces, where those leave a choice, the normal decides.

    Returns:
        Its misorientation, and the orthogonal matrix that takes n and ξ from crystal a to it.
    """
    group = jnp.asarray(laue_rotations(symmetry), normal.dtype)
    references = jnp.asarray(_REFERENCE, normal.dtype) @ group
    turns = jnp.einsum("ij,tkj->tik", misorientation, group)
    # Axes: the symmetry of crystal b, whether the grains are exchanged, the symmetry of both.
    turns = jnp.stack([turns, turns.mT], axis=1)
    normals = jnp.stack([jnp.broadcast_to(normal, (len(group), 3)), turns[:, 1] @ normal], axis=1)
    scores = (
        jnp.trace(turns, axis1=2, axis2=3)[..., None]
        + 1e-3 * _skew(turns) @ references.T
        + 1e-6 * jnp.abs(normals @ references.T)
    )
    of_b, exchanged, of_both = jnp.unravel_index(jnp.argmax(scores), scores.shape)
    turn, rotation = turns[of_b, exchanged], group[of_both]
    frame = jnp.where(exchanged == 1, rotation @ turn, rotation)
    upward = jnp.asarray(np.array([0, 0, 1]) + _NUDGE, normal.dtype) @ frame @ normal >= 0
    return rotation @ turn @ rotation.T, jnp.where(upward, frame, -frame)


def five_parameters(
    misorientation: Float[Array, "3 3"], normal: Float[Array, "3"], symmetry: str
) -> tuple[Float[Array, "5"], Float[Array, "3 3"]]:
    """The standard description's angles in radians, and its frame.

    They are half the rotation angle, the polar angle and azimuth of the axis, and those of the
    normal. The coherent twin is (0.52, 0.96, 0.79, 0.96, 0.79).
    """
    turn, frame = standard_description(misorientation, normal, symmetry)
    reference, nudge = (jnp.asarray(vector, turn.dtype) for vector in (_REFERENCE, _NUDGE))
    cosine, skew = (jnp.trace(turn) - 1) / 2, _skew(turn)
    # The skew part vanishes at 180° and the symmetric part near 0°; both lie along the axis.
    axis = skew + (turn + turn.T) @ reference / 2 - cosine * reference
    half_angle = jnp.arctan2(jnp.linalg.norm(skew + nudge), cosine) / 2
    angles = half_angle, *_spherical(axis + nudge), *_spherical(frame @ normal + nudge)
    return jnp.stack(angles), frame


def _tabulated(
    function: Callable[[Array, Array, str], tuple[Array, Array]],
) -> Callable[[ArrayLike, ArrayLike, str], tuple[Array, Array]]:
    """`function` for arrays of boundaries, in bounded memory."""

    @partial(jax.jit, static_argnames="symmetry")
    def tabulate(misorientations: Array, normals: Array, symmetry: str) -> tuple[Array, Array]:
        count = len(normals)
        batch = max(1, min(count, 256))
        rows = jnp.arange(count + -count % batch) % count  # whole batches compile only once
        boundaries = misorientations[rows], normals[rows]
        values, frames = jax.lax.map(
            lambda pair: function(pair[0], pair[1], symmetry), boundaries, batch_size=batch
        )
        return values[:count], frames[:count]

    return tabulate


tabulate_descriptions = _tabulated(standard_description)
tabulate_parameters = _tabulated(five_parameters)


def _skew(turns: Array) -> Array:
    """sin ω times the axis."""
    return (turns - turns.mT)[..., [2, 0, 1], [1, 2, 0]] / 2


def _spherical(vector: Array) -> tuple[Array, Array]:
    x, y, z = vector
    return jnp.arctan2(jnp.hypot(x, y), z), jnp.arctan2(y, x)
