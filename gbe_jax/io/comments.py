"""The comments in which a table states its symmetry, or its phases."""

import re
from typing import TypeVar

import numpy as np

from gbe_jax.crystal.phases import Material, Phase, Symmetries, by_phase
from gbe_jax.crystal.symmetry import CUBIC, laue_name
from gbe_jax.data.junction_set import JunctionSet
from gbe_jax.errors import InputError, warn
from gbe_jax.io.paths import PathLike

Set = TypeVar("Set", bound=JunctionSet)

_SYMMETRY_COMMENT = re.compile(r'#[ \t,;]*symmetry[ \t]*[:=][ \t,;]*([^\s,;"]+)', re.IGNORECASE)
_PHASE_COMMENT = re.compile(r"#[ \t]*phase (\d{1,3}):[ \t]*(.+?)[ \t]*=[ \t]*([^\s,;\"]+)")


def label_phases(
    junctions: Set,
    phases: np.ndarray | None,
    symmetry: Symmetries | None,
    text: str,
    path: PathLike,
) -> Set:
    """With the `phases` of their grains, and the `symmetry` that was asked for or is stated."""
    if not by_phase(symmetry) and (stated := stated_symmetry(text, path)):
        symmetry = choose_symmetry(str(symmetry or ""), stated, path)
    return junctions.labelled(phases, symmetry, stated_phases(text))


def material_comment(material: Material) -> str:
    """The lines that `stated_symmetry` and `stated_phases` read. One cubic phase needs none."""
    if not material[1:]:
        return "" if material[0].symmetry == CUBIC else f"# symmetry: {material[0].symmetry}\n"
    numbered = zip(phase_numbers(material), material, strict=True)
    return "".join(f"# phase {number}: {x.name} = {x.symmetry}\n" for number, x in numbered)


def phase_numbers(material: Material) -> list[int]:
    """Those of the input, if each phase has one."""
    if all(phase.numbers for phase in material):
        return [phase.numbers[0] for phase in material]
    return [*range(1, len(material) + 1)]


def stated_phases(text: str) -> dict[int, Phase]:
    """Those of lines such as `# phase 2: ferrite = m-3m`."""
    return {
        int(number): Phase(name, by_phase({name: group})[name])
        for number, name, group in _PHASE_COMMENT.findall(text)
    }


def choose_symmetry(requested: str | None, stated: str | None, path: PathLike) -> str:
    """The Laue group that was asked for, or else the one that the file states, or else cubic."""
    chosen = laue_name(requested or stated or CUBIC)
    if stated and chosen != stated:
        warn(f"{path} gives the symmetry as {stated}, but {chosen} is used, as requested.")
    return chosen


def place_of(match: re.Match[str], path: PathLike) -> str:
    return f"{path}, line {match.string.count(chr(10), 0, match.start()) + 1}"


def stated_symmetry(text: str, path: PathLike) -> str | None:
    """The Laue group of a `# symmetry: ...` line, if there is one."""
    stated = None
    for match in _SYMMETRY_COMMENT.finditer(text):
        place = place_of(match, path)
        try:
            name = laue_name(match[1].lower())
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if stated not in (None, name):
            raise InputError(
                f"{place}: the symmetry changes from {stated} to {name}. "
                "Keep each phase in a file of its own, or give the table phase columns."
            )
        stated = name
    return stated
