"""The kinds of input, and the reader of each. A reader yields maps or junctions as they are."""

import os
from collections.abc import Callable, Generator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.selection import Selection
from gbe_jax.errors import InputError
from gbe_jax.io import dihedral_tables, grain_maps
from gbe_jax.io.columns import is_frame
from gbe_jax.io.ebsd.maps import is_ebsd, read_ebsd
from gbe_jax.io.ebsd.slices import is_collection, map_files, read_stack
from gbe_jax.io.grain_maps.contents import stated_spacing
from gbe_jax.io.junctions import read_junctions
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.text import PathLike

Content = Junctions | Dihedrals | GrainMap | EBSDMap
Contents = Generator[tuple[str, Content], None, None]
"""The parts of an input, by name. Each is read on demand, so that maps do not pile up in memory."""


class Format(NamedTuple):
    """A kind of input. `read` gets the input, its name, and those options that it `takes`."""

    description: str
    recognises: Callable[[Any], bool]
    read: Callable[[Any, str, ReadOptions], Contents]
    takes: tuple[str, ...]


def recognise(given: Any, name: str) -> Format:
    if found := next((each for each in FORMATS if each.recognises(given)), None):
        return found
    raise InputError(
        f"{name} must be a file, a DataFrame, junctions or a map, not "
        f"{type(given).__name__}: for arrays, use the from_arrays of Junctions, GrainMap or EBSDMap"
    )


def is_path(given: Any) -> TypeGuard[PathLike]:
    return isinstance(given, str | os.PathLike)


def _file_that(test: Callable[[PathLike], bool]) -> Callable[[Any], bool]:
    """A pipe cannot be read twice, so only a regular file is looked into."""
    return lambda given: is_path(given) and Path(given).is_file() and test(given)


def _file(read: Callable[..., Content], *only: str) -> Callable[[Any, str, ReadOptions], Contents]:
    """For a function that takes the options, or `only` some, as keywords."""

    def reader(given: Any, name: str, options: ReadOptions) -> Contents:
        yield name, read(given, **(options.only(only) if only else options).given())

    return reader


def _from_junctions(junctions: Junctions | Dihedrals, name: str, options: ReadOptions) -> Contents:
    yield name, junctions.select(_selection(options))


def _from_ebsd_map(given: Any, name: str, options: ReadOptions) -> Contents:
    """An `EBSDMap`, or orix's `CrystalMap`."""
    if isinstance(given, EBSDMap):
        ebsd = given.select(_selection(options))
    else:
        ebsd = EBSDMap.from_crystal_map(given, phase=options.phase, symmetry=options.symmetry)
    yield name, ebsd.read_as(options.conventions)


def _from_slices(slices: Any, name: str, options: ReadOptions) -> Contents:
    """Separate sections or, if their spacing is stated, one volume."""
    reading = options.only(_CRYSTAL).given()
    if (spacing := stated_spacing(options)) is None:
        with map_files(slices) as paths:
            yield from ((f"{name}/{path.name}", read_ebsd(path, **reading)) for path in paths)
    elif options.frame is None:
        raise InputError(
            f"{name}: a volume needs --frame, such as x,-y. Twin traces leave a half turn open, "
            "which would mirror every boundary's inclination. Take it from your microscope's "
            "set-up, or leave out --spacing to fit the slices as sections."
        )
    else:
        yield name, read_stack(slices, spacing, options.frame, options.threshold, **reading)


def _from_map(grain_map: GrainMap, name: str, options: ReadOptions) -> Contents:
    grain_map, conventions = grain_map.select(_selection(options)), options.conventions
    conventions.require_lattice(grain_map.material)
    if conventions != Conventions():
        orientations = conventions.from_matrices(grain_map.orientations, grain_map.groups)
        grain_map = replace(grain_map, orientations=orientations, read_as=conventions)
    yield name, grain_map


def _table(
    read: Callable[..., Junctions | Dihedrals],
) -> Callable[[Any, str, ReadOptions], Contents]:
    """A table is read whole, and its phases are chosen afterwards."""

    def reader(given: Any, name: str, options: ReadOptions) -> Contents:
        whole, chosen = read(given, **replace(options, phase=None).given()), _selection(options)
        yield name, whole.select(replace(chosen, symmetry=None))

    return reader


def _selection(options: ReadOptions) -> Selection:
    return Selection.of(options.phase, options.symmetry)


_from_table, _from_angles = _table(read_junctions), _table(dihedral_tables.read_dihedral_table)
_from_map_file = _file(grain_maps.read_grain_map)

MEASURING = ("frame", "threshold")  # the options of `measure_section`
_CRYSTAL = ("symmetry", "phase", "active", "hexagonal_x", "monoclinic_axis")
_ARRAYS = (*_CRYSTAL, "grain_ids", "orientations", "form", "degrees", "spacing")
_TABLE = (*_CRYSTAL, "radians", "pairing")
_ANGLES = (*_CRYSTAL, "radians", "sectioned")
_SCAN = (*_CRYSTAL, *MEASURING)
EBSD_FILE = Format(
    "an EBSD map", _file_that(is_ebsd), _file(read_ebsd, *_CRYSTAL), (*_SCAN, "spacing")
)
EBSD_FILES = Format(
    "a set of EBSD maps", lambda x: is_path(x) and is_collection(x), _from_slices, EBSD_FILE.takes
)
SECTIONS = (
    Format("an EBSDMap", lambda x: isinstance(x, EBSDMap), _from_ebsd_map, _SCAN),
    Format("a CrystalMap", lambda x: hasattr(type(x), "phase_id"), _from_ebsd_map, _SCAN),
    EBSD_FILE,
)
# The first that recognises an input reads it.
FORMATS = (
    Format(
        "a set of junctions",
        lambda x: isinstance(x, Junctions | Dihedrals),
        _from_junctions,
        ("symmetry", "phase"),
    ),
    EBSD_FILES,
    *SECTIONS,
    Format("a GrainMap", lambda x: isinstance(x, GrainMap), _from_map, _CRYSTAL),
    Format("a grain map", _file_that(grain_maps.is_hdf5), _from_map_file, _ARRAYS),
    Format("a Neper map", _file_that(grain_maps.is_tesr), _from_map_file, (*_CRYSTAL, "spacing")),
    Format(
        "a NumPy map", _file_that(grain_maps.is_npz), _from_map_file, (*_ARRAYS, "radians", "axes")
    ),
    Format(
        "a file of angles", _file_that(dihedral_tables.is_file), _from_angles, (*_ANGLES, "sheet")
    ),
    Format("a table of angles", dihedral_tables.is_table, _from_angles, _ANGLES),
    Format("a file of junctions", is_path, _from_table, (*_TABLE, "sheet")),
    Format("a table of junctions", is_frame, _from_table, _TABLE),
)
