"""Junctions from a table: by the names of its columns, or else by their order in a triples file."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.phases import Symmetries
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.io.naming import naming
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.columns import (
    GRAIN_PHASES,
    column_names,
    find_header,
    key,
    names_radians,
    phase_columns,
    pick_columns,
    read_columns,
)
from gbe_jax.io.readers.ebsd.maps import is_ebsd
from gbe_jax.io.readers.grain_maps import is_map
from gbe_jax.io.readers.records import RECORD_SIZE
from gbe_jax.io.readers.text import read_text
from gbe_jax.io.readers.triples import from_records, parse_triples

# In the order of a triples file.
COLUMNS = (
    *("lx", "ly", "lz"),
    *(f"{name}_{k}" for k in "123" for name in ("phi1", "Phi", "phi2", "nx", "ny", "nz")),
)
_OPTIONAL = {
    "grain_ids": ("grain_1", "grain_2", "grain_3"),
    "positions": ("x", "y", "z"),
    "lengths": ("length",),
}
_NAMES = [*COLUMNS, *GRAIN_PHASES, *(name for names in _OPTIONAL.values() for name in names)]
_KEYS = [key(name) for name in COLUMNS]
# Grains counted from 0, or names that pandas made distinct, match 15 of ours and mean others.
_FEWEST_NAMES = 16
_EXPECTED = "The columns are lx,ly,lz and, with k from 1 to 3, phi1_k,Phi_k,phi2_k,nx_k,ny_k,nz_k"
_OTHER_HEADER = re.compile(r"[A-Za-z][\w ()/]*([,;\t][A-Za-z][\w ()/]*){2,}\n")


def read_junctions(
    path: PathLike | Any,
    *,
    symmetry: Symmetries | None = None,
    radians: bool = False,
    active: bool = False,
    pairing: str = "opposite",
    hexagonal_x: str = "a",
    monoclinic_axis: str = "z",
    sheet: str | None = None,
) -> Junctions:
    """Read a triples file, or a table with named columns, in any common encoding and layout.

    With k from 1 to 3, the columns are `lx,ly,lz`, `phi1_k,Phi_k,phi2_k` of grain k, and
    `nx_k,ny_k,nz_k` of the boundary opposite it. `phase_k`, `grain_k`, `length` and `x,y,z` are
    optional. Names may be in any case and order, among others.

    Args:
        path: a text file, plain or gzipped; an Excel workbook; or a DataFrame or a dictionary.
        symmetry: the Laue group. By default, that of a `# symmetry: ...` line, or else cubic.
            With phase columns, it may be each phase's, as in 'alpha=6/mmm,beta=m-3m'.
        radians: whether the Bunge angles are in radians.
        active: whether the angles give the inverse rotation, from crystal to sample.
        pairing: 'opposite' if normal 1 lies between grains 2 and 3, 'next' if between 1 and 2,
            'previous' if between 3 and 1.
        hexagonal_x: the direction along X that the angles assume, 'a' or 'a*'.
        monoclinic_axis: the two-fold axis that the angles of a 2/m crystal assume, 'z' or 'y'.
        sheet: the sheet of a workbook that has several tables.

    Raises:
        InputError: with the line and the cause, if the input is damaged or ambiguous.

    Examples:
        >>> gbe_jax.read_junctions("triples.dat")
        <Junctions: 300, symmetry m-3m>
    """
    conventions = Conventions(radians, active, pairing, hexagonal_x, monoclinic_axis)
    if isinstance(path, str | os.PathLike):
        _refuse_maps(path)
        return parse_junctions(read_text(path, sheet=sheet), path, symmetry, conventions)
    with naming("the table"):
        return _from_frame(path, symmetry, conventions)


def _refuse_maps(path: PathLike) -> None:
    """A pipe cannot be read twice, so only a regular file is looked into."""
    if Path(path).is_file() and is_ebsd(path):
        raise InputError(
            f"{path} is an EBSD map, which has no boundary planes for read_junctions to read. Give "
            "its path to gbe_jax.fit or gbe_jax.check."
        )
    if is_map(path):
        raise InputError(
            f"{path} seems to be a 3-D grain map, not a table: use gbe_jax.extract_junctions or "
            "`gbe-jax extract`, or give its path to gbe_jax.fit."
        )


def parse_junctions(
    text: str, path: PathLike, symmetry: Symmetries | None, conventions: Conventions
) -> Junctions:
    """The junctions in the text of a file. `path` is for messages."""
    header = find_header(text, COLUMNS)
    if header is None or len(set(header.keys) & set(_KEYS)) < _FEWEST_NAMES:
        try:
            return parse_triples(text, path, symmetry, conventions)
        except InputError as error:
            if not (names := _OTHER_HEADER.match(text)) or header:
                raise
            raise InputError(
                f"{path}: its columns, {names[0].strip()[:60]}, are not those of junctions, of "
                f"dihedral angles or of a map's points. {_EXPECTED}. As a triples file: {error}"
            ) from error
    if header.has_radians:
        conventions = replace(conventions, radians=True)
    try:
        with naming(path):
            _require_columns(header.keys, f"line {header.line}: ")
            columns, lines = read_columns(text, header, _NAMES, filled=COLUMNS + GRAIN_PHASES)
    except InputError:
        if (
            _is_in_order(header.keys) and key(GRAIN_PHASES[0]) not in header.keys
        ):  # the names may only describe a triples file
            with suppress(InputError):
                return parse_triples(text, path, symmetry, conventions)
        raise
    return _from_columns(columns, lines, text, path, symmetry, conventions)


def _from_frame(table: Any, symmetry: Symmetries | None, conventions: Conventions) -> Junctions:
    names = column_names(table)
    keys = [key(str(name)) for name in names]
    is_named = len(set(keys) & set(_KEYS)) >= _FEWEST_NAMES and not _is_in_order(keys)
    if len(names) == RECORD_SIZE and not is_named and not set(keys) >= set(_KEYS):
        rows = table.to_numpy().T if hasattr(table, "to_numpy") else [table[n] for n in names]
        table = dict(zip(COLUMNS, rows[1:], strict=True))
    else:
        _require_columns(keys, "")
    if names_radians(names):
        conventions = replace(conventions, radians=True)
    return _from_columns(
        pick_columns(table, _NAMES), None, "\n", "the table", symmetry, conventions
    )


def _require_columns(keys: list[str], place: str) -> None:
    if missing := [name for name in COLUMNS if key(name) not in keys]:
        raise InputError(f"{place}the column {missing[0]} is missing. {_EXPECTED}")


def _is_in_order(keys: list[str]) -> bool:
    """Whether those of our names that are there stand as in a triples file, and nothing follows."""
    last = list(filter(None, keys))[-len(_KEYS) :]
    return len(last) == len(_KEYS) and all(
        found == ours or found not in map(key, _NAMES)
        for found, ours in zip(last, _KEYS, strict=True)
    )


def _from_columns(
    columns: dict[str, np.ndarray],
    lines: np.ndarray | None,
    text: str,
    path: PathLike,
    symmetry: Symmetries | None,
    conventions: Conventions,
) -> Junctions:
    unknown = np.full(len(columns["lx"]), np.nan)
    if "x" in columns and "y" in columns:
        columns = {"z": np.zeros(len(unknown))} | columns

    def stack(names: tuple[str, ...]) -> np.ndarray:
        return np.column_stack([columns.get(name, unknown) for name in names])

    optional = {attribute: stack(names) for attribute, names in _OPTIONAL.items()}
    optional["lengths"] = optional["lengths"][:, 0]
    optional["phases"] = phase_columns(columns, GRAIN_PHASES)  # type: ignore[assignment]
    places = None if lines is None else lines.repeat(7).reshape(-1, 7)
    return from_records(stack(COLUMNS), places, text, path, symmetry, conventions, optional)
