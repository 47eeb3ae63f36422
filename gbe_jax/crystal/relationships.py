"""The orientation relationships that have names, and boundaries between phases by name."""

import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.csl import as_misorientation
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.phases import Phase
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.errors import InputError

CUBE_ON_CUBE = "cube on cube"
# A plane and a direction in it, of each crystal in turn. A face-centred one is first.
_CUBIC = {
    "Kurdjumov–Sachs": ("(111)", "[-101]", "(011)", "[-1-11]"),
    "Nishiyama–Wassermann": ("(111)", "[-110]", "(011)", "[100]"),
    "Pitsch": ("(001)", "[110]", "(011)", "[1-11]"),
    CUBE_ON_CUBE: ("(111)", "[-110]", "(111)", "[-110]"),
}
_CUBIC_AND_HEXAGONAL = {
    "Burgers": ("(011)", "[1-11]", "(0001)", "[2-1-10]"),
    "Pitsch–Schrader": ("(011)", "[100]", "(0001)", "[2-1-10]"),
    "Shoji–Nishiyama": ("(111)", "[-110]", "(0001)", "[2-1-10]"),
}
_INITIALS = {"ks": "Kurdjumov–Sachs", "nw": "Nishiyama–Wassermann"}
_BODY_CENTRED = re.compile("ferrite|martensite|bcc", re.IGNORECASE)
_NAME = re.compile(r"(.*?)\s*([({][^(){}]+[)}])?")


class Relationship(NamedTuple):
    """M, and the normal in crystal a of the planes that it makes parallel."""

    name: str
    misorientation: Float[np.ndarray, "3 3"]
    plane: Float[np.ndarray, "3"]


def familiar_relationships(a: Phase, b: Phase) -> list[Relationship]:
    """Those that two lattices allow. They need no cell, since all their planes are special."""
    if not (a.is_crystal and b.is_crystal):
        return []
    first, second = Lattice.of(a.symmetry), Lattice.of(b.symmetry)
    if first.is_cubic and second.is_cubic:
        # Pitsch's is the inverse of Nishiyama's, so it matters which phase is face-centred.
        is_exchanged = a.cell < b.cell if a.cell and b.cell else _BODY_CENTRED.search(a.name)
        return _relate(_CUBIC, first, second, bool(is_exchanged))
    if (first.is_cubic and second.is_hexagonal) or (first.is_hexagonal and second.is_cubic):
        return _relate(_CUBIC_AND_HEXAGONAL, first, second, first.is_hexagonal)
    return [Relationship("parallel axes", np.eye(3), np.eye(3)[2])]


def as_relationship(given: object, a: Phase, b: Phase, lattice: Lattice) -> Relationship:
    """Read 'Burgers', 'KS', or a turn as `as_misorientation` does, in the `lattice` of a."""
    familiar = familiar_relationships(a, b)
    wanted = _letters(_INITIALS.get(_letters(str(given)), str(given)))
    if found := [each for each in familiar if _letters(each.name) == wanted]:
        return found[0]
    try:
        turn = as_misorientation(given, lattice)  # type: ignore[arg-type]
    except InputError:
        raise InputError(
            f"{given!r} is no relationship between {a.name} and {b.name}: give degrees about an "
            f"axis, such as 45@100, or one of {', '.join(each.name for each in familiar)}"
        ) from None
    return Relationship(turn.label, turn.matrix, turn.axis.vector)


def locate_between(
    name: str, a: Phase, b: Phase, lattice: Lattice
) -> tuple[Float[np.ndarray, "3 3"], Float[np.ndarray, "3"]]:
    """M and n_a of 'KS', 'Burgers (0001)' or '45@100 (010)'; beside a melt, of '(010)' alone.

    The `lattice` is a's, if a is a crystal. A relationship has its parallel planes by default.
    """
    turn, plane = _NAME.fullmatch(" ".join(name.split())).groups()  # type: ignore[union-attr]
    normal = lattice.pole(plane).vector if plane else None
    if a.is_crystal and b.is_crystal:
        _, matrix, parallel = as_relationship(turn, a, b, lattice)
        if normal is None:
            return matrix, parallel
        # Of a family such as {111}, the member that is nearest to the parallel planes is meant.
        if plane.startswith("{"):
            members = laue_rotations(lattice.symmetry) @ normal
            normal = members[np.abs(members @ parallel).argmax()]
        return matrix, normal
    if turn or normal is None:
        raise InputError(
            f"beside an amorphous phase only the plane counts, as in (010): not {name!r}"
        )
    return np.eye(3), normal


def _relate(
    table: dict[str, tuple[str, str, str, str]], a: Lattice, b: Lattice, is_exchanged: bool
) -> list[Relationship]:
    def frame(lattice: Lattice, plane: str, direction: str) -> np.ndarray:
        normal, along = lattice.pole(plane).vector, lattice.pole(direction).vector
        assert math.isclose(normal @ along, 0, abs_tol=1e-9)
        return np.column_stack([normal, along, np.cross(normal, along)])

    found = []
    for name, indices in table.items():
        own = np.roll(indices, 2 * is_exchanged).tolist()
        in_a, in_b = frame(a, *own[:2]), frame(b, *own[2:])
        found.append(Relationship(name, in_a @ in_b.T, in_a[:, 0]))
    return found


def _letters(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())
