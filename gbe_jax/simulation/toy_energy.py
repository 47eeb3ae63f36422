"""Energy functions with the features of metals and ceramics. They describe no real material.

They are written in closed form and share nothing with the fields that are fitted to them.
"""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from gbe_jax._precision import full_precision, largest
from gbe_jax.basis.field import BoundaryFunction
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import CUBIC, laue_name, laue_rotations
from gbe_jax.errors import InputError

# M → (n_a → γ), with what depends on M alone worked out once. The result is a pytree.
PlaneEnergy = Callable[[Array], Partial]

_LOW_ANGLE = np.radians(25)
_TWIN_WIDTH = np.radians(18)
_COHERENT_TWIN, _TWIN_SLOPE = 0.05, 0.6
_FACET_DEPTH, _FACET_WIDTH = 0.1, 0.55  # the width is a sine
_TITANIUM_C_OVER_A = 1.587

# The {10-12} twin of an ideally packed hexagonal crystal: tan(tilt from c) = (c/a)/√3.
_TWIN_PLANES = {"m-3m": (1, 1, 1), "m-3": (1, 1, 1), "6/mmm": (0, 8**0.5, 3), "6/m": (0, 8**0.5, 3)}


@cache
def toy_energy(symmetry: str = CUBIC, microstructure: str | None = None) -> BoundaryFunction:
    """γ(M, n_a) as a JAX function that respects a Laue group. Its values are of order 1.

    It is a product of a Read–Shockley cusp at zero misorientation; a dip where the plane is close
    packed in either crystal, {111} if cubic and (001) otherwise; a rise from twist to tilt; and,
    for cubic and hexagonal crystals, a cusp at the twin that is deepest on its coherent plane.

    That is smooth in the normal. With a `microstructure`, conical cusps replace the last factor.
    """
    name = laue_name(symmetry)
    group = laue_rotations(name)
    planes = family(_TWIN_PLANES[name], group) if name in _TWIN_PLANES else None

    @full_precision()
    def energy(misorientation: Float[ArrayLike, "3 3"], normal: Float[ArrayLike, "3"]) -> Array:
        misorientation, normal = jnp.asarray(misorientation), jnp.asarray(normal)
        if microstructure:
            return cusped_energy(name, microstructure)(misorientation)(normal)
        smooth = _general(name, misorientation)(normal)
        if planes is None:
            return smooth
        return smooth * _twin(planes, misorientation[None] @ group, normal)

    return energy


@cache
def cusped_energy(symmetry: str, microstructure: str) -> PlaneEnergy:
    """The energy of the "annealed" or the "faceted" microstructure."""
    return partial({"annealed": _annealed, "faceted": _faceted}[microstructure], symmetry)


def twin_planes(symmetry: str) -> Float[np.ndarray, "plane 3"]:
    """The twin planes of the annealed metal: {111}, or titanium's {10-12}."""
    plane = (1, 1, 1) if symmetry.startswith("m-3") else (0, _TITANIUM_C_OVER_A, 3**0.5)
    return family(plane, laue_rotations(symmetry))


def facet_planes(symmetry: str) -> Float[np.ndarray, "plane 3"]:
    """The facets of the ceramic: {100} if it is cubic, and otherwise (001)."""
    return family((0, 0, 1), laue_rotations(symmetry))


