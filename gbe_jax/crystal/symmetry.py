"""The eleven Laue groups, as their proper rotations.

The main axis is z and the first two-fold axis is x, so hexagonal crystals have X ∥ a.
Inversion acts on a boundary as n → −n, which every field respects by itself.
"""

from functools import cache

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.errors import require_choice

CUBIC = "m-3m"

Symmetry = str | tuple[str, str]
"""Of a boundary: one phase's Laue group, or those of crystals a and b, if they are two phases."""

_X, _Y, _Z, _DIAGONAL = (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)
_GENERATORS: dict[str, list[tuple[tuple[int, int, int], int]]] = {
    "-1": [],
    "2/m": [(_Z, 2)],
    "mmm": [(_Z, 2), (_X, 2)],
    "4/m": [(_Z, 4)],
    "4/mmm": [(_Z, 4), (_X, 2)],
    "-3": [(_Z, 3)],
    "-3m": [(_Z, 3), (_X, 2)],
    "6/m": [(_Z, 6)],
    "6/mmm": [(_Z, 6), (_X, 2)],
    "m-3": [(_Z, 2), (_DIAGONAL, 3)],
    "m-3m": [(_Z, 4), (_DIAGONAL, 3)],
}
LAUE_GROUPS = tuple(_GENERATORS)
_GENERATORS["-31m"] = [(_Z, 3), (_Y, 2)]  # the setting of -3m whose two-fold axes lie across a
_ALIASES = {"cubic": CUBIC, "hexagonal": "6/mmm", "-3m1": "-3m"}
HEXAGONAL_LATTICES = ("-3", "-3m", "-31m", "6/m", "6/mmm")


def laue_name(symmetry: str) -> str:
    """The Hermann–Mauguin name of a Laue group; 'cubic' and 'hexagonal' are accepted too."""
    require_choice("symmetry", symmetry, (*_GENERATORS, *_ALIASES))
    return _ALIASES.get(symmetry, symmetry)


@cache
def laue_rotations(symmetry: str) -> Float[np.ndarray, "order 3 3"]:
    """The proper rotations of a Laue group, identity first."""
    generators = [
        from_axis_angle(axis, 360 / fold) for axis, fold in _GENERATORS[laue_name(symmetry)]
    ]
    group = [np.eye(3)]
    for element in group:  # grows until it is closed
        for generator in generators:
            product = generator @ element
            if not any(np.allclose(product, known) for known in group):
                group.append(product)
    rotations = np.round(np.stack(group), 15) + 0.0
    rotations.setflags(write=False)
    return rotations


def group_with(rotations: Float[np.ndarray, "n 3 3"]) -> str | None:
    """The Laue group that has just these proper rotations, on our axes."""
    own = distinct(rotations)
    for name in _GENERATORS:
        if len(group := laue_rotations(name)) == len(own) == len(distinct(np.vstack([group, own]))):
            return name
    return None


def sides(symmetry: Symmetry) -> tuple[str, str]:
    """The Laue groups of crystals a and b."""
    return (symmetry, symmetry) if isinstance(symmetry, str) else symmetry


@cache
def identities(symmetry: Symmetry) -> Float[np.ndarray, "count 3 3"]:
    """The distinct misorientations S Tᵀ that are equivalent to none at all."""
    if isinstance(symmetry, str):
        return laue_rotations(symmetry)
    first, second = map(laue_rotations, symmetry)
    return distinct(first[:, None] @ second)


def distinct(rotations: Float[np.ndarray, "... 3 3"]) -> Float[np.ndarray, "count 3 3"]:
    flat = rotations.reshape(-1, 9)
    return flat[~np.triu(flat @ flat.T > 3 - 1e-8, 1).any(axis=0)].reshape(-1, 3, 3)


def disorientation_angle(
    misorientations: Float[np.ndarray, "... 3 3"], symmetry: Symmetry
) -> Float[np.ndarray, "..."]:
    """The smallest rotation angle among a misorientation's equivalents, in degrees."""
    # With the group on the first axis, the maximum is over long rows, which is much faster.
    traces = identities(symmetry).reshape(-1, 9) @ misorientations.reshape(-1, 9).T
    cosines = (traces.max(axis=0).reshape(misorientations.shape[:-2]) - 1) / 2
    return np.degrees(np.arccos(np.clip(cosines, -1, 1)))
