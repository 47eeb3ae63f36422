"""The door for all input: recognise each one, read it once, and join the results."""

import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.symmetry import laue_name
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.extraction.segments import measure_segments
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.outlines import Volume
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.stacks import thin_layers
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io import dihedral_tables, grain_maps, sections
from gbe_jax.io.columns import is_frame
from gbe_jax.io.ebsd.crc import is_crc
from gbe_jax.io.ebsd.maps import is_ebsd
from gbe_jax.io.ebsd.slices import is_collection, read_stack
from gbe_jax.io.grain_maps.contents import stated_spacing
from gbe_jax.io.junctions import read_junctions
from gbe_jax.io.naming import merged_warnings, naming
from gbe_jax.io.options import ReadOptions, flag
from gbe_jax.io.sources import Source, join_dihedrals, join_junctions
from gbe_jax.io.text import PathLike

_FEW_VOXELS_ACROSS = 12


class Format(NamedTuple):
    """A kind of input. `read` gets the input, its name, and those options that it `takes`."""

    description: str
    recognises: Callable[[Any], bool]
    read: Callable[[Any, str, ReadOptions], list[Source]]
    takes: tuple[str, ...]


def load_junctions(inputs: Any, **options: Any) -> Junctions:
    """The junctions of one input or of a list of them, with the options of `ReadOptions`."""
    return join_junctions(read_sources(inputs, **options))


def load_dihedrals(inputs: Any, **options: Any) -> Dihedrals:
    """As `load_junctions`, but for the angles alone, which sections and tables have too."""
    return join_dihedrals(read_sources(inputs, **options))


def read_sources(inputs: Any, **options: Any) -> list[Source]:
    """Read one input, or a list of them. All are recognised before the first is read."""
    chosen, named = ReadOptions(**options), _named(inputs)
    formats = {name: _recognise(given, name) for name, given in named.items()}
    for option in chosen.given():
        if not any(option in each.takes for each in formats.values()):
            kinds = ", and ".join(f"{n} is {each.description}" for n, each in formats.items())
            raise InputError(f"{kinds}, with no use for that option: leave out {flag(option)}.")
    if chosen.spacing is not None and _EBSD_FILE in formats.values():
        if set(formats.values()) != {_EBSD_FILE}:
            raise InputError("with --spacing, EBSD files are slices of one volume: give only those")
        name = f"the stack from {next(iter(named))}"
        named, formats = {name: [*named.values()]}, {name: _EBSD_FILES}
    sources = []
    with merged_warnings() if len(named) > 1 or _EBSD_FILES in formats.values() else nullcontext():
        for name, each in formats.items():
            try:
                sources += each.read(named[name], name, chosen.only(each.takes))
            except MemoryError:
                raise InputError(
                    f"{name} is too large for this machine's memory. Crop or coarsen it, or cut "
                    "it into several files and fit them together."
                ) from None
    return sources


def extract_junctions(
    grain_map: GrainMap | PathLike,
    *,
    phase: int | None = None,
    symmetry: str | None = None,
    active: bool = False,
    hexagonal_x: str = "a",
    **options: Any,
) -> Junctions:
    """A junction for each segment of triple line in a grain map.

    Args:
        grain_map: a `GrainMap`, or a DREAM.3D, LabDCT, Neper or `.npz` file; or, with `spacing`
            and `frame`, a folder or an archive of EBSD slices.
        phase: the number of the phase in the file; by default the most abundant.
        symmetry: the Laue group, in place of the map's own.
        active: whether the map holds the inverse of the rotations that its format prescribes.
        hexagonal_x: the direction along X that its orientations assume, 'a' or 'a*'.
        options: the other options for maps, such as `grain_ids` and `degrees`, named as the flags.

    Examples:
        >>> z, y, x = np.indices((20, 20, 20)) - 9.6
        >>> ids = 1 + np.argmax([x, -x + 2 * y + 0.3 * z, -x - y], axis=0)
        >>> angles = [(0, 0, 0), (10, 20, 30), (200, 80, 45), (95, 130, 300)]
        >>> gbe_jax.extract_junctions(gbe_jax.GrainMap.from_arrays(ids, angles)).grain_ids[0]
        array([1, 2, 3])
    """
    if not isinstance(grain_map, GrainMap) and not _is_path(grain_map):
        raise InputError("pass a file, or GrainMap.from_arrays(grain_ids, orientations, spacing)")
    if isinstance(grain_map, GrainMap) and phase is not None:
        raise InputError("a GrainMap holds one phase: give the other phases negative grain ids")
    if _is_path(grain_map) and not (is_collection(grain_map) and options.get("spacing")):
        grain_maps.require_map(grain_map)
    options |= {"phase": phase, "symmetry": symmetry, "active": active, "hexagonal_x": hexagonal_x}
    sources = read_sources(grain_map, **options)
    if sources[0].section:
        raise InputError(
            f"the map is too small or too thin: its grains meet in only {len(sources)} layers, "
            "which do not show how boundaries are inclined. `gbe-jax fit` reads them as sections."
        )
    return join_junctions(sources)


