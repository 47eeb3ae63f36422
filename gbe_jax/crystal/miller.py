"""Miller and Miller–Bravais indices, in the Cartesian frame with X ∥ a and Z ∥ c."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import HEXAGONAL_LATTICES, laue_name, laue_rotations
from gbe_jax.errors import InputError

Indices = str | Sequence[float] | np.ndarray

_TETRAGONAL, _CUBIC = ("4/m", "4/mmm"), ("m-3", "m-3m")
_BRACKETS = {"[]": False, "<>": False, "⟨⟩": False, "()": True, "{}": True}  # whether a plane
_LARGEST_INDEX, _SAME_DEGREES = 30, 0.02  # an angle written to two decimals keeps its indices
_BAR = "\N{COMBINING OVERLINE}"


class Pole(NamedTuple):
    """A unit vector with its name: a direction [uvw], or the normal of a plane (hkl)."""

    vector: Float[np.ndarray, "3"]
    label: str


@dataclass(frozen=True)
class Lattice:
    """What turns indices into vectors. Build it with `of`.

    Below tetragonal symmetry the cell is unknown, and indices are components along X, Y and Z.
    """

    symmetry: str
    c_over_a: float

    @classmethod
    def of(cls, symmetry: str, c_over_a: float | None = None) -> Self:
        """By default c/a is √(8/3) for a hexagonal or trigonal crystal, and 1 for the others."""
        symmetry = laue_name(symmetry)
        if c_over_a is None:
            return cls(symmetry, math.sqrt(8 / 3) if symmetry in HEXAGONAL_LATTICES else 1.0)
        if symmetry not in HEXAGONAL_LATTICES + _TETRAGONAL:
            raise InputError(
                f"c/a applies to hexagonal, trigonal and tetragonal crystals, not to {symmetry}: "
                "leave it out"
            )
        if not 0.01 <= c_over_a <= 100:
            raise InputError(f"c/a must lie between 0.01 and 100, not {c_over_a}")
        return cls(symmetry, float(c_over_a))

    @property
    def is_cubic(self) -> bool:
        return self.symmetry in _CUBIC

    @property
    def is_hexagonal(self) -> bool:
        return self.symmetry in HEXAGONAL_LATTICES

    @property
    def has_c_axis(self) -> bool:
        return self.symmetry in HEXAGONAL_LATTICES + _TETRAGONAL

    @property
    def basis(self) -> Float[np.ndarray, "3 3"]:
        """The cell's edges, one a row."""
        second = (-0.5, math.sqrt(0.75), 0) if self.is_hexagonal else (0, 1, 0)
        return np.array([(1, 0, 0), second, (0, 0, self.c_over_a)], float)

    def pole(self, indices: Indices, *, is_plane: bool = False) -> Pole:
        """Read indices such as (1, -1, 0), '1-10', '[1 -1 0]' or '(10-12)'.

        Brackets, where there are any, overrule `is_plane`.
        """
        if isinstance(indices, str):
            text = indices.strip()
            if (ends := text[:1] + text[-1:]) in _BRACKETS:
                text, is_plane = text[1:-1], _BRACKETS[ends]
            numbers = self._three(_split(text), is_plane, repr(indices))
        else:
            numbers = self._three(indices, is_plane, repr(indices))
        return Pole(unit(self._vectors(numbers, is_plane)), self._label(numbers, is_plane))

    def spell(self, vector: Float[np.ndarray, "3"], *, is_plane: bool = False) -> str:
        """A vector's indices in plain ASCII, as `pole` reads them: whole, if small ones fit."""
        numbers = vector @ (self.basis.T if is_plane else np.linalg.inv(self.basis))
        numbers = numbers / np.abs(numbers).max()
        whole = np.round(np.arange(1, _LARGEST_INDEX + 1)[:, None] * numbers)
        misses = np.linalg.norm(unit(self._vectors(whole, is_plane)) - unit(vector), axis=1)
        fits = whole[misses < math.radians(_SAME_DEGREES)]
        numbers = self._shown(fits[0] if len(fits) else numbers, is_plane)
        text = " ".join(f"{number + 0.0:g}" for number in numbers.round(4))
        return f"({text})" if is_plane else f"[{text}]"

    def low_index_poles(
        self, keep: Callable[[np.ndarray], np.ndarray], *, is_plane: bool
    ) -> list[Pole]:
        """The planes or directions with three indices up to 3 whose unit vectors pass `keep`.

        The simplest come first, and of two senses the one with more positive indices.
        """
        span = range(3, -4, -1)
        triples = np.array([t for t in itertools.product(span, repeat=3) if math.gcd(*t) == 1])
        vectors = self._vectors(triples, is_plane)
        lengths = np.linalg.norm(vectors, axis=1).round(9)
        order = np.lexsort(((triples < 0).sum(axis=1), np.abs(triples[:, 2]), lengths))
        return [
            Pole(unit(vectors[row]), self._label(triples[row], is_plane))
            for row in order[keep(unit(vectors[order]))]
        ]

    def fold(self, axis: Float[np.ndarray, "3"]) -> int:
        """How many of the crystal's rotations are about a unit `axis`, the identity included."""
        return int(np.sum(laue_rotations(self.symmetry) @ axis @ axis > 1 - 1e-9))

    def _vectors(self, indices: np.ndarray, is_plane: bool) -> np.ndarray:
        return indices @ (np.linalg.inv(self.basis).T if is_plane else self.basis)

    def _three(self, indices: object, is_plane: bool, given: str) -> Float[np.ndarray, "3"]:
        example = "four indices, such as 2,-1,-1,0" if self.is_hexagonal else "three, as in 1,-1,0"
        try:
            numbers = np.array(indices, float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.shape not in [(3,), (3 + self.is_hexagonal,)] or not np.isfinite(numbers).all():
            raise InputError(f"{given} is not indices of a {self.symmetry} crystal: give {example}")
        if not 1e-100 < np.abs(numbers).max() < 1e100:
            raise InputError(f"{given} has no direction: give {example}")
        if len(numbers) == 3:
            return numbers
        if abs(numbers[:3].sum()) > 2e-4 * np.abs(numbers).max():
            raise InputError(f"the first three of the Miller–Bravais indices {given} must sum to 0")
        return numbers[[0, 1, 3]] - (0 if is_plane else numbers[2] * np.array([1, 1, 0]))

    def _shown(self, numbers: np.ndarray, is_plane: bool) -> np.ndarray:
        """Three indices as they are written: four if hexagonal, and with no common factor."""
        if self.is_hexagonal:
            u, v, w = numbers
            u, v, w = (u, v, w) if is_plane else (2 * u - v, 2 * v - u, 3 * w)
            numbers = np.array([u, v, -u - v, w])
        if np.all(numbers == np.round(numbers)):
            numbers = numbers / math.gcd(*map(int, numbers))
        return numbers

    def _label(self, numbers: np.ndarray, is_plane: bool) -> str:
        words = [f"{number + 0.0:.4g}" for number in self._shown(numbers, is_plane)]
        if all(len(word.lstrip("-")) == 1 for word in words):
            text = "".join(word[1] + _BAR if word[0] == "-" else word for word in words)
        else:
            text = " ".join(words).replace("-", "−")
        return f"({text})" if is_plane else f"[{text}]"


def _split(text: str) -> list[str]:
    """Numbers set apart by commas or spaces, or else single digits that touch."""
    text = re.sub(f"(\\d)[{_BAR}\N{COMBINING MACRON}]", r"-\1", text.replace("−", "-")).strip()
    if re.fullmatch(r"(-?\d)+", text):
        return re.findall(r"-?\d", text)
    return re.split(r"\s*,\s*|\s+", text)
