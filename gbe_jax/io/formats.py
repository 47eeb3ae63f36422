"""The kinds of input, and the reader of each. A reader yields maps or junctions as they are."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import fields, replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.frame import in_own_frame
from gbe_jax.data.selection import Selection
from gbe_jax.errors import InputError, warn
from gbe_jax.io.naming import naming
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.paths import PathLike, is_path
from gbe_jax.io.readers import dihedral_tables, grain_maps
from gbe_jax.io.readers.columns import is_frame
from gbe_jax.io.readers.ebsd.maps import is_ebsd
from gbe_jax.io.readers.ebsd.segments import is_segments, read_segments
from gbe_jax.io.readers.ebsd.slices import is_collection, read_all, stack
from gbe_jax.io.readers.ebsd.unread import advice_for
from gbe_jax.io.readers.junctions import read_junctions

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


def _file_that(test: Callable[[PathLike], bool]) -> Callable[[Any], bool]:
    """A pipe cannot be read twice, so only a regular file is looked into."""
    return lambda given: is_path(given) and Path(given).is_file() and test(given)


def _from_junctions(junctions: Junctions | Dihedrals, name: str, options: ReadOptions) -> Contents:
    yield name, junctions.select(_selection(options))


def _from_ebsd_map(given: Any, name: str, options: ReadOptions) -> Contents:
    """An `EBSDMap`, or orix's `CrystalMap`."""
    if isinstance(given, EBSDMap):
        ebsd = given.select(_selection(options))
    else:
        ebsd = EBSDMap.from_crystal_map(given, phase=options.phase, symmetry=options.symmetry)
    yield name, ebsd.read_as(options.conventions)


def _from_scans(given: Any, name: str, options: ReadOptions) -> Contents:
    """Separate sections, or one volume if the slices' spacing is given, or their z and frame."""
    with closing(read_all(given, options)) as maps:
        first = next(maps)
        has_z = first[1].z is not None and not is_collection(given) if is_path(given) else False
        if options.spacing is not None or (has_z and (options.frame or first[1].frame)):
            slices = [each for _, each in (first, *maps)]
            with naming(name):
                volume = stack(slices, options)
            yield name, volume
            return
        if has_z:
            warn(f"{name}: its slices are read as sections. For a volume, give --frame.")
        yield from ((label, each.ebsd) for label, each in chain([first], maps))


def _from_segments(path: Any, name: str, options: ReadOptions) -> Contents:
    yield name, read_segments(path, options.symmetry, options.conventions)


def _refuse(path: Any, name: str, options: ReadOptions) -> Contents:
    raise InputError(f"{name}: {advice_for(path)}")


def _from_map(grain_map: GrainMap, name: str, options: ReadOptions) -> Contents:
    grain_map, conventions = grain_map.select(_selection(options)), options.conventions
    conventions.require_lattice(grain_map.material)
    if conventions != Conventions():
        orientations = conventions.from_matrices(grain_map.orientations, grain_map.groups)
        grain_map = replace(grain_map, orientations=orientations, read_as=conventions)
    yield name, in_own_frame(grain_map, options.frame)


def _from_map_file(path: Any, name: str, options: ReadOptions) -> Contents:
    yield name, grain_maps.read_grain_map(path, **options.given())


def _table(
    read: Callable[..., Junctions | Dihedrals],
) -> Callable[[Any, str, ReadOptions], Contents]:
    """A table is read whole, and its phases are chosen afterwards."""

    def reader(given: Any, name: str, options: ReadOptions) -> Contents:
        whole = read(given, **replace(options, phase=None, frame=None).given())
        whole = in_own_frame(whole, options.frame)
        yield name, whole.select(replace(_selection(options), symmetry=None))

    return reader


def _selection(options: ReadOptions) -> Selection:
    return Selection.of(options.phase, options.symmetry)


_from_table, _from_angles = _table(read_junctions), _table(dihedral_tables.read_dihedral_table)

MEASURING = ("frame", "threshold")  # the options of `measure_section`
_CRYSTAL = ("symmetry", "phase", "active", "hexagonal_x", "monoclinic_axis")
_VOLUME = (*_CRYSTAL, "frame")
_ARRAYS = (*_VOLUME, "grain_ids", "orientations", "form", "degrees", "spacing")
_TABLE = (*_CRYSTAL, "radians", "pairing", "frame")
_ANGLES = (*_CRYSTAL, "radians", "pairing", "sectioned")
_SEGMENTS = ("symmetry", "active", "hexagonal_x", "monoclinic_axis")
_EVERY = tuple(each.name for each in fields(ReadOptions))
_SCAN = (*_CRYSTAL, *MEASURING)
EBSD_FILE = Format("an EBSD map", _file_that(is_ebsd), _from_scans, (*_SCAN, "spacing", "scan"))
EBSD_FILES = Format(
    "a set of EBSD maps", lambda x: is_path(x) and is_collection(x), _from_scans, EBSD_FILE.takes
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
    Format("a list of segments", _file_that(is_segments), _from_segments, _SEGMENTS),
    Format("an unread file", _file_that(lambda x: bool(advice_for(x))), _refuse, _EVERY),
    Format("a GrainMap", lambda x: isinstance(x, GrainMap), _from_map, _VOLUME),
    Format("a grain map", _file_that(grain_maps.is_hdf5), _from_map_file, _ARRAYS),
    Format("a Neper map", _file_that(grain_maps.is_tesr), _from_map_file, (*_VOLUME, "spacing")),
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
