"""A table with a row for each point and named columns, as MTEX, AZtec and others export."""

import numpy as np

from gbe_jax.crystal.phases import Phase, as_labels
from gbe_jax.errors import InputError
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.columns import Header, find_header, key, read_columns
from gbe_jax.io.readers.ebsd.rows import read_map_text, read_rows
from gbe_jax.io.readers.ebsd.scan import FULL_TURN, Scan, as_numbers, counted_from_zero, in_radians

_ANGLES = ("phi1", "phi", "phi2")
_NAMES = *_ANGLES, "x", "y", "z", "phase"
_ALIASES = {
    **{f"euler{k}": name for k, name in zip("123", _ANGLES, strict=True)},
    **{each: axis for axis in "xyz" for each in (f"{axis}position", f"{axis}pos", f"{axis}um")},
    **dict.fromkeys(("phaseid", "phaseindex", "phasename"), "phase"),
}
_NO_PHASE = ("", "notindexed", "unindexed", "zerosolution", "zerosolutions")


def is_point_table(head: str) -> bool:
    return _header(head) is not None


def read_point_table(path: PathLike) -> Scan:
    if (header := _header(text := read_map_text(path))) is None:
        raise InputError("no line names the columns x, y and phi1, Phi, phi2 or Euler1 to Euler3")
    start = sum(map(len, text.split("\n", header.line)[: header.line])) + header.line
    try:  # fast, where every cell is a number
        rows = read_rows(text, start, len([*filter(None, header.keys)]), is_strict=True)
        columns = dict(zip(header.keys, rows.T, strict=True))
    except ValueError:
        columns = read_columns(text, header, _NAMES)[0]
    angles = np.column_stack([columns[name] for name in _ANGLES])
    is_small = np.sum(np.abs(angles).max(axis=1) > FULL_TURN) < len(angles) / 3
    angles = in_radians(angles, degrees=not (header.has_radians or is_small))
    numbers, phases = _phases(columns.get("phase", np.ones(len(angles))), angles)
    return Scan(columns["x"], columns["y"], angles, numbers, phases, "a?", columns.get("z"))


def _header(head: str) -> Header | None:
    if not (header := find_header(head, [*_NAMES, *_ALIASES])):
        return None
    keys = [
        each if _ALIASES.get(each) in header.keys else _ALIASES.get(each, each)
        for each in header.keys
    ]
    # Tables of junctions and of boundaries may have these names too, and more than once.
    is_once = all(keys.count(name) == 1 for name in _NAMES[:5])
    return header._replace(keys=keys) if is_once and not {"nx", "nx1"} & set(keys) else None


def _phases(column: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, dict[int, Phase]]:
    """From numbers or from names."""
    words, places = np.unique(column, return_inverse=True)
    words = as_labels(words).tolist()
    if all(word.lstrip("-").isdecimal() or not word for word in words):
        numbers = as_numbers(np.array([float(word or -1) for word in words]))[places]
        return numbers, {0: Phase("")} if counted_from_zero(angles, numbers) else {}
    names = [word for word in words if key(word) not in _NO_PHASE]
    numbers = np.array([names.index(word) + 1 if word in names else -1 for word in words])
    return numbers[places], dict(enumerate(map(Phase, names), start=1))
