"""Dihedral angles from whatever the user has: EBSD maps, tables, grain maps or junctions."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import h5py

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.symmetry import laue_name
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.section import Section, measure_section
from gbe_jax.data.sections.stacks import thin_layers
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.dihedral_tables import is_dihedral_table, read_dihedral_table
from gbe_jax.io.ebsd.crc import is_crc
from gbe_jax.io.ebsd.maps import find_reader, read_ebsd
from gbe_jax.io.ebsd.slices import is_collection, map_files
from gbe_jax.io.grain_maps import read_grain_map
from gbe_jax.io.loading import extract_junctions, load_junctions
from gbe_jax.io.naming import merged_warnings, naming
from gbe_jax.io.text import PathLike, read_head

Kind = Literal["EBSD map", "EBSD maps", "dihedral table", "grain map", "junctions"]


class Source(NamedTuple):
    """One map, layer or table. `section` holds a map's grains, boundaries, frame and quality."""

    name: str
    dihedrals: Dihedrals
    section: Section | None = None


def recognise(path: PathLike) -> Kind:
    """What a path holds, by its first bytes. The first three kinds give angles alone.

    So do a grain map that has `thin_layers` and junctions for which `is_section` holds, but it
    takes reading them to tell.
    """
    if is_collection(path):
        return "EBSD maps"
    if not Path(path).is_file():  # a pipe cannot be read twice
        return "junctions"
    if find_reader(path):
        return "EBSD map"
    if h5py.is_hdf5(path):
        return "grain map"
    return "dihedral table" if is_dihedral_table(read_head(path)) else "junctions"


def load_dihedrals(*inputs: Any, **options: Any) -> tuple[Dihedrals, list[Source]]:
    """The junctions of several inputs of one material, and the sources that `.sources` counts.

    Args:
        inputs: paths of any `Kind`, or any of `EBSDMap`, orix's `CrystalMap`, `GrainMap`,
            `Junctions`, `Dihedrals` and a DataFrame of dihedral angles.
        options: the fields of `Reading`. Each applies to the inputs that have a use for it.
    """
    if not inputs:
        raise InputError("there is no input: give at least one map or table")
    reading = Reading(**options)
    with merged_warnings():
        sources = [
            source
            for number, each in enumerate(_once_each(inputs), start=1)
            for source in reading.sources(each, f"input {number}")
        ]
    # A set that was joined before counts as one source here.
    sets = [replace(each.dihedrals, sources=0 * each.dihedrals.sources) for each in sources]
    return Dihedrals.concatenate(sets), sources


