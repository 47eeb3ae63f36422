"""Choose the phases of the inputs, and know each again from one input to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from gbe_jax.crystal.phases import (
    AMORPHOUS,
    Material,
    Phase,
    Symmetries,
    as_labels,
    by_phase,
)
from gbe_jax.crystal.symmetry import CUBIC, LAUE_GROUPS, laue_name
from gbe_jax.data.phases import NOT_CHOSEN
from gbe_jax.errors import InputError, warn

ALL, NOT_INDEXED = "all", -1
MOST_PHASES = 8
UNINDEXED_PHASE = "unindexed"
_FIRST_KEY = 1000  # of a phase that has a name and no number
_MUCH = 0.03  # of a map. Particles are small, so this takes part in a tenth of its junctions


@dataclass
class Selection:
    """What `--phase` and `--symmetry` ask of each input in turn.

    Files number their phases as they please. So a number, and the main phase, are those of the
    first input, and later inputs are matched to it by name and lattice.

    Attributes:
        phase: a name or a number; several, as in '1,3'; two taken as one, as in '1+2'; `ALL`; or
            None for the most abundant.
        seen, main: the phases of the inputs so far, and the first one's most abundant.
    """

    phase: int | str | None = None
    symmetry: Symmetries | None = None
    seen: list[Phase] = field(default_factory=list)
    main: Phase | None = None

    @classmethod
    def of(cls, phase: Any, symmetry: Symmetries | None) -> Self:
        return phase if isinstance(phase, cls) else cls(phase, symmetry)

    def choose(
        self, numbers: Int[np.ndarray, "..."], listed: Mapping[int, Phase], assumed: str = ""
    ) -> tuple[Material, Int[np.ndarray, "..."]]:
        """The chosen phases, and each point's or grain's place among them, or `NOT_CHOSEN`.

        Args:
            numbers: keys of `listed`, or `NOT_INDEXED`.
            assumed: the symmetry of a phase that has none, if no phase is given one by name.
        """
        stated = by_phase(self.symmetry)
        counts = np.bincount(numbers.ravel() - NOT_INDEXED)
        present = {at + NOT_INDEXED: int(count) for at, count in enumerate(counts) if count}
        if stated.get(UNINDEXED_PHASE) == AMORPHOUS:
            listed = {**listed, NOT_INDEXED: Phase(UNINDEXED_PHASE, AMORPHOUS)}
        else:
            present.pop(NOT_INDEXED, None)
        if not present.keys() - {NOT_INDEXED}:
            raise InputError("no point is indexed: index the patterns, and export the map again")
        known = {n: self._recognise(n, listed.get(n, Phase(""))) for n in [*present, *listed]}
        groups = {self.seen[Material(self.seen).find(name)].name: stated[name] for name in stated}
        shares = dict.fromkeys((known[number].name for number in present), 0.0)
        for number, count in present.items():
            shares[known[number].name] += count / sum(present.values())

        def settled(number: int) -> Phase:
            phase = known[number]._replace(symmetry=listed.get(number, Phase("")).symmetry)
            wanted = (
                groups.get(phase.name)
                if stated
                else self.symmetry and laue_name(str(self.symmetry))
            )
            is_setting = (wanted, phase.symmetry) == ("-3m", "-31m")  # which the file knows better
            return phase._replace(symmetry=wanted if wanted and not is_setting else phase.symmetry)

        own = {known[number].name: settled(number) for number in present}
        ranked = sorted(own.values(), key=lambda phase: (not phase.is_crystal, -shares[phase.name]))
        listing = "; ".join(
            ", ".join(filter(None, (str(each), each.symmetry, f"{shares[name]:.0%}")))
            for name, each in own.items()
        )
        merged = self._wanted(ranked, {number: known[number].name for number in present}, listing)
        merged.sort(key=lambda names: min(ranked.index(own[name]) for name in names))
        if self.phase is None and ranked[1:]:
            _say_what_is_left(own[merged[0][0]], shares, listing)

        places, phases = np.full(len(counts), NOT_CHOSEN, np.int8), []
        for place, names in enumerate(merged):
            members = [number for number in present if known[number].name in names]
            places[np.subtract(members, NOT_INDEXED)] = place
            phases.append(_merged([own[name] for name in names]))
            before = {listed.get(number, Phase("")).symmetry for number in members}
            if phases[-1].is_crystal and (others := before - {"", phases[-1].symmetry}):
                warn(
                    f"the map gives the symmetry as {others.pop()}, but {phases[-1].symmetry} is "
                    "used, as requested."
                )
        return _complete(phases, "" if stated else assumed, listing), places[numbers - NOT_INDEXED]

    def among(
        self, material: Material, ids: Int[np.ndarray, "..."]
    ) -> tuple[Material, Int[np.ndarray, "..."]]:
        """`choose`, for phases that were read already. All are kept unless some are asked for."""
        if self.phase is None and not self.symmetry:
            return material, ids
        listed = {(*each.numbers, _FIRST_KEY + at)[0]: each for at, each in enumerate(material)}
        selection = Selection(ALL if self.phase is None else self.phase, self.symmetry, self.seen)
        return selection.choose(np.array([*listed, NOT_INDEXED])[ids], listed)

    def _recognise(self, number: int, phase: Phase) -> Phase:
        """As it was first seen. One that is new is given a name of its own."""
        first, _, second = phase.name.strip().partition("/")  # EMsoft writes a name twice
        name = first if first == second else " ".join(phase.name.split())
        phase = phase._replace(name=name or f"phase {number}")
        is_free = 0 <= number < _FIRST_KEY and not any(number in each.numbers for each in self.seen)
        for at, each in enumerate(self.seen):
            if phase.is_like(each._replace(name=each.name.partition(" #")[0])):
                self.seen[at] = each._replace(numbers=each.numbers + (number,) * is_free)
                return self.seen[at]
        if any(each.answers_to(phase.name) for each in self.seen):
            phase = phase._replace(name=f"{phase.name} #{len(self.seen) + 1}")
        self.seen.append(phase._replace(numbers=(number,) * is_free))
        return self.seen[-1]

    def _wanted(
        self, ranked: list[Phase], by_number: dict[int, str], listing: str
    ) -> list[list[str]]:
        """For each phase that is to be fitted, the names of the input's phases that make it up."""
        names, text = [phase.name for phase in ranked], str(self.phase).strip()
        if text.lower() == ALL:
            return [[name] for name in names]
        if self.phase is None:
            if UNINDEXED_PHASE in names:
                raise InputError("unindexed points are to be a phase, so add --phase all")
            self.main = self.main or ranked[0]
            return [[self._or_else(self.main, names, names[0])]]

        def named(word: str) -> list[str]:
            known = [phase for phase in self.seen if phase.answers_to(word)]
            own = by_number.get(int(word)) if word.strip().isdigit() else None
            if not known and not own:
                raise InputError(
                    f"there is no phase {word.strip()}: choose among those present ({listing}), "
                    f"or {ALL}"
                )
            is_alone = word == text
            found = self._or_else(known[0], names, own if is_alone else None) if known else own
            return [found] if found else []

        is_whole = any(phase.answers_to(text) for phase in self.seen)
        parts = [[text]] if is_whole else [part.split("+") for part in text.split(",")]
        merged = [[name for word in part for name in named(word)] for part in parts]
        flat = [name for part in merged for name in part]
        if not flat:
            raise InputError(f"there is no phase {text}: choose among those present ({listing})")
        if len(set(flat)) < len(flat) and len(parts) > 1:
            raise InputError(f"--phase {text} gives a phase twice: give each once ({listing})")
        return [[*dict.fromkeys(part)] for part in merged if part]

    @staticmethod
    def _or_else(wanted: Phase, names: list[str], fallback: Any) -> Any:
        if wanted.name in names:
            return wanted.name
        if fallback and not (fallback.startswith("phase ") and wanted.name.startswith("phase ")):
            warn(
                f"its phase is {fallback}, but an earlier input's is {wanted.name}, and they "
                "differ in name or lattice. They are taken as one: if they are two, fit them apart."
            )
        return fallback


