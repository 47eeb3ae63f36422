"""The phases of a material, and the interfaces between them."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.symmetry import Symmetry, disorientation_angle, laue_name
from gbe_jax.errors import InputError

AMORPHOUS = "none"
"""The symmetry of a phase that has no orientation, such as a melt or a pore."""

_SAME_CELL = 0.03  # more than heat and solutes change an edge, and less than a transformation does


class Phase(NamedTuple):
    """
    Attributes:
        symmetry: its Laue group, or `AMORPHOUS`. Empty while a file leaves that open.
        numbers: by which its file calls it.
        cell: a, b, c and α, β, γ in degrees, if the file gives them.
    """

    name: str
    symmetry: str = ""
    numbers: tuple[int, ...] = ()
    cell: tuple[float, ...] = ()

    @property
    def is_crystal(self) -> bool:
        return self.symmetry != AMORPHOUS

    @property
    def laue(self) -> str:
        """The group to compute with. Every amorphous grain is given the same orientation."""
        return self.symmetry if self.is_crystal else "-1"

    def is_like(self, other: Self) -> bool:
        """Whether the names agree, and all that both state of the lattice."""
        groups = {self.symmetry, other.symmetry} - {""}
        cells = zip(self.cell, other.cell, strict=False)
        is_alike = len(groups) < 2 and all(math.isclose(*x, rel_tol=_SAME_CELL) for x in cells)
        return is_alike and self.name.casefold() == other.name.casefold()

    def answers_to(self, word: str) -> bool:
        """Its name, a number of its own, or the name of a phase that was merged into it."""
        names = self.name, *self.name.split(" + "), *map(str, self.numbers)
        return word.strip().casefold() in map(str.casefold, names)

    def __str__(self) -> str:
        numbers = "+".join(map(str, self.numbers))
        return (
            f"{numbers}: {self.name}" if numbers and self.name != f"phase {numbers}" else self.name
        )


class Interface(NamedTuple):
    """A pair of phases. Crystal a is always of the earlier one, and never amorphous if b is not.

    Attributes:
        number: as `interface_numbers` gives it. The main phase's grain boundaries have 0.
    """

    a: Phase
    b: Phase
    number: int

    @property
    def is_interphase(self) -> bool:
        return is_interphase(self.number)

    @property
    def symmetry(self) -> Symmetry:
        return (self.a.laue, self.b.laue) if self.is_interphase else self.a.laue

    @property
    def name(self) -> str:
        return f"{self.a.name}/{self.b.name}"

    @property
    def names(self) -> tuple[str, str]:
        return self.a.name, self.b.name

    def qualify(self, name: str) -> str:
        """A name that gives no phases is that of a boundary in the main one."""
        prefix = self.name if self.is_interphase else self.a.name
        return f"{prefix}: {name}" if self.number else name


class Located(NamedTuple):
    """Boundaries as a field takes them: M and n_a, with crystal a as their `Interface` has it."""

    misorientations: Float[np.ndarray, "n 3 3"]
    normals: Float[np.ndarray, "n 3"]
    interfaces: Int[np.ndarray, "n"]

    @classmethod
    def of(cls, misorientations: Any, normals: Any, interfaces: Any = 0) -> Self:
        """From arrays of any leading shape. The interfaces are broadcast to it."""
        numbers = np.broadcast_to(interfaces, np.shape(normals)[:-1]).ravel()
        return cls(np.reshape(misorientations, (-1, 3, 3)), np.reshape(normals, (-1, 3)), numbers)

    @classmethod
    def concatenate(cls, parts: Iterable[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Any) -> Self:
        return type(self)(*(part[rows] for part in self))


class Material(tuple[Phase, ...]):
    """The main phase is first, and any amorphous ones are last."""

    __slots__ = ()

    @classmethod
    def of(cls, symmetry: "Symmetries") -> Self:
        """With one nameless phase, or with those that `symmetry` names."""
        if isinstance(symmetry, cls):
            return symmetry
        named = by_phase(symmetry) or {"": laue_name(str(symmetry))}
        phases = (Phase(name, group) for name, group in named.items())
        return cls(sorted(phases, key=lambda phase: not phase.is_crystal))

    @classmethod
    def from_json(cls, text: str) -> Self:
        rows = json.loads(text)
        return cls(Phase(name, group, tuple(own), tuple(cell)) for name, group, own, cell in rows)

    def to_json(self) -> str:
        return json.dumps(self)

    @property
    def names(self) -> Shaped[np.ndarray, "phase"]:
        return np.array([phase.name for phase in self])

    def lattices(self, c_over_a: float | None = None) -> list[Lattice]:
        """`c_over_a` is for the phases that have a c axis. Among several, a cell gives it too."""
        if not self[1:]:
            return [Lattice.of(self[0].laue, c_over_a)]
        ratios = (c_over_a or (x.cell[2] / x.cell[0] if x.cell else None) for x in self)
        plain = (Lattice.of(phase.laue) for phase in self)
        pairs = zip(plain, ratios, strict=True)
        return [Lattice.of(x.symmetry, ratio) if x.has_c_axis else x for x, ratio in pairs]

    def describe(self) -> str:
        groups = (f"{phase.name} {phase.symmetry}" for phase in self)
        return ", ".join(groups) if self[1:] else self[0].symmetry

    def find(self, word: object) -> int:
        """The place of a phase, by its name or its number in the file. No name is the main one."""
        text = str(word).strip()
        exact = [at for at, phase in enumerate(self) if phase.name == text or not text]
        if found := exact or [at for at, phase in enumerate(self) if phase.answers_to(text)]:
            return found[0]
        if not self[0].name:
            raise InputError(
                f"there is no phase {text!r}, since the fit's input named no phases: leave the "
                "phases out, or fit a table with phase columns or a map with --phase all"
            )
        raise InputError(f"there is no phase {text!r}: choose among {'; '.join(map(str, self))}")

    def find_pair(self, text: object) -> tuple[int, int]:
        """The phases of a and of b, from 'ferrite' or 'austenite/ferrite'. Names may hold a /."""
        whole = "" if text is None else str(text)
        for at in (at for at, letter in enumerate(whole) if letter in "/–"):
            sides = whole[:at], whole[at + 1 :]
            if all(any(phase.answers_to(side) for phase in self) for side in sides):
                return self.find(sides[0]), self.find(sides[1])
        return self.find(whole), self.find(whole)

    def ids(self, names: Shaped[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """`find` for many. A nameless phase answers to any name, if all are the same."""
        words, places = np.unique(names, return_inverse=True)
        if not self[0].name and len(set(words) - {""}) < 2:
            return 0 * places
        return np.array([*map(self.find, words)], int)[places]

    def find_interface(self, text: object) -> Interface:
        return self.interface(interface_numbers(*self.find_pair(text)))

    def interface(self, number: int) -> Interface:
        a, b = phases_of(number)
        return Interface(self[a], self[b], int(number))

    def by_interface(
        self, numbers: Int[np.ndarray, "..."]
    ) -> Iterator[tuple[Interface, Shaped[np.ndarray, "..."]]]:
        """Each interface among these, with a mask of its own."""
        return ((self.interface(number), numbers == number) for number in np.unique(numbers))

    def for_each_interface(
        self, energies: Mapping[str, Any], numbers: Int[np.ndarray, "..."]
    ) -> dict[int, Any]:
        """Functions γ(M, n_a) by interface number. The key 'b/a' has its crystals in that order."""

        def exchanged(energy: Any) -> Any:
            return lambda misorientation, normal: energy(misorientation.T, normal @ misorientation)

        found = {}
        for name, energy in energies.items():
            a, b = self.find_pair(name)
            found[int(interface_numbers(a, b))] = (
                exchanged(energy) if a > b and callable(energy) else energy
            )
        if missing := [self.interface(x).name for x in np.unique(numbers) if x not in found]:
            raise InputError(f"there is no energy for {missing[0]}: give one for each interface")
        return found

    def disorientations(
        self, misorientations: Float[np.ndarray, "... 3 3"], interfaces: Int[np.ndarray, "..."]
    ) -> Float[np.ndarray, "..."]:
        """`disorientation_angle`, with the symmetry of each boundary's interface."""
        angles = np.empty(interfaces.shape)
        for interface, is_own in self.by_interface(interfaces):
            angles[is_own] = disorientation_angle(misorientations[is_own], interface.symmetry)
        return angles


