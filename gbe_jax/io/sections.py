"""Read and measure plane sections: EBSD files and objects, and grain maps too thin for 3-D."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from gbe_jax.crystal.symmetry import laue_name
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.section import measure_section
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.ebsd.maps import read_ebsd
from gbe_jax.io.ebsd.slices import map_files
from gbe_jax.io.naming import naming
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.sources import Source
from gbe_jax.io.text import PathLike

READING = ("symmetry", "active", "hexagonal_x", "monoclinic_axis", "phase")
MEASURING = ("frame", "threshold")
"""The options that `read_ebsd` takes, and those that `measure_section` takes."""


def from_file(path: PathLike, name: str, options: ReadOptions) -> list[Source]:
    return [_measure(read_ebsd(path, **options.only(READING).given()), name, options)]


def from_collection(path: PathLike, name: str, options: ReadOptions) -> list[Source]:
    """Each map in a folder or an archive. Only one map's points are in memory at a time."""
    with map_files(path) as paths:
        read = partial(read_ebsd, **options.only(READING).given())
        return _measure_all({f"{name}/{each.name}": partial(read, each) for each in paths}, options)


def from_object(given: Any, name: str, options: ReadOptions) -> list[Source]:
    """An `EBSDMap`, or orix's `CrystalMap`."""
    if not isinstance(given, EBSDMap):
        given = EBSDMap.from_crystal_map(given, phase=options.phase, symmetry=options.symmetry)
    ebsd = replace(given, symmetry=laue_name(options.symmetry or given.symmetry))
    return [_measure(ebsd.read_as(options.conventions), name, options)]


def from_layers(layers: list[EBSDMap], name: str, options: ReadOptions) -> list[Source]:
    """The `thin_layers` of a grain map."""
    named = {
        f"{name}, layer {at + 1}": partial(layers.__getitem__, at) for at in range(len(layers))
    }
    sources = _measure_all(named, options)
    _warn(f"{name}: {len(layers)} layer(s) are too few for 3-D, and are read as sections.")
    return sources


def _measure_all(maps: Mapping[str, Callable[[], EBSDMap]], options: ReadOptions) -> list[Source]:
    """The slices that have junctions: those at the ends of a sample often have none."""
    sources, failures = [], []
    for name, read in maps.items():
        ebsd = read()
        try:
            sources.append(_measure(ebsd, name, options))
        except InputError as error:
            failures.append(error)
    if not sources:
        raise failures[0]
    for failure in failures:
        _warn(f"{failure} It is left out.")
    return sources


def _measure(ebsd: EBSDMap, name: str, options: ReadOptions) -> Source:
    with naming(name):
        section = measure_section(ebsd, frame=options.frame, threshold=options.threshold)
    return Source(name, section.dihedrals, section)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
