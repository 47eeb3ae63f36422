"""What the inputs gave, and how several become one set of junctions."""

from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gbe_jax.data.dihedrals import Dihedrals, is_section
from gbe_jax.data.junction_set import pooled
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.mixed import Mixed
from gbe_jax.data.outlines import Volume, outline
from gbe_jax.data.phases import phase_fields
from gbe_jax.data.sections.section import Section
from gbe_jax.errors import InputError, warn
from gbe_jax.io.naming import naming


class Source(NamedTuple):
    """What one input gave, under the name by which messages and outputs call it.

    An EBSD map also has a `section`, with its grains, boundaries, frame and quality, and a 3-D map
    has a `volume`. One that came from disk has its `files`.
    """

    name: str
    data: Junctions | Dihedrals
    section: Section | None = None
    volume: Volume | None = None
    files: tuple[Path, ...] = ()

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
                "Run `gbe-jax fit` with no --model, which then takes its angles."
            )
        sets.append(source.data)
    return Junctions.concatenate(sets)


def join_dihedrals(sources: list[Source]) -> Dihedrals:
    """The angles of all sources, in order. A junction that has a fault keeps its place."""
    _require_one_symmetry(sources)
    mapped = sum(len(source.data) for source in sources if source.section)
    sets = [each.section.among(mapped) if each.section else _angles(*each[:2]) for each in sources]
    return Dihedrals.concatenate(sets)


def join_mixed(sources: list[Source]) -> Mixed:
    """All sources in order: with their normals if they show the planes, or else by angles."""
    _require_one_symmetry(sources)
    kinds, sizes = [each.has_planes for each in sources], [len(each.data) for each in sources]
    is_triple, own = np.repeat(kinds, sizes), [each.data.filled("sources") for each in sources]
    counts = [each.max() + 1 for each in own]
    numbers = np.concatenate(own) + np.repeat(np.cumsum(counts) - counts, sizes)
    triples = join_junctions([*compress(sources, kinds)])
    dihedrals = join_dihedrals([each for each in sources if not each.has_planes])
    material, ids = pooled([triples, dihedrals])
    return Mixed(
        replace(triples, sources=numbers[is_triple], **phase_fields(material, ids[0])),
        replace(dihedrals, sources=numbers[~is_triple], **phase_fields(material, ids[1])),
        is_triple,
    )


def without_repeats(sources: list[Source]) -> list[Source]:
    """Less the maps that are an earlier file again, as in another format or under another name."""
    maps = [each for each in sources if each.section and each.files]
    if len(maps) < 2 or len({each.data.material.describe() for each in maps}) > 1:
        return sources
    owners = np.repeat(range(len(maps)), [len(each.data) for each in maps])
    firsts, repeats = owners[Dihedrals.concatenate(x.data for x in maps).originals], set()  # type: ignore[misc]
    for at, each in enumerate(maps):
        counts = np.bincount(firsts[owners == at])
        if counts.max() > len(each.data) / 2 and maps[counts.argmax()].files != each.files:
            warn(f"{each.name} repeats the map {maps[counts.argmax()].name}, and counts once.")
            repeats.add(id(each))
    return [each for each in sources if id(each) not in repeats]


def outline_of(sources: list[Source]) -> xr.Dataset:
    """What a fit keeps of any maps."""
    return outline(
        [(each.name, each.section) for each in sources if each.section],
        [(each.name, each.volume) for each in sources if each.volume],
    )


def _angles(name: str, junctions: Junctions | Dihedrals) -> Dihedrals:
    if isinstance(junctions, Dihedrals):
        return junctions
    with naming(name):
        if not (usable := junctions.usable()).any():
            raise InputError("no junction is usable: run `gbe-jax check` on the file")
        dihedrals = Dihedrals.from_junctions(junctions[usable]).with_gaps(usable)
    if dihedrals.sectioned.any():
        warn(
            f"{name}: all triple lines are parallel, so this is a plane section, and its normals "
            "do not show how boundaries are inclined. Only its angles and traces are used."
        )
    return dihedrals


def _require_one_symmetry(sources: list[Source]) -> None:
    if any(source.data.has_phases for source in sources):
        return
    first = sources[0]
    for other in sources[1:]:
        if other.data.symmetry != first.data.symmetry:
            raise InputError(
                f"{first.name} has the symmetry {first.data.symmetry}, but {other.name} has "
                f"{other.data.symmetry}. Fit each material apart, or give the --symmetry or "
                "--phase that they share."
            )
