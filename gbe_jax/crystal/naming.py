"""From a boundary's name, such as Σ5 (310), to its misorientation M and normal n_a.

A Σ names a misorientation only up to symmetry. With the plane fixed in crystal a, the axis may
then be any of its family, and each choice is another boundary: Σ5 (310) is a symmetric tilt about
[001], but not about [100] or [010].
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.arrays import as_directions, as_orientations
from gbe_jax.crystal.csl import Misorientation, as_misorientation, readings
from gbe_jax.crystal.description import (
    SAME_DEGREES,
    are_one_family,
    character,
    describe,
    mirror_twin,
)
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.phases import Material
from gbe_jax.crystal.relationships import locate_between
from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle, laue_rotations
from gbe_jax.errors import InputError, warn

Located = tuple[Float[np.ndarray, "n 3 3"], Float[np.ndarray, "n 3"]]

_PLANE = r"[({][^(){}]+[)}]"
_NAME = re.compile(rf"(.*?)({_PLANE})(?:\s*(?:/+|\|+|∥)\s*({_PLANE}))?")
_WORDS = re.compile(r"\b(?:a?symmetric(?:al)?|coherent|tilt|twist|twin|boundary)\b", re.IGNORECASE)
_DEGREES = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))\s*(?:°|deg|degrees)?")
# The characters that each word admits.
_CHARACTERS = {
    "twist": ("twist", "symmetric tilt"),  # a mirror twin is also a twist of 180°
    "tilt": ("tilt", "symmetric tilt"),
    "asymmetric": ("tilt", "mixed"),
    "symmetric": ("symmetric tilt",),
    "coherent": ("symmetric tilt",),
}
_MOST_CHOICES, _LONGEST_NAME = 8, 200


def locate_names(
    names: str | Iterable[str], material: Material, c_over_a: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """M, n_a and the two phases of the boundaries that some names stand for."""
    listed = [names] if isinstance(names, str) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError("give the name of a boundary, such as 'Σ5 (310)', or a list of names")
    prefixes, _, own = zip(*(name.rpartition(":") for name in listed), strict=True)
    ids = np.array([material.find_pair(prefix.strip()) for prefix in prefixes])
    matrices, normals = np.empty((len(ids), 3, 3)), np.empty((len(ids), 3))
    for a, b in np.unique(ids, axis=0).tolist():
        rows = np.flatnonzero((ids == (a, b)).all(axis=1))
        if a == b and not material[a].is_crystal:
            raise InputError(f"{material[a].name} has no grain boundaries: name a pair, as in a/b")

        def find(lattice: Lattice, a: int = a, b: int = b, rows: Any = rows) -> Located:
            read = _read if a == b else partial(locate_between, a=material[a], b=material[b])
            found = zip(*(read(own[row].strip(), lattice=lattice) for row in rows), strict=True)  # type: ignore[operator]
            return tuple(map(np.array, found))  # type: ignore[return-value]

        lattice = material.lattices(c_over_a)[crystal := a if material[a].is_crystal else b]
        is_known = lattice.has_c_axis and (c_over_a or (material[1:] and material[crystal].cell))
        ratio = lattice.c_over_a if is_known else None
        matrices[rows], normals[rows] = _minding_the_cell(find, lattice.symmetry, ratio)
    return matrices, normals, ids


def locate(
    misorientations: Any, planes: Any, symmetry: str | None, c_over_a: float | None
) -> Located:
    """The same from matrices, a name or (axis, degrees), and a list of planes.

    Either of the two arrays may be of length 1.
    """
    is_pair = isinstance(misorientations, list | tuple) and len(misorientations) == 2
    is_pair = is_pair and not np.iterable(misorientations[1])
    is_named = is_pair or isinstance(misorientations, str)
    if not isinstance(planes, Sequence | np.ndarray):
        raise InputError(f"{planes!r} is no plane: give its indices, such as (1, 1, 3)")
    if symmetry is None:
        indices = [*planes[:1], *([misorientations[0]] if is_pair else [])]
        symmetry = "hexagonal" if any(map(_has_four_indices, indices)) else CUBIC

    def find(lattice: Lattice) -> Located:
        if lattice.has_c_axis or any(isinstance(plane, str) for plane in planes):
            normals = np.array([lattice.pole(plane, is_plane=True).vector for plane in planes])
        else:
            normals = as_directions("normals_crystal", planes, (), "boundary")
        if not is_named:
            matrices = as_orientations(
                "misorientations", misorientations, (), "boundary", form="matrix"
            )
            return matrices, normals
        turns = readings(misorientations, lattice)
        if not _is_open(misorientations, turns):
            return turns[0].matrix[None], normals
        if not all(isinstance(plane, str) or not np.any(np.mod(plane, 1)) for plane in planes):
            return _about_the_usual_axis(misorientations, lattice)[None], normals
        choices = _variants(turns, lattice)
        names = (f"{misorientations} {lattice.spell(n, is_plane=True)}" for n in normals)
        chosen = [_choose(choices, *at, lattice) for at in zip(normals, names, strict=True)]
        return np.reshape(chosen, (-1, 3, 3)), normals

    return _minding_the_cell(find, symmetry, c_over_a)


def _read(name: str, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """One name: a misorientation or a kind of boundary, then a plane or a pair of planes."""
    words = {word.lower().removesuffix("al") for word in _WORDS.findall(name)}
    parts = len(name) < _LONGEST_NAME and _NAME.fullmatch(_WORDS.sub(" ", name).strip(" ,"))
    head = parts[1].strip(" ,") if parts else ""
    if not parts or not (head or words & {"tilt", "twin"}) or head.endswith("@"):
        raise InputError(f"cannot read the boundary {name[:_LONGEST_NAME]!r}. {_examples(lattice)}")
    normal = lattice.pole(parts[2]).vector
    if not head:
        choices = [mirror_twin(normal)]
        if character(choices[0], normal, lattice.symmetry) == "no boundary":
            raise InputError(
                f"{name}: that is a mirror plane of the crystal, so the two sides would be one "
                "grain. Choose another plane, or a twist"
            )
    elif angle := _DEGREES.fullmatch(head):
        if "twist" not in words:
            raise InputError(f"{name}: say what {head} is. {_examples(lattice)}")
        return from_axis_angle(normal, float(angle[1])), normal
    else:
        turns = readings(head, lattice)
        is_open = _is_open(head, turns) or parts[2].startswith("{")
        choices = _variants(turns, lattice) if is_open else [turns[0].matrix]

    def fits(matrix: np.ndarray) -> bool:
        kind = character(matrix, normal, lattice.symmetry)
        return all(kind in _CHARACTERS[word] for word in words & _CHARACTERS.keys()) and (
            not parts[3]
            or are_one_family(normal @ matrix, lattice.pole(parts[3]).vector, lattice.symmetry)
        )

    if not (fitting := [matrix for matrix in choices if fits(matrix)]):
        raise InputError(f"there is no boundary {name}. {_offer(choices, normal, lattice)}")
    return _choose(fitting, normal, name, lattice), normal


def _is_open(given: Any, turns: Sequence[Misorientation]) -> bool:
    """Whether the axis is known only by its family: that of a Σ, or one in angle brackets."""
    text = given if isinstance(given, str) else given[0]
    return bool(turns[0].name) or (isinstance(text, str) and any(each in text for each in "<⟨{"))


def _variants(turns: Sequence[Misorientation], lattice: Lattice) -> list[np.ndarray]:
    """The same angle about each axis of the family, in both senses."""
    group = laue_rotations(CUBIC if turns[0].name else lattice.symmetry)
    return [s @ m @ s.T for turn in turns for m in (turn.matrix, turn.matrix.T) for s in group]


def _choose(
    choices: list[np.ndarray], normal: np.ndarray, name: str, lattice: Lattice
) -> np.ndarray:
    """The most symmetric of the boundaries that a name could mean, if one stands alone."""

    def rank(matrix: np.ndarray) -> tuple[bool, ...]:
        kind = character(matrix, normal, lattice.symmetry)
        has_like_planes = are_one_family(normal @ matrix, normal, lattice.symmetry)
        return kind == "symmetric tilt", kind == "twist", has_like_planes

    distinct = _distinct(choices, normal, lattice.symmetry)
    highest = max(map(rank, distinct))
    best = [matrix for matrix in distinct if rank(matrix) == highest]
    if len(best) > 1:
        raise InputError(f"{name} could be {len(best)} boundaries. {_offer(best, normal, lattice)}")
    return best[0]


def _distinct(choices: list[np.ndarray], normal: np.ndarray, symmetry: str) -> list[np.ndarray]:
    """One misorientation for each different boundary on this plane."""
    group, kept = laue_rotations(symmetry), list[np.ndarray]()
    for matrix in choices:
        # Its descriptions that have this plane in crystal a, with the grains exchanged and not.
        turns = np.concatenate([group @ matrix, group @ matrix.T])
        planes = np.concatenate([group @ normal, group @ (normal @ matrix)])
        turns = turns[np.abs(planes @ normal) > np.cos(np.radians(SAME_DEGREES))]
        if all(disorientation_angle(m.T @ turns, symmetry).min() > SAME_DEGREES for m in kept):
            kept.append(matrix)
    return kept


def _offer(choices: list[np.ndarray], normal: np.ndarray, lattice: Lattice) -> str:
    found = [describe(m, normal, lattice) for m in _distinct(choices, normal, lattice.symmetry)]
    names = [f"'{d.misorientation} {d.plane_a}/{d.plane_b}' ({d.character})" for d in found]
    more = f", or {len(names) - _MOST_CHOICES} more" * (len(names) > _MOST_CHOICES)
    return f"On that plane, choose {' or '.join(names[:_MOST_CHOICES])}{more}"


def _examples(lattice: Lattice) -> str:
    if lattice.is_hexagonal:
        names = "'twin (10-12)', 'twist 30 (0001)' or '40@[2-1-10] (0001)'"
    else:
        names = "'tilt (113)', 'twist 30 (001)' or '40@[110] (001)'"
    return (
        "Name it with its plane in brackets, as in " + "'sigma5 (310)', " * lattice.is_cubic + names
    )


def _about_the_usual_axis(given: Any, lattice: Lattice) -> np.ndarray:
    turn = as_misorientation(given, lattice)
    warn(
        f"the normals are not whole indices, so they do not settle the axis of {given}: it is "
        f"taken as {turn.label}. Give whole indices, or (axis, degrees) to choose for yourself."
    )
    return turn.matrix


def _has_four_indices(indices: Any) -> bool:
    try:
        Lattice.of(CUBIC).pole(indices)
    except InputError:
        return (
            len(re.findall(r"\d", indices) if isinstance(indices, str) else np.ravel(indices)) >= 4
        )
    return False


def _minding_the_cell(
    find: Callable[[Lattice], Located], symmetry: str, c_over_a: float | None
) -> Located:
    """Find boundaries, and warn if they rest on an axial ratio that was only assumed."""
    lattice = Lattice.of(symmetry, c_over_a)
    found = find(lattice)
    if c_over_a is None and lattice.has_c_axis:
        try:
            stretched = find(Lattice.of(symmetry, 1.01 * lattice.c_over_a))
            matters = not all(map(np.allclose, found, stretched))
        except InputError:
            matters = True
        if matters:
            warn(
                f"these indices depend on c/a, which is taken as {lattice.c_over_a:.4g}. "
                "Give your crystal's with --c-over-a (c_over_a= in Python)."
            )
    return found
