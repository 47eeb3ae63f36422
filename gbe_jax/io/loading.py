"""The door for all input: recognise each one, read it once, measure its maps, and join them."""

import os
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gbe_jax.crystal.phases import Symmetries
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.extraction.measuring import measure_volume
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.section import Section, measure_section
from gbe_jax.data.sections.stacks import thin_layers
from gbe_jax.data.selection import ALL, Selection
from gbe_jax.errors import InputError, warn
from gbe_jax.io.formats import (
    EBSD_FILE,
    EBSD_FILES,
    MEASURING,
    SECTIONS,
    Content,
    Contents,
    Format,
    recognise,
)
from gbe_jax.io.naming import merged_warnings, naming
from gbe_jax.io.options import ReadOptions, flag
from gbe_jax.io.paths import PathLike, is_path
from gbe_jax.io.readers import grain_maps
from gbe_jax.io.readers.ebsd.crc import is_crc
from gbe_jax.io.sources import Source, join_dihedrals, join_junctions, without_repeats


def load_junctions(inputs: Any, **options: Any) -> Junctions:
    """The junctions of one input or of a list of them, with the options of `ReadOptions`."""
    return join_junctions(read_sources(inputs, **options))


def load_dihedrals(inputs: Any, **options: Any) -> Dihedrals:
    """As `load_junctions`, but for the angles alone, which sections and tables have too."""
    return join_dihedrals(read_sources(inputs, **options))


def read_sources(inputs: Any, **options: Any) -> list[Source]:
    """Read one input, or a list of them. All are recognised before the first is read."""
    return read_groups([inputs], **options)[0]


def read_groups(groups: Sequence[Any], **options: Any) -> list[list[Source]]:
    """The same for several such lists, which share their options and their phases."""
    chosen, named = ReadOptions(**options), [*map(_named, groups)]
    formats = [{name: recognise(given, name) for name, given in each.items()} for each in named]
    every = [pair for each in formats for pair in each.items()]
    for option in chosen.given():
        if not any(option in each.takes for _, each in every):
            kinds = ", and ".join(f"{name} is {each.description}" for name, each in every)
            raise InputError(f"{kinds}, with no use for that option: leave out {flag(option)}.")
    selection = Selection(chosen.phase, chosen.symmetry)
    shared = replace(chosen, phase=selection)  # type: ignore[arg-type]
    sources = [_read_group(*group, shared) for group in zip(named, formats, strict=True)]
    if str(chosen.phase).lower() not in ("none", ALL) and not selection.seen:
        raise InputError(f"{every[0][0]} names no phases to choose from: leave out --phase.")
    return sources


def _read_group(
    named: dict[str, Any], formats: dict[str, Format], options: ReadOptions
) -> list[Source]:
    if options.spacing is not None and EBSD_FILE in formats.values():
        if set(formats.values()) != {EBSD_FILE}:
            raise InputError("with --spacing, EBSD files are slices of one volume: give only those")
        name = f"the stack from {next(iter(named))}"
        named, formats = {name: [*named.values()]}, {name: EBSD_FILES}
    sources = []
    with merged_warnings():
        for name, each in formats.items():
            try:
                taken = options.only(each.takes)
                found = _measure_all(each.read(named[name], name, taken), taken)
            except MemoryError:
                raise InputError(
                    f"{name} is too large for this machine's memory. Crop or coarsen it, or cut "
                    "it into several files and fit them together."
                ) from None
            sources += [x._replace(files=_files(x.name, named[name])) for x in found]
    return without_repeats(sources)


def _files(name: str, given: Any) -> tuple[Path, ...]:
    """The regular files that a source was read from."""
    if is_path(given) and Path(given).is_dir():
        name = name if Path(name).is_file() else name.rpartition(", ")[0]
        given = [name] if Path(name).is_file() else sorted(Path(given).iterdir())
    paths = [
        Path(each) for each in (given if isinstance(given, list) else [given]) if is_path(each)
    ]
    pairs = (
        x.with_suffix(end) for x in paths if is_crc(x) for end in (".cpr", ".crc", ".CPR", ".CRC")
    )
    return tuple(dict.fromkeys(each for each in (*paths, *pairs) if each.is_file()))


