"""What the inputs gave, and how several become one set of junctions."""

import warnings
from dataclasses import replace
from typing import NamedTuple

from gbe_jax.data.dihedrals import Dihedrals, is_section
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.outlines import Volume
from gbe_jax.data.sections.section import Section
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.naming import naming


class Source(NamedTuple):
    """What one input gave, under the name by which messages and outputs call it.

    An EBSD map also has a `section`, with its grains, boundaries, frame and quality, and a 3-D map
    has a `volume`.
    """

    name: str
    data: Junctions | Dihedrals
    section: Section | None = None
    volume: Volume | None = None

    @property
    def has_planes(self) -> bool:
        """Whether the boundaries' inclinations were measured."""
        return isinstance(self.data, Junctions) and not is_section(self.data)


def join_junctions(sources: list[Source]) -> Junctions:
    """The junctions of all sources, in order."""
    _require_one_symmetry(sources)
    sets = []
    for source in sources:
        if isinstance(source.data, Dihedrals):
            kind = "a plane section" if source.data.sectioned.any() else "a table of angles"
            raise InputError(
                f"{source.name} is {kind}, which does not show how boundaries are inclined. "
                "Only the misorientation model can use it: run `gbe-jax fit` with no --model."
            )
        sets.append(source.data)
    return Junctions.concatenate(sets)


def join_dihedrals(sources: list[Source]) -> Dihedrals:
    """The angles of all sources, in order. A junction that has a fault keeps its place."""
    _require_one_symmetry(sources)
    mapped = sum(len(source.data) for source in sources if source.section)
    sets = [each.section.among(mapped) if each.section else _angles(*each[:2]) for each in sources]
    # A set that was joined before counts as one source here.
    return Dihedrals.concatenate([replace(each, sources=0 * each.sources) for each in sets])


def _angles(name: str, junctions: Junctions | Dihedrals) -> Dihedrals:
    if isinstance(junctions, Dihedrals):
        return junctions
    with naming(name):
        if not (usable := junctions.usable()).any():
            raise InputError("no junction is usable: run `gbe-jax check` on the file")
        dihedrals = Dihedrals.from_junctions(junctions[usable]).with_gaps(usable)
    if dihedrals.sectioned.any():
        _warn(
            f"{name}: all triple lines are parallel, so this is a plane section, and its normals "
            "do not show how boundaries are inclined. Only its angles and traces are used."
        )
    return dihedrals


def _require_one_symmetry(sources: list[Source]) -> None:
    first = sources[0]
    for other in sources[1:]:
        if other.data.symmetry != first.data.symmetry:
            raise InputError(
                f"{first.name} has the symmetry {first.data.symmetry}, but {other.name} has "
                f"{other.data.symmetry}. Fit each material apart, or give the --symmetry or "
                "--phase that they share."
            )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)
