"""What a crystallographer would say of a boundary (M, n_a)."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.csl import find_coincidence
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.phases import Phase
from gbe_jax.crystal.relationships import familiar_relationships
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import disorientation_angle, laue_rotations

SAME_DEGREES = 0.1
"""Closer than this counts as exact, so an angle may be written to one decimal."""

_SAME = math.radians(SAME_DEGREES)


class Description(NamedTuple):
    """In plain ASCII. `sigma` is empty off a coincidence lattice, and in all but cubic crystals."""

    sigma: str
    misorientation: str
    plane_a: str
    plane_b: str
    character: str


def describe(
    misorientation: Float[np.ndarray, "3 3"], normal: Float[np.ndarray, "3"], lattice: Lattice
) -> Description:
    """Crystal a keeps its axes, and crystal b takes those that make the angle least."""
    turns = _equivalent_turns(misorientation, lattice.symmetry)
    # Of equal angles, the axis with the fewest minus signs reads best.
    turn = turns[int(np.lexsort((-turns.as_rotvec().sum(axis=1), turns.magnitude().round(9)))[0])]
    vector = turn.as_rotvec(degrees=True)
    degrees = float(np.linalg.norm(vector))
    axis = vector / degrees if degrees > 1e-6 else normal
    named = find_coincidence(axis, degrees, SAME_DEGREES) if lattice.is_cubic else None
    return Description(
        sigma=named.name.replace("Σ", "sigma") if named else "",
        misorientation=f"{round(degrees, 3):g}@{lattice.spell(axis)}",
        plane_a=lattice.spell(normal, is_plane=True),
        plane_b=lattice.spell(normal @ turn.as_matrix(), is_plane=True),
        character=character(misorientation, normal, lattice.symmetry),
    )


def describe_between(
    misorientation: Float[np.ndarray, "3 3"],
    normal: Float[np.ndarray, "3"],
    a: Phase,
    b: Phase,
    *lattices: Lattice,
) -> Description:
    """Of two phases. The `character` is the name of their relationship, if it has one."""
    first, second = lattices
    turns = _equivalent_turns(misorientation, second.symmetry)
    vector = (turn := turns[int(turns.magnitude().argmin())]).as_rotvec(degrees=True)
    degrees = float(np.linalg.norm(vector))
    axis = first.spell(vector / degrees if degrees > 1e-6 else normal)
    images = laue_rotations(first.symmetry) @ misorientation
    names = (
        name.replace("–", "-")
        for name, exact, _ in familiar_relationships(a, b)
        if disorientation_angle(exact.T @ images, second.symmetry).min() < SAME_DEGREES
    )
    return Description(
        sigma="",
        misorientation=f"{round(degrees, 3):g}@{axis}" * (a.is_crystal and b.is_crystal),
        plane_a=first.spell(normal, is_plane=True) * a.is_crystal,
        plane_b=second.spell(normal @ turn.as_matrix(), is_plane=True) * b.is_crystal,
        character=next(names, "interphase"),
    )


def character(
    misorientation: Float[np.ndarray, "3 3"], normal: Float[np.ndarray, "3"], symmetry: str
) -> str:
    """'symmetric tilt' if the crystals are mirror images in the plane, or 'twist', 'tilt', 'mixed'.

    The axis of a twist or a tilt may be that of any equivalent rotation. The first that fits wins.
    """
    if disorientation_angle(misorientation, symmetry) < SAME_DEGREES:
        return "no boundary"
    if disorientation_angle(misorientation.T @ mirror_twin(normal), symmetry) < SAME_DEGREES:
        return "symmetric tilt"
    axes = unit(_equivalent_turns(misorientation, symmetry).as_rotvec())
    sines = np.abs(axes @ normal)
    if sines.max() > math.cos(_SAME):
        return "twist"
    return "tilt" if sines.min() < _SAME else "mixed"


def mirror_twin(normal: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3 3"]:
    """The half turn about a unit normal. With inversion, it is the reflection in that plane."""
    return 2 * np.outer(normal, normal) - np.eye(3)


def are_one_family(
    one: Float[np.ndarray, "3"], other: Float[np.ndarray, "3"], symmetry: str
) -> bool:
    """Whether two unit normals are those of equivalent planes."""
    return bool(np.abs(laue_rotations(symmetry) @ one @ other).max() > math.cos(_SAME))


def _equivalent_turns(misorientation: np.ndarray, symmetry: str) -> Rotation:
    """The rotations M·T, M itself first."""
    return Rotation.from_matrix(misorientation @ laue_rotations(symmetry), assume_valid=True)