def extract_junctions(
    grain_map: GrainMap | PathLike,
    *,
    phase: int | str | None = None,
    symmetry: Symmetries | None = None,
    active: bool = False,
    hexagonal_x: str = "a",
    **options: Any,
) -> Junctions:
    """A junction for each segment of triple line in a grain map.

    Args:
        grain_map: a `GrainMap`, or a DREAM.3D, LabDCT, Neper or `.npz` file; or, with `spacing`
            and `frame`, a folder or an archive of EBSD slices.
        phase: a name or a number, '1+2', '1,3' or 'all'; by default a file's most abundant.
        symmetry: the Laue group, or each phase's, in place of the map's own.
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
    if not isinstance(grain_map, GrainMap) and not is_path(grain_map):
        raise InputError("pass a file, or GrainMap.from_arrays(grain_ids, orientations, spacing)")
    if isinstance(grain_map, GrainMap) and phase is not None and not grain_map.phases:
        raise InputError("this GrainMap holds one phase: give its from_arrays the phases")
    if is_path(grain_map) and not holds_scans(grain_map):
        grain_maps.require_map(grain_map)
    options |= {"phase": phase, "symmetry": symmetry, "active": active, "hexagonal_x": hexagonal_x}
    sources = read_sources(grain_map, **options)
    if sources[0].section and is_path(grain_map) and holds_scans(grain_map):
        raise InputError(
            f"{grain_map} was read as sections, which do not show how boundaries are inclined. "
            "Give --spacing and --frame for five slices or more, or give it to `gbe-jax fit`."
        )
    if sources[0].section:
        raise InputError(
            f"the map is too small or too thin: its grains meet in only {len(sources)} layers, "
            "which do not show how boundaries are inclined. `gbe-jax fit` reads them as sections."
        )
    return join_junctions(sources)


def holds_scans(path: PathLike) -> bool:
    """Whether a path is an EBSD map, or several."""
    return recognise(path, str(path)) in (EBSD_FILE, EBSD_FILES)


def is_section(given: Any) -> bool:
    """Whether anything is one EBSD map."""
    return any(each.recognises(given) for each in SECTIONS)


def read_section(given: Any, **options: Any) -> Section:
    first, *others = read_sources(given, **options)
    if others or not first.section:
        raise InputError(f"{given} holds several slices: give one")
    return first.section


def _named(inputs: Any) -> dict[str, Any]:
    """The inputs by name. A file counts once, however often it is given."""
    listed = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    if not listed:
        raise InputError("there is no input: give at least one file, map or set of junctions")
    named: dict[str, Any] = {}
    seen: set[str | Path] = set()
    for number, given in enumerate(listed, start=1):
        if not is_path(given):
            named[f"input {number}" if len(listed) > 1 else "the input"] = given
        elif (path := os.path.realpath(given)) in seen:
            warn(f"{given} is given twice, and counts once.")
        elif (scan := Path(path).with_suffix(".cpr") if is_crc(path) else path) not in seen:
            seen |= {path, scan}  # a .cpr and its .crc are one map
            named[str(given)] = given
    return named


def _measure_all(contents: Contents, options: ReadOptions) -> list[Source]:
    """Those of an input's parts that have junctions: a sample's end slices often have none."""
    sources, failures = [], []
    with closing(contents):
        for name, content in contents:
            try:
                sources += _measure(name, content, options)
            except InputError as error:
                failures.append(error)
    if not sources:
        raise failures[0]
    for failure in failures:
        warn(f"{failure} It is left out.")
    return sources


def _measure(name: str, content: Content, options: ReadOptions) -> list[Source]:
    if isinstance(content, Junctions | Dihedrals):
        return [Source(name, content)]
    if isinstance(content, EBSDMap):
        with naming(name):
            section = measure_section(content, **options.only(MEASURING).given())
        return [Source(name, section.dihedrals, section)]
    if layers := thin_layers(content):
        with suppress(InputError):  # if they have no junctions either, the map is refused below
            named = ((f"{name}, layer {at}", layer) for at, layer in enumerate(layers, start=1))
            # Reading has undone any frame that was given.
            sources = _measure_all(named, replace(options, frame=options.frame and "x,y"))
            warn(f"{name}: {len(layers)} layer(s) are too few for 3-D, and are read as sections.")
            return sources
    with naming(name):
        junctions, volume = measure_volume(content)
    return [Source(name, junctions, volume=volume)]