NAMELESS = Material()
"""The phases of an input that names none."""

Symmetries = str | Mapping[Any, str] | Material
"""One Laue group, or one for each phase: 'alpha=6/mmm,beta=m-3m', or the same as a mapping."""


def interface_numbers(a: Any, b: Any) -> Any:
    """Of pairs of phases in either order: 0 for (0, 0), then (0, 1), (1, 1), (0, 2) and so on."""
    later = np.maximum(a, b)
    return later * (later + 1) // 2 + np.minimum(a, b)


def phases_of(interface: int) -> tuple[int, int]:
    """The inverse of `interface_numbers`."""
    later = (math.isqrt(8 * int(interface) + 1) - 1) // 2
    return int(interface) - later * (later + 1) // 2, later


def is_interphase(interface: int) -> bool:
    return len(set(phases_of(interface))) > 1


def by_phase(symmetry: Symmetries | None) -> dict[str, str]:
    """The group of each phase that `symmetry` names. Empty if it is one group for all, or None."""
    if isinstance(symmetry, Material):
        return {phase.name: phase.symmetry for phase in symmetry}
    if isinstance(symmetry, Mapping):
        pairs = [(str(name), str(group)) for name, group in symmetry.items()]
    elif symmetry and "=" in symmetry:
        # A group holds no comma and no =, so a name may hold commas.
        first, *middle, last = symmetry.split("=")
        words = [first, *(word for each in middle for word in each.partition(",")[::2]), last]
        pairs = [*zip(words[::2], words[1::2], strict=True)]
    else:
        return {}
    if not pairs or not all(name.strip() for name, _ in pairs):
        raise InputError(f"cannot read the symmetry {symmetry!r}: write alpha=6/mmm,beta=m-3m")
    groups = ((name.strip(), group.strip().lower()) for name, group in pairs)
    return {name: group if group == AMORPHOUS else laue_name(group) for name, group in groups}


def as_labels(labels: ArrayLike) -> np.ndarray:
    """Phases as text, in which 2 and 2.0 are the same, and a missing one is empty."""

    def spelled(word: str) -> str:
        word = word.strip().removeprefix("'")
        whole, point, rest = word.replace(",", ".").partition(".")
        word = str(int(whole)) if whole.isdecimal() and not (point and rest.strip("0")) else word
        return "" if word.lower() in ("nan", "<na>", "none", "na", "n/a") else word

    words, places = np.unique(np.asarray(labels).astype(str), return_inverse=True)
    return np.array([*map(spelled, words.tolist())], str)[places]