def holds_sections(path: PathLike, options: dict[str, Any]) -> bool:
    """Whether a path is an EBSD map, or several that are not to be stacked."""
    return not options.get("spacing") and _recognise(path, str(path)) in (_EBSD_FILE, _EBSD_FILES)


def _named(inputs: Any) -> dict[str, Any]:
    """The inputs by name. A file counts once, however often it is given."""
    listed = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    if not listed:
        raise InputError("there is no input: give at least one file, map or set of junctions")
    named: dict[str, Any] = {}
    seen: set[str | Path] = set()
    for number, given in enumerate(listed, start=1):
        if not _is_path(given):
            named[f"input {number}" if len(listed) > 1 else "the input"] = given
        elif (path := os.path.realpath(given)) in seen:
            warnings.warn(f"{given} is given twice, and counts once.", DataWarning, stacklevel=4)
        elif (scan := Path(path).with_suffix(".cpr") if is_crc(path) else path) not in seen:
            seen |= {path, scan}  # a .cpr and its .crc are one map
            named[str(given)] = given
    return named


def _recognise(given: Any, name: str) -> Format:
    if found := next((each for each in FORMATS if each.recognises(given)), None):
        return found
    raise InputError(
        f"{name} must be a file, a DataFrame, junctions or a map, not "
        f"{type(given).__name__}: for arrays, use the from_arrays of Junctions, GrainMap or EBSDMap"
    )


def _is_path(given: Any) -> TypeGuard[PathLike]:
    return isinstance(given, str | os.PathLike)


def _file_that(test: Callable[[PathLike], bool]) -> Callable[[Any], bool]:
    """A pipe cannot be read twice, so only a regular file is looked into."""
    return lambda given: _is_path(given) and Path(given).is_file() and test(given)


def _from_junctions(
    junctions: Junctions | Dihedrals, name: str, options: ReadOptions
) -> list[Source]:
    symmetry = laue_name(options.symmetry or junctions.symmetry)
    return [Source(name, replace(junctions, symmetry=symmetry))]


def _from_table(table: Any, name: str, options: ReadOptions) -> list[Source]:
    return [Source(name, read_junctions(table, **options.given()))]


def _from_angles(table: Any, name: str, options: ReadOptions) -> list[Source]:
    return [Source(name, dihedral_tables.read_dihedral_table(table, **options.given()))]


def _from_slices(slices: Any, name: str, options: ReadOptions) -> list[Source]:
    """Separate sections or, if their spacing is stated, one volume."""
    if (spacing := stated_spacing(options)) is None:
        return sections.from_collection(slices, name, options)
    if options.frame is None:
        raise InputError(
            f"{name}: a volume needs --frame, such as x,-y. Twin traces leave a half turn open, "
            "which would mirror every boundary's inclination. Take it from your microscope's "
            "set-up, or leave out --spacing to fit the slices as sections."
        )
    reading = options.only((*sections.READING, "threshold")).given()
    return _measure(read_stack(slices, spacing, options.frame, **reading), name, options)