def phases_in_table(
    labels: ArrayLike, symmetry: Symmetries | None, listed: Mapping[int, Phase] | None = None
) -> tuple[Material, Int[np.ndarray, "..."]]:
    """All the phases that some names or numbers give, and each one's place among them."""
    words, places = np.unique(as_labels(labels), return_inverse=True)
    if "" in words:
        row = np.argwhere(places == 0)[0, 0] + 1
        raise InputError(f"junction {row}: a grain has no phase. Give it one, or remove the row")
    if len(words) > 4 * MOST_PHASES:
        raise InputError(f"the phase columns hold {len(words)} different values: check the columns")
    listed, keys = dict(listed or {}), list[int]()
    for word in words.tolist():
        known = [number for number, phase in listed.items() if phase.name == word]
        is_number = word.isdigit() and int(word) < _FIRST_KEY
        keys.append(known[0] if known else int(word) if is_number else _FIRST_KEY + len(keys))
        listed.setdefault(keys[-1], Phase("" if is_number else word))
    if isinstance(symmetry, Material):  # a fit's, to whose phases the table's must belong
        return symmetry, symmetry.ids(np.array([listed[key].name or str(key) for key in keys]))[
            places
        ]
    return Selection(ALL, symmetry).choose(np.array(keys)[places], listed, CUBIC)