def half_turns(normals: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3 3"]:
    """A twin is a half turn about the normal k of its plane: 2kkᵀ − I."""
    return 2 * normals[..., :, None] * normals[..., None, :] - np.eye(3)


def _general(symmetry: str, misorientation: Array) -> Partial:
    """γ(n_a) away from twins and facets."""
    group = laue_rotations(symmetry)
    packed_plane, dip = ((1, 1, 1), 0.17) if symmetry.startswith("m-3") else ((0, 0, 1), 0.23)
    packed_planes = family(packed_plane, group)
    variants = misorientation[None] @ group
    traces = jnp.trace(variants, axis1=1, axis2=2)
    low_angle = read_shockley(_angle(largest(traces)) / _LOW_ANGLE)
    # The axes of the variants that turn least, blended so that nothing jumps between them.
    axes = (variants - variants.mT)[:, (2, 0, 1), (1, 2, 0)]
    shares = 0.16 * jax.nn.softmax(6 * traces)

    def energy(
        misorientation: Array, low_angle: Array, axes: Array, shares: Array, normal: Array
    ) -> Array:
        normal_b = normal @ misorientation
        closeness = bump(packed_planes @ normal, 4) + bump(packed_planes @ normal_b, 4)
        twist = (axes @ normal) ** 2 / (jnp.sum(axes**2, axis=1) + 0.01)
        return low_angle * (1 - dip * closeness.sum()) * (1.2 - shares @ twist)

    return Partial(energy, misorientation, low_angle, axes, shares)


def _annealed(symmetry: str, misorientation: Array) -> Partial:
    """At a twin, γ = γ₀ + s |sin α|, with α the angle from its plane.

    That blends into the general energy along a Read–Shockley curve of the angle from the twin.
    """
    planes, variants = twin_planes(symmetry), misorientation[None] @ laue_rotations(symmetry)
    traces = jnp.einsum("kij,vij->kv", half_turns(planes), variants)
    planes_b = jnp.einsum("kj,kij->ki", planes, variants[traces.argmax(axis=1)])
    # Odds, since the wells of two hexagonal twins overlap and each must win at its own centre.
    odds = 1 / read_shockley(_angle(largest(traces)) / _TWIN_WIDTH) - 1

    def energy(general: Partial, planes_b: Array, odds: Array, normal: Array) -> Array:
        tilts = (sines(planes, normal) + sines(planes_b, normal)) / 2
        twins = jnp.sum(odds * (_COHERENT_TWIN + _TWIN_SLOPE * tilts))
        return (general(normal) + twins) / (1 + odds.sum())

    return Partial(energy, _general(symmetry, misorientation), planes_b, odds)


def _faceted(symmetry: str, misorientation: Array) -> Partial:
    """The general energy, less a cone wherever either crystal presents a facet."""
    planes = facet_planes(symmetry)

    def energy(general: Partial, planes: Array, normal: Array) -> Array:
        cones = jnp.maximum(1 - sines(planes, normal) / _FACET_WIDTH, 0) ** 2
        return general(normal) * (1 - _FACET_DEPTH * cones.sum())

    both = jnp.concatenate([planes, planes @ misorientation.T])
    return Partial(energy, _general(symmetry, misorientation), both)


def sines(planes: ArrayLike, normal: Array) -> Array:
    """|k × n|, which is pointed down to rounding, with a slope of 0 at the very tip."""
    squares = jnp.sum(jnp.cross(planes, normal[None]) ** 2, axis=1)
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).eps ** 2))


def read_shockley(reduced_angle: Array) -> Array:
    reduced = jnp.minimum(reduced_angle, 1)
    return reduced * (1 - jnp.log(reduced))


def _twin(planes: np.ndarray, variants: Array, normal: Array) -> Array:
    """The smooth well about each twin, as a factor."""
    traces = jnp.einsum("kij,vij->kv", half_turns(planes), variants)
    well = jnp.maximum(1 - _angle(largest(traces)) / _TWIN_WIDTH, 0) ** 2
    planes_b = jnp.einsum("kj,kij->ki", planes, variants[traces.argmax(axis=1)])
    coherence = bump(planes @ normal, 1.5) * bump(planes_b @ normal, 1.5)
    return jnp.exp(jnp.log1p(-well * (0.3 + 0.55 * coherence)).sum())


def _angle(trace: Array) -> Array:
    """The angle of a rotation, kept off 0 and π so that derivatives stay finite."""
    margin = jnp.finfo(trace.dtype).eps
    return jnp.arccos(jnp.clip((trace - 1) / 2, margin - 1, 1 - margin))


def bump(cosines: Array, sharpness: float) -> Array:
    return jnp.exp(sharpness * (cosines**2 - 1))


def family(plane: tuple[float, ...], group: np.ndarray) -> np.ndarray:
    """The unit normals of a plane's equivalents, one of each opposite pair."""
    normals = group @ unit(plane)
    first_parallel = (np.abs(normals @ normals.T) > 1 - 1e-9).argmax(axis=1)
    return normals[np.unique(first_parallel)]


def require_twins(symmetry: str) -> None:
    if symmetry not in _TWIN_PLANES:
        raise InputError(f"twins are simulated for cubic and hexagonal crystals, not {symmetry}")


def twin_misorientation(symmetry: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The misorientation and normal of the coherent twin, if the toy energy has one."""
    if laue_name(symmetry) not in _TWIN_PLANES:
        return None
    normal = unit(_TWIN_PLANES[laue_name(symmetry)])
    return half_turns(normal), normal