@dataclass(frozen=True)
class Reading:
    """How inputs are read. What is left at None is taken from each input.

    Attributes:
        symmetry, phase, radians, active, pairing: as for `load_junctions`.
        hexagonal_x: 'a' or 'a*'. By default an EBSD file has its vendor's, and others have 'a'.
        frame, threshold: for maps, as for `measure_section`.
        sectioned: whether the angles in tables were measured on a plane section.
    """

    symmetry: str | None = None
    phase: int | None = None
    radians: bool = False
    active: bool = False
    pairing: str = "opposite"
    hexagonal_x: str | None = None
    frame: str | None = None
    threshold: float | None = None
    sectioned: bool = False

    def sources(self, given: Any, name: str) -> Iterator[Source]:
        if isinstance(given, str | os.PathLike):
            yield from self._from_path(given, str(given))
        elif isinstance(given, GrainMap):
            yield from self._from_grain_map(given, name)
        elif isinstance(given, Junctions):
            yield _from_junctions(given, name)
        elif isinstance(given, Dihedrals):
            yield Source(name, given)
        elif isinstance(given, EBSDMap):
            yield self._measure(self._converted(given), name)
        elif hasattr(given, "phase_id"):
            ebsd = EBSDMap.from_crystal_map(given, phase=self.phase, symmetry=self.symmetry)
            yield self._measure(self._converted(ebsd), name)
        else:
            yield Source(name, self._table(given))

    def _from_path(self, path: PathLike, name: str) -> Iterator[Source]:
        match recognise(path):
            case "EBSD map":
                yield self._measure(self._read(path), name)
            case "EBSD maps":
                with map_files(path) as paths:
                    maps = {f"{name}/{each.name}": self._read(each) for each in paths}
                yield from self._measure_all(maps)
            case "dihedral table":
                yield Source(name, self._table(path))
            case "grain map":
                grain_map = read_grain_map(path, phase=self.phase, symmetry=self.symmetry)
                yield from self._from_grain_map(grain_map, name)
            case "junctions":
                junctions = load_junctions(
                    path, radians=self.radians, pairing=self.pairing, **self._crystal
                )
                yield _from_junctions(junctions, name)

    def _from_grain_map(self, grain_map: GrainMap, name: str) -> Iterator[Source]:
        if not (layers := thin_layers(grain_map)):
            with naming(name):
                junctions = extract_junctions(grain_map, **self._crystal)
            yield _from_junctions(junctions, name)
            return
        _warn(f"{name}: {len(layers)} layer(s) are too few for 3-D, and are read as sections.")
        yield from self._measure_all(
            {f"{name}, layer {at + 1}": self._converted(each) for at, each in enumerate(layers)}
        )

    def _measure_all(self, maps: dict[str, EBSDMap]) -> list[Source]:
        """The slices that have junctions: those at the ends of a sample often have none."""
        sources, failures = [], []
        for name, ebsd in maps.items():
            try:
                sources.append(self._measure(ebsd, name))
            except InputError as error:
                failures.append(error)
        if not sources:
            raise failures[0]
        for failure in failures:
            _warn(f"{failure} It is left out.")
        return sources

    def _measure(self, ebsd: EBSDMap, name: str) -> Source:
        with naming(name):
            section = measure_section(ebsd, frame=self.frame, threshold=self.threshold)
        return Source(name, section.dihedrals, section)

    def _read(self, path: PathLike) -> EBSDMap:
        options: dict[str, Any] = self._crystal | {"hexagonal_x": self.hexagonal_x}
        return read_ebsd(path, phase=self.phase, **options)

    def _table(self, table: Any) -> Dihedrals:
        return read_dihedral_table(
            table, sectioned=self.sectioned, radians=self.radians, **self._crystal
        )

    def _converted(self, ebsd: EBSDMap) -> EBSDMap:
        ebsd = replace(ebsd, symmetry=laue_name(self.symmetry or ebsd.symmetry))
        return ebsd.read_as(Conventions(active=self.active, hexagonal_x=self.hexagonal_x or "a"))

    @property
    def _crystal(self) -> dict[str, Any]:
        axis = self.hexagonal_x or "a"
        return {"symmetry": self.symmetry, "active": self.active, "hexagonal_x": axis}


def _once_each(inputs: tuple[Any, ...]) -> list[Any]:
    """A file counts once however often it is named, and so do a .cpr and its .crc."""
    distinct: dict[Any, Any] = {}
    for number, each in enumerate(inputs):
        if not isinstance(each, str | os.PathLike):
            distinct[number] = each
        else:
            path = Path(each).resolve()
            distinct.setdefault(path.with_suffix(".cpr") if is_crc(path) else path, each)
    return list(distinct.values())


def _from_junctions(junctions: Junctions, name: str) -> Source:
    for fault, mask in junctions.faults().items():
        if mask.any():
            _warn(f"{name}: {mask.sum()} junction(s) are left out, because {fault}.")
    with naming(name):
        if not (usable := junctions.usable()).any():
            raise InputError("no junction is usable: run `gbe-jax check` on the file")
        dihedrals = Dihedrals.from_junctions(junctions[usable])
    if dihedrals.sectioned.any():
        _warn(
            f"{name}: all triple lines are parallel, so this is a plane section, and its normals "
            "do not show how boundaries are inclined. Only its angles and traces are used."
        )
    return Source(name, dihedrals)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
