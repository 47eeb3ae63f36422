"""Misorientations by name: coincidence site lattices (Σ3, Σ13a), or an angle about an axis."""

import itertools
import math
import re
import string
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.miller import Indices, Lattice, Pole
from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.errors import InputError

MisorientationLike = str | tuple[Indices, float]

_LARGEST_SIGMA = 99
_SIGMAS = range(1, _LARGEST_SIGMA + 1, 2)
_NAME = re.compile(r"(?:sigma|σ|∑|s)?[\s_-]*(\d{1,6})\s*([a-z]?)")
_ANGLE_ABOUT_AXIS = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))\s*(?:°|deg)?\s*(?:[@/]|about|(?=[\[(<{⟨]))(.+)"
)


class _Misoriented(Protocol):
    @property
    def misorientations(self) -> Float[np.ndarray, "n 3 3"]: ...


class Misorientation(NamedTuple):
    """Crystal b is crystal a turned right-handedly by `degrees` about `axis`.

    Attributes:
        phases: what its label begins with.
        relationship: between two phases, the matrix itself. The `axis` is then any pole to mark.
    """

    axis: Pole
    degrees: float
    name: str = ""
    phases: str = ""
    relationship: Float[np.ndarray, "3 3"] | None = None

    @property
    def matrix(self) -> Float[np.ndarray, "3 3"]:
        """M = g_a g_bᵀ."""
        if self.relationship is not None:
            return self.relationship
        return from_axis_angle(self.axis.vector, self.degrees)

    @property
    def label(self) -> str:
        turn = f"{round(self.degrees, 2):g}° about {self.axis.label}" * (self.relationship is None)
        return self.phases + ", ".join(filter(None, (self.name, turn)))

    def count_near(self, boundaries: _Misoriented, symmetry: str, degrees: float = 5.0) -> int:
        """How many boundaries are within `degrees` of this misorientation, up to symmetry."""
        group = laue_rotations(symmetry)
        images = group[:, None, None] @ [self.matrix, self.matrix.T] @ group[:, None]
        images = images.reshape(-1, 9)
        images = images[np.unique(images.round(9) + 0.0, axis=0, return_index=True)[1]]
        least_trace = 1 + 2 * math.cos(math.radians(degrees))
        blocks = np.array_split(boundaries.misorientations.reshape(-1, 9), 64)
        return sum(int((block @ images.T >= least_trace).any(axis=1).sum()) for block in blocks)


def as_misorientation(given: MisorientationLike, lattice: Lattice) -> Misorientation:
    """Read 'sigma3', 'Σ13a', '60@111', '85° [2 -1 -1 0]' or a pair such as ((1, 1, 1), 60)."""
    axis: Indices
    if not isinstance(given, str):
        try:
            axis, angle = given
            degrees = float(angle)
        except (TypeError, ValueError):
            degrees = math.nan
    elif name := _NAME.fullmatch(given.strip().lower()):
        return _named(int(name[1]), name[2], lattice)
    elif turn := _ANGLE_ABOUT_AXIS.fullmatch(given.strip()):
        axis, degrees = turn[2], float(turn[1])
    else:
        degrees = math.nan
    if not math.isfinite(degrees):
        raise InputError(
            f"cannot read the misorientation {given!r}: give a name such as sigma3, or degrees "
            "about an axis, such as 60@1,1,1"
        )
    return Misorientation(lattice.pole(axis), degrees)


def readings(given: MisorientationLike, lattice: Lattice) -> tuple[Misorientation, ...]:
    """What `given` may stand for: one misorientation, or each letter of a Σ that has several."""
    name = _NAME.fullmatch(given.strip().lower()) if isinstance(given, str) else None
    if name and not name[2] and lattice.is_cubic and int(name[1]) in _SIGMAS:
        return coincidences(int(name[1]))
    return (as_misorientation(given, lattice),)


def find_coincidence(
    axis: Float[np.ndarray, "3"], degrees: float, within: float
) -> Misorientation | None:
    """The named cubic disorientation, if any, that is `within` some degrees of this one."""
    turn = degrees * np.sort(np.abs(axis))[::-1]
    named = (each for sigma in _SIGMAS for each in coincidences(sigma))
    return next((c for c in named if math.dist(c.degrees * c.axis.vector, turn) < within), None)


@cache
def coincidences(sigma: int) -> tuple[Misorientation, ...]:
    """The cubic disorientations with this Σ, lettered by rising angle if there are several.

    They are the integer quaternions in the fundamental zone whose squared norm has odd part Σ.
    """
    found = []
    span = range(math.isqrt(4 * sigma), -1, -1)
    for a, b, c, d in itertools.combinations_with_replacement(span, 4):
        is_in_zone = b + c + d <= a and b <= (math.sqrt(2) - 1) * a
        if is_in_zone and math.gcd(a, b, c, d) == 1 and _sigma(a, b, c, d) == sigma:
            axis = tuple(index // math.gcd(b, c, d) for index in (b, c, d)) if b else (1, 0, 0)
            found.append((round(2 * math.degrees(math.atan2(math.hypot(b, c, d), a)), 12), axis))
    letters = string.ascii_lowercase if len(found) > 1 else [""]
    return tuple(
        Misorientation(Lattice.of("cubic").pole(axis), degrees, f"Σ{sigma}{letter}")
        for (degrees, axis), letter in zip(sorted(found), letters, strict=False)
    )


def coincidences_about(axis: Float[np.ndarray, "3"], largest: int) -> dict[float, int]:
    """The angles up to 180° about a unit axis of a cubic crystal that have 1 < Σ ≤ `largest`."""
    span = range(math.isqrt(4 * largest) + 1)
    direction = np.sort(np.abs(axis))
    return {
        2 * math.degrees(math.atan2(math.hypot(*vector), scalar)): sigma
        for vector in itertools.combinations_with_replacement(span, 3)
        if direction @ vector > (1 - 1e-9) * math.hypot(*vector)
        for scalar in span
        if math.gcd(scalar, *vector) == 1 and 1 < (sigma := _sigma(scalar, *vector)) <= largest
    }


def _sigma(*quaternion: int) -> int:
    norm = sum(part * part for part in quaternion)
    return norm // (norm & -norm)


def _named(sigma: int, letter: str, lattice: Lattice) -> Misorientation:
    if not lattice.is_cubic:
        example = "85@2,-1,-1,0" if lattice.is_hexagonal else "90@1,0,0"
        raise InputError(
            f"Σ names are for cubic crystals, and this one is {lattice.symmetry}: "
            f"give degrees about an axis, such as {example}"
        )
    if sigma not in _SIGMAS:
        raise InputError(
            f"there is no name Σ{sigma}: choose an odd Σ up to {_LARGEST_SIGMA}, "
            "or give degrees about an axis, such as 60@1,1,1"
        )
    for each in coincidences(sigma):
        if each.name == f"Σ{sigma}{letter}":
            return each
    choices = " or ".join(each.label.replace(", ", " (") + ")" for each in coincidences(sigma))
    raise InputError(f"Σ{sigma}{letter} does not name one misorientation: choose {choices}")
