"""An energy function with the features of a metal's, for simulations. It describes no real one.

It is written in closed form and shares nothing with the fields that are fitted to it.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import CUBIC, laue_name, laue_rotations
from gbe_jax.fields.base import BoundaryFunction

_LOW_ANGLE = np.radians(25)
_TWIN_WIDTH = np.radians(18)

# The {10-12} twin of an ideally packed hexagonal crystal: tan(tilt from c) = (c/a)/√3.
_TWIN_PLANES = {"m-3m": (1, 1, 1), "m-3": (1, 1, 1), "6/mmm": (0, 8**0.5, 3), "6/m": (0, 8**0.5, 3)}


@cache
def toy_energy(symmetry: str = CUBIC) -> BoundaryFunction:
    """γ(M, n_a) as a JAX function that respects a Laue group. Its values are of order 1.

    It is a product of a Read–Shockley cusp at zero misorientation; a dip where the plane is close
    packed in either crystal, {111} if cubic and (001) otherwise; a rise from twist to tilt; and,
    for cubic and hexagonal crystals, a cusp at the twin that is deepest on its coherent plane.
    """
    name = laue_name(symmetry)
    group = laue_rotations(name)
    packed_plane, dip = ((1, 1, 1), 0.17) if name.startswith("m-3") else ((0, 0, 1), 0.23)
    packed_planes = _family(packed_plane, group)
    twin_planes = _family(_TWIN_PLANES[name], group) if name in _TWIN_PLANES else None

    def energy(misorientation: Float[ArrayLike, "3 3"], normal: Float[ArrayLike, "3"]) -> Array:
        variants, normal = jnp.asarray(misorientation)[None] @ group, jnp.asarray(normal)
        normal_b = normal @ jnp.asarray(misorientation)
        traces = jnp.trace(variants, axis1=1, axis2=2)

        reduced = jnp.minimum(_angle(traces.max()) / _LOW_ANGLE, 1)
        low_angle = reduced * (1 - jnp.log(reduced))

        closeness = _bump(packed_planes @ normal, 4) + _bump(packed_planes @ normal_b, 4)
        plane = 1 - dip * closeness.sum()

        # The axes of the variants that turn least, blended so that nothing jumps between them.
        axes = (variants - variants.mT)[:, (2, 0, 1), (1, 2, 0)]
        twist = (axes @ normal) ** 2 / (jnp.sum(axes**2, axis=1) + 0.01)
        character = 1.2 - 0.16 * jax.nn.softmax(6 * traces) @ twist

        smooth = low_angle * plane * character
        return smooth if twin_planes is None else smooth * _twin(twin_planes, variants, normal)

    return energy


def _twin(planes: np.ndarray, variants: Array, normal: Array) -> Array:
    """A twin is a half turn about the normal k of its plane: 2kkᵀ − I."""
    half_turns = 2 * planes[:, :, None] * planes[:, None, :] - np.eye(3)
    traces = jnp.einsum("kij,vij->kv", half_turns, variants)
    well = jnp.maximum(1 - _angle(traces.max(axis=1)) / _TWIN_WIDTH, 0) ** 2
    planes_b = jnp.einsum("kj,kij->ki", planes, variants[traces.argmax(axis=1)])
    coherence = _bump(planes @ normal, 1.5) * _bump(planes_b @ normal, 1.5)
    return jnp.exp(jnp.log1p(-well * (0.3 + 0.55 * coherence)).sum())


def _angle(trace: Array) -> Array:
    """The angle of a rotation, kept off 0 and π so that derivatives stay finite."""
    margin = jnp.finfo(trace.dtype).eps
    return jnp.arccos(jnp.clip((trace - 1) / 2, margin - 1, 1 - margin))


def _bump(cosines: Array, sharpness: float) -> Array:
    return jnp.exp(sharpness * (cosines**2 - 1))


def _family(plane: tuple[float, ...], group: np.ndarray) -> np.ndarray:
    """The unit normals of a plane's equivalents, one of each opposite pair."""
    normals = group @ unit(plane)
    first_parallel = (np.abs(normals @ normals.T) > 1 - 1e-9).argmax(axis=1)
    return normals[np.unique(first_parallel)]


def twin_misorientation(symmetry: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The misorientation and normal of the coherent twin, if the toy energy has one."""
    if laue_name(symmetry) not in _TWIN_PLANES:
        return None
    normal = unit(_TWIN_PLANES[laue_name(symmetry)])
    return 2 * np.outer(normal, normal) - np.eye(3), normal