def _from_map_file(path: PathLike, name: str, options: ReadOptions) -> list[Source]:
    return _measure(grain_maps.read_grain_map(path, **options.given()), name, options)


def _from_map(grain_map: GrainMap, name: str, options: ReadOptions) -> list[Source]:
    symmetry, conventions = laue_name(options.symmetry or grain_map.symmetry), options.conventions
    conventions.require_lattice(symmetry)
    if conventions != Conventions():
        orientations = conventions.from_matrices(grain_map.orientations)
        grain_map = replace(grain_map, orientations=orientations, read_as=conventions)
    return _measure(replace(grain_map, symmetry=symmetry), name, options)


def _measure(grain_map: GrainMap, name: str, options: ReadOptions) -> list[Source]:
    if layers := thin_layers(grain_map):
        with suppress(InputError):  # if they have no junctions either, the map is refused below
            return sections.from_layers(layers, name, options)
    with naming(name):
        segments = measure_segments(grain_map)
        if (size := grain_map.grain_size) < _FEW_VOXELS_ACROSS:
            warnings.warn(
                f"the grains are only about {size:.0f} voxels across, too small for accurate "
                f"normals; {len(segments.grains)} of {segments.num_found} segments could be "
                "measured. Aim for 15 voxels across or more.",
                DataWarning,
                stacklevel=2,
            )
    junctions = Junctions.from_arrays(
        grain_map.orientations[segments.grains],
        segments.normals,
        segments.lines,
        symmetry=grain_map.symmetry,
        keep_signs=True,
        standard_errors=segments.standard_errors,
        grain_ids=segments.grains,
        positions=grain_map.origin + segments.positions,
        lengths=segments.lengths,
        contrast_errors=[segments.contrast_error] * len(segments.lines)
        if segments.rounding
        else None,
    )
    junctions = replace(junctions, read_as=grain_map.read_as)
    return [Source(name, junctions, volume=Volume.of(grain_map, segments))]


_CRYSTAL = ("symmetry", "active", "hexagonal_x", "monoclinic_axis")
_ARRAYS = (*_CRYSTAL, "grain_ids", "orientations", "form", "degrees", "spacing")
_TABLE = (*_CRYSTAL, "radians", "pairing")
_ANGLES = (*_CRYSTAL, "radians", "sectioned")
_SCAN = (*sections.READING, *sections.MEASURING)
_EBSD_FILE = Format("an EBSD map", _file_that(is_ebsd), sections.from_file, (*_SCAN, "spacing"))
_EBSD_FILES = Format(
    "a set of EBSD maps", lambda x: _is_path(x) and is_collection(x), _from_slices, _EBSD_FILE.takes
)
# The first that recognises an input reads it.
FORMATS = (
    Format(
        "a set of junctions",
        lambda x: isinstance(x, Junctions | Dihedrals),
        _from_junctions,
        ("symmetry",),
    ),
    Format(
        "an EBSDMap",
        lambda x: isinstance(x, EBSDMap),
        sections.from_object,
        (*_CRYSTAL, *sections.MEASURING),
    ),
    Format("a CrystalMap", lambda x: hasattr(type(x), "phase_id"), sections.from_object, _SCAN),
    _EBSD_FILES,
    _EBSD_FILE,
    Format("a GrainMap", lambda x: isinstance(x, GrainMap), _from_map, _CRYSTAL),
    Format("a grain map", _file_that(grain_maps.is_hdf5), _from_map_file, (*_ARRAYS, "phase")),
    Format("a Neper map", _file_that(grain_maps.is_tesr), _from_map_file, (*_CRYSTAL, "spacing")),
    Format(
        "a NumPy map", _file_that(grain_maps.is_npz), _from_map_file, (*_ARRAYS, "radians", "axes")
    ),
    Format(
        "a file of angles", _file_that(dihedral_tables.is_file), _from_angles, (*_ANGLES, "sheet")
    ),
    Format("a table of angles", dihedral_tables.is_table, _from_angles, _ANGLES),
    Format("a file of junctions", _is_path, _from_table, (*_TABLE, "sheet")),
    Format("a table of junctions", is_frame, _from_table, _TABLE),
)