def _merged(parts: list[Phase]) -> Phase:
    if len(groups := {phase.symmetry for phase in parts} - {""}) > 1:
        raise InputError(
            f"{' and '.join(phase.name for phase in parts)} differ in symmetry, and so cannot be "
            "one phase: give --phase all, or the --symmetry that they share"
        )
    numbers = tuple(number for phase in parts for number in phase.numbers)
    name = " + ".join(phase.name for phase in parts)
    return Phase(name, groups.pop() if groups else "", numbers, parts[0].cell)


def _complete(phases: list[Phase], assumed: str, listing: str) -> Material:
    """With a symmetry for each."""
    if len(phases) > MOST_PHASES:
        raise InputError(
            f"there are {len(phases)} phases, more than the limit of {MOST_PHASES}: choose some, "
            f"as in --phase 1,2 ({listing})"
        )
    if not phases[0].is_crystal:
        raise InputError(f"at least one phase must be a crystal: choose among {listing}")
    unknown = [phase for phase in phases if not phase.symmetry]
    if unknown and not assumed:
        example = ",".join(f"{_word(phase)}=GROUP" for phase in unknown) if phases[1:] else "GROUP"
        raise InputError(
            f"the input does not settle the symmetry of {' or '.join(map(str, unknown))}: give it "
            f"with --symmetry {example}. The phases are {listing}; the groups are "
            f"{', '.join(LAUE_GROUPS)}, and {AMORPHOUS} for a melt or a pore"
        )
    if unknown and phases[1:]:
        warn(
            f"no symmetry is stated for {' or '.join(phase.name for phase in unknown)}, so "
            f"{assumed} is assumed. Give each phase its own, as in --symmetry "
            f"{','.join(f'{_word(phase)}={assumed}' for phase in phases)}."
        )
    return Material(each._replace(symmetry=each.symmetry or assumed) for each in phases)


def _word(phase: Phase) -> str:
    """What is easiest to type."""
    return str(phase.numbers[0]) if phase.numbers else phase.name


def _say_what_is_left(used: Phase, shares: dict[str, float], listing: str) -> None:
    more = "add the boundaries of the others with --phase all, or " * (
        shares[used.name] < 1 - _MUCH
    )
    called = f"Phase {used.numbers[0]}" if used.numbers else used.name
    warn(
        f"the map has several phases ({listing}). {called} is used; "
        f"{more}choose another with --phase."
    )
