"""The door for all input: recognise each one, read it once, and join the results."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.symmetry import laue_name
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io import grain_maps
from gbe_jax.io.columns import is_frame
from gbe_jax.io.junctions import read_junctions
from gbe_jax.io.naming import naming
from gbe_jax.io.options import ReadOptions, flag
from gbe_jax.io.text import PathLike

_FEW_VOXELS_ACROSS = 12


class Source(NamedTuple):
    """What one input gave, under the name by which messages and outputs call it."""

    name: str
    data: Junctions


class Format(NamedTuple):
    """A kind of input. `read` gets the input, its name, and those options that it `takes`."""

    description: str
    recognises: Callable[[Any], bool]
    read: Callable[[Any, str, ReadOptions], list[Source]]
    takes: tuple[str, ...]


def load_junctions(inputs: Any, **options: Any) -> Junctions:
    """The junctions of one input or of a list of them, with the options of `ReadOptions`."""
    return join_junctions(read_sources(inputs, **options))


def read_sources(inputs: Any, **options: Any) -> list[Source]:
    """Read one input, or a list of them. All are recognised before the first is read."""
    chosen, named = ReadOptions(**options), _named(inputs)
    formats = {name: _recognise(given, name) for name, given in named.items()}
    for option in chosen.given():
        if not any(option in each.takes for each in formats.values()):
            kinds = ", and ".join(f"{n} is {each.description}" for n, each in formats.items())
            raise InputError(f"{kinds}, with no use for that option: leave out {flag(option)}.")
    sources = []
    for name, each in formats.items():
        try:
            sources += each.read(named[name], name, chosen.only(each.takes))
        except MemoryError:
            raise InputError(
                f"{name} is too large for this machine's memory. Crop or coarsen it, or cut it "
                "into several files and fit them together."
            ) from None
    return sources


def join_junctions(sources: list[Source]) -> Junctions:
    """The junctions of all sources, in order."""
    first = sources[0]
    for other in sources[1:]:
        if other.data.symmetry != first.data.symmetry:
            raise InputError(
                f"{first.name} has the symmetry {first.data.symmetry}, but {other.name} has "
                f"{other.data.symmetry}. Fit each material apart, or give the --symmetry or "
                "--phase that they share."
            )
    return Junctions.concatenate(source.data for source in sources)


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
        grain_map: a `GrainMap`, or a DREAM.3D, LabDCT, Neper or `.npz` file.
        phase: the number of the phase in the file; by default the most abundant.
        symmetry: the Laue group, in place of the map's own.
        active: whether the map holds the inverse of the rotations that its format prescribes.
        hexagonal_x: the direction along X that its orientations assume, 'a' or 'a*'.
        options: the other options for maps, such as `grain_ids` and `degrees`, named as the flags.
    """
    if not isinstance(grain_map, GrainMap) and not _is_path(grain_map):
        raise InputError("pass a file, or GrainMap.from_arrays(grain_ids, orientations, spacing)")
    if isinstance(grain_map, GrainMap) and phase is not None:
        raise InputError("a GrainMap holds one phase: give the other phases negative grain ids")
    if _is_path(grain_map):
        grain_maps.require_map(grain_map)
    options |= {"phase": phase, "symmetry": symmetry, "active": active, "hexagonal_x": hexagonal_x}
    return load_junctions(grain_map, **options)


def _named(inputs: Any) -> dict[str, Any]:
    """The inputs by name. A file counts once, however often it is given."""
    listed = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    if not listed:
        raise InputError("there is no input: give at least one file, map or set of junctions")
    named, seen = {}, set()
    for number, given in enumerate(listed, start=1):
        if not _is_path(given):
            named[f"input {number}" if len(listed) > 1 else "the input"] = given
        elif (path := os.path.realpath(given)) in seen:
            warnings.warn(f"{given} is given twice, and counts once.", DataWarning, stacklevel=4)
        else:
            seen.add(path)
            named[str(given)] = given
    return named


def _recognise(given: Any, name: str) -> Format:
    if found := next((each for each in FORMATS if each.recognises(given)), None):
        return found
    raise InputError(
        f"{name} must be a file, a DataFrame, junctions or a grain map, not "
        f"{type(given).__name__}: for arrays, use Junctions.from_arrays or GrainMap.from_arrays"
    )


def _is_path(given: Any) -> TypeGuard[PathLike]:
    return isinstance(given, str | os.PathLike)


def _file_that(test: Callable[[PathLike], bool]) -> Callable[[Any], bool]:
    """A pipe cannot be read twice, so only a regular file is looked into."""
    return lambda given: _is_path(given) and Path(given).is_file() and test(given)


def _from_junctions(junctions: Junctions, name: str, options: ReadOptions) -> list[Source]:
    symmetry = laue_name(options.symmetry or junctions.symmetry)
    return [Source(name, replace(junctions, symmetry=symmetry))]


def _from_table(table: Any, name: str, options: ReadOptions) -> list[Source]:
    return [Source(name, read_junctions(table, **options.given()))]


def _from_map_file(path: PathLike, name: str, options: ReadOptions) -> list[Source]:
    return _measure(grain_maps.read_grain_map(path, **options.given()), name)


def _from_map(grain_map: GrainMap, name: str, options: ReadOptions) -> list[Source]:
    symmetry, conventions = laue_name(options.symmetry or grain_map.symmetry), options.conventions
    conventions.require_lattice(symmetry)
    if conventions != Conventions():
        orientations = conventions.from_matrices(grain_map.orientations)
        grain_map = replace(grain_map, orientations=orientations, read_as=conventions)
    return _measure(replace(grain_map, symmetry=symmetry), name)


def _measure(grain_map: GrainMap, name: str) -> list[Source]:
    from gbe_jax.data.extraction.segments import measure_segments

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
    )
    return [Source(name, replace(junctions, read_as=grain_map.read_as))]


_CRYSTAL = ("symmetry", "active", "hexagonal_x", "monoclinic_axis")
_ARRAYS = (*_CRYSTAL, "grain_ids", "orientations", "form", "degrees", "spacing")
_TABLE = (*_CRYSTAL, "radians", "pairing")
# The first that recognises an input reads it.
FORMATS = (
    Format(
        "a set of junctions", lambda x: isinstance(x, Junctions), _from_junctions, ("symmetry",)
    ),
    Format("a GrainMap", lambda x: isinstance(x, GrainMap), _from_map, _CRYSTAL),
    Format("a grain map", _file_that(grain_maps.is_hdf5), _from_map_file, (*_ARRAYS, "phase")),
    Format("a Neper map", _file_that(grain_maps.is_tesr), _from_map_file, (*_CRYSTAL, "spacing")),
    Format(
        "a NumPy map", _file_that(grain_maps.is_npz), _from_map_file, (*_ARRAYS, "radians", "axes")
    ),
    Format("a file of junctions", _is_path, _from_table, (*_TABLE, "sheet")),
    Format("a table of junctions", is_frame, _from_table, _TABLE),
)
