"""Three energy functions that the model was not developed on. They describe no real material.

They share no term with `gbe_jax.simulation.toy_energy`, nor with each other. Once a score on one
has changed the model, that score is no test: say so in docs/accuracy.md, and write another.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import CUBIC, laue_rotations

# A half turn about each plane is a coincidence: the depth and the width in degrees of its well,
# and the share of the energy that is lost on the plane itself.
_COINCIDENCES = {
    (1, 1, 1): (0.35, 9.0, 0.85),  # Σ3
    (3, 1, 0): (0.12, 6.0, 0.15),  # Σ5
    (3, 2, 1): (0.10, 5.0, 0.10),  # Σ7
    (1, 1, 4): (0.10, 5.0, 0.20),  # Σ9
    (1, 1, 3): (0.20, 5.0, 0.45),  # Σ11
}
_MIRRORS = (1, 1, 2), (2, 1, 0), (3, 2, 1), (2, 2, 1), (3, 3, 2), (3, 2, 0), (3, 3, 1), (5, 1, 1)
_TIN_C_OVER_A = 0.546


def _family(indices: tuple[float, ...], symmetry: str) -> Float[np.ndarray, "member 3"]:
    """The directions that are equivalent in the Laue group, one of each opposite pair."""
    members = laue_rotations(symmetry) @ unit(indices)
    return members[~np.tril(np.abs(members @ members.T) > 1 - 1e-9, -1).any(axis=1)]


def _degrees_from(
    targets: Float[np.ndarray, "target 3 3"], misorientation: Array, symmetry: str
) -> Float[Array, "target"]:
    """The angle between each target and the nearest description in crystal a's frame."""
    traces = jnp.einsum("kvij,ij->kv", targets[:, None] @ laue_rotations(symmetry), misorientation)
    return jnp.degrees(jnp.arccos(jnp.clip((traces.max(axis=1) - 1) / 2, -1, 1)))


def _half_turns(normals: np.ndarray) -> Float[np.ndarray, "target 3 3"]:
    return 2 * np.einsum("ki,kj->kij", normals, normals) - np.eye(3)


def broken_bonds(misorientation: Float[Array, "3 3"], normal: Float[Array, "3"]) -> Array:
    """A cubic metal with five coincidence cusps, and grooves. It is for energy minimisation.

    Each crystal pays for the ⟨110⟩ bonds that the plane cuts, Σ|b·n|. That has a groove wherever
    the plane holds a bond, and cusps at {111} and {100}, where grooves cross.
    """

    def side(misorientation: Array, normal: Array) -> Array:
        energy = 0.65 + 0.125 * jnp.abs(_family((1, 1, 0), CUBIC) @ normal).sum()
        for plane, (depth, width, loss) in _COINCIDENCES.items():
            planes = _family(plane, CUBIC)
            nearness = jnp.exp(-_degrees_from(_half_turns(planes), misorientation, CUBIC) / width)
            sines = jnp.sqrt(jnp.sum(jnp.cross(planes, normal[None]) ** 2, axis=1) + 1e-30)
            wells = 1 - (1 - depth) * (1 - loss * jnp.exp(-1.5 * sines))
            energy *= 1 - jnp.max(nearness * wells)
        return energy

    degrees = _degrees_from(np.eye(3)[None], misorientation, CUBIC)[0]
    sides = side(misorientation, normal) + side(misorientation.T, normal @ misorientation)
    return jnp.tanh(degrees / 10) ** 0.8 * sides / 2


def coincident_sites(misorientation: Float[Array, "3 3"], normal: Float[Array, "3"]) -> Array:
    """A body-centred metal, with cusps at eight half turns from Σ3 to Σ27, and at twists on {110}.

    A cusp's depth falls as 1/√Σ, and its width as Brandon's limit does. On the mirror plane, where
    the coincident sites are densest, it is twice as deep; the twin on {112} is deeper still.
    """

    def side(misorientation: Array, normal: Array) -> Array:
        energy = 1.05 - 0.12 * jnp.sum((_family((1, 1, 0), CUBIC) @ normal) ** 6)
        for plane in _MIRRORS:
            squares, planes = int(np.dot(plane, plane)), _family(plane, CUBIC)
            sigma = squares // (squares & -squares)
            apart = _degrees_from(_half_turns(planes), misorientation, CUBIC) / 15 * sigma**0.5
            sines = jnp.sqrt(jnp.sum(jnp.cross(planes, normal[None]) ** 2, axis=1) + 1e-30)
            depths = 0.25 / sigma**0.5 * (1 + (4 if sigma == 3 else 1) * jnp.exp(-4 * sines))
            energy *= 1 - jnp.max(depths * jnp.maximum(1 - apart, 0) ** 1.5)
        return energy

    both = jnp.stack([normal, normal @ misorientation]) @ _family((1, 1, 0), CUBIC).T
    off_twist = jnp.sqrt(jnp.maximum(1 - jnp.max(both**2, axis=1).mean(), 1e-30))
    degrees = _degrees_from(np.eye(3)[None], misorientation, CUBIC)[0]
    sides = side(misorientation, normal) + side(misorientation.T, normal @ misorientation)
    return -jnp.expm1(-degrees / 6) * (1 - 0.2 * jnp.exp(-8 * off_twist)) * sides / 2


def tetragonal(misorientation: Float[Array, "3 3"], normal: Float[Array, "3"]) -> Array:
    """A 4/mmm crystal whose energy is a polynomial in the normal, so that nothing locks.

    It couples the two crystals' planes, prefers {110}, and has round wells at tin's {301} twins.
    """
    both = jnp.stack([normal, normal @ misorientation])
    x, y, z = both.T
    fourfold = x**4 - 6 * x**2 * y**2 + y**4
    planar = 1 + 0.035 * fourfold.sum() + 0.12 * (z[0] ** 2 - z[1] ** 2) ** 2
    planar -= 0.15 * z[0] * z[1] * misorientation[2, 2]

    twins = _half_turns(_family((3, 0, 1 / _TIN_C_OVER_A), "4/mmm"))
    apart = _degrees_from(np.concatenate([np.eye(3)[None], twins]), misorientation, "4/mmm")
    wells = 1 - 0.3 / (1 + (apart[1:].min() / 7) ** 2) ** 2
    return -jnp.expm1(-apart[0] / 9) * (1.1 - 0.2 * misorientation[2, 2] ** 2) * wells * planar
