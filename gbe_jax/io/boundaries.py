"""Boundaries to predict at: a CSV with a boundary a row, or a triples file."""

import csv
import re
import warnings
from collections.abc import Iterator

import numpy as np

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.text import PathLike, is_comment, parse_number, read_text, split_numbers
from gbe_jax.io.triples import parse_junctions
from gbe_jax.io.values import check_values

COLUMNS = ("phi1_a", "Phi_a", "phi2_a", "phi1_b", "Phi_b", "phi2_b", "nx", "ny", "nz")
_KEYS = [name.lower().replace("_", "") for name in COLUMNS]
_IS_ANGLES = np.array([True, True, False])
_EXPECTED = f"The columns are {','.join(COLUMNS)}."
_TRAILING_COMMENT = re.compile(r'\s#\s[^",;\t]*$')
_UNIT = re.compile(r"\s*(\([^)]*\)|\[[^]]*\])")


def read_boundaries(
    path: PathLike,
    *,
    symmetry: str | None = None,
    radians: bool = False,
    active: bool = False,
    pairing: str = "opposite",
    hexagonal_x: str = "a",
) -> Boundaries:
    """Read a boundary CSV, or the three boundaries of each junction in a triples file.

    The CSV has the columns phi1_a, Phi_a, phi2_a, phi1_b, Phi_b, phi2_b, nx, ny, nz, in any case
    and order and among any others; or just those nine, in that order, with no header. Normals are
    in the sample frame. The options are those of `read_junctions`.
    """
    conventions = Conventions(radians, active, pairing, hexagonal_x)
    if symmetry:
        conventions.require_lattice(symmetry)
    text = read_text(path)
    if header := _find_header(text):
        rows = dict(_named_rows(text, *header, path))
    elif not (rows := _unnamed_rows(text, path)):
        return parse_junctions(text, path, symmetry, conventions).boundaries
    if not rows:
        raise InputError(f"{path} has a header but no boundaries. Add a row for each.")

    triples = np.array(list(rows.values())).reshape(-1, 3, 3)
    places = np.repeat(list(rows), 3).reshape(-1, 3)
    check_values(triples, _IS_ANGLES, places, text, path, "boundary", conventions)
    if not radians and 1 < np.abs(triples[:, :2]).max() <= 2 * np.pi + 0.01:
        warnings.warn(
            f"{path}: no angle exceeds 2π, yet they are read as degrees. "
            "If they are in radians, pass --radians.",
            DataWarning,
            stacklevel=2,
        )
    a, b = (conventions.from_angles(triples[:, grain]) for grain in (0, 1))
    return Boundaries.from_arrays(a, b, triples[:, 2])


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).lower().replace("φ", "phi"))


def _find_header(text: str) -> tuple[int, str, list[str]] | None:
    """The line, separator and names of the header: the line near the top that names the most."""
    best, most = None, 3
    for number, line in enumerate(text[:20_000].split("\n"), start=1):
        if "phi" not in line.lower() and "φ" not in line.lower():
            continue
        for separator in ",;\t| ":
            cells = _cells(_UNIT.sub("", line).lstrip("#% "), separator)
            names = [_key(cell) for cell in cells]
            known = len(set(names) & set(_KEYS))
            # A row of junctions has 22 columns, and may well call some of them by these names.
            if known > most and "phi1c" not in names:
                best, most = (number, separator, names), known
    return best


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def _named_rows(
    text: str, header_line: int, separator: str, names: list[str], path: PathLike
) -> Iterator[tuple[int, list[float]]]:
    for name, key in zip(COLUMNS, _KEYS, strict=True):
        if names.count(key) != 1:
            fault = "appears twice" if key in names else "is missing"
            raise InputError(f"{path}, line {header_line}: the column {name} {fault}. {_EXPECTED}")
    columns = [names.index(key) for key in _KEYS]
    named = max(index for index, name in enumerate(names) if name) + 1

    lines = text.split("\n")[header_line:]
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    uncommented = ("" if is_comment(line) else _TRAILING_COMMENT.sub("", line) for line in lines)
    reader = csv.reader(uncommented, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            number = header_line + reader.line_num
            if not "".join(cells).strip() or _key(cells[columns[0] % len(cells)]) == _KEYS[0]:
                continue
            if len(cells) < named or "".join(cells[len(names) :]).strip():
                raise InputError(
                    f"{path}, line {number}: the header has {named} columns, but this row has "
                    f"{len(cells)}. Complete or remove it; decimal commas need ; between columns."
                )
            yield (
                number,
                [
                    _number(cells[at], name, number, path)
                    for at, name in zip(columns, COLUMNS, strict=True)
                ],
            )
    except csv.Error as error:
        raise InputError(
            f"{path}, line {header_line + reader.line_num}: {error}. Look for an unclosed quote."
        ) from error


def _number(cell: str, column: str, line: int, path: PathLike) -> float:
    try:
        return parse_number(cell.strip("'° \xa0").replace(",", "."))
    except ValueError:
        found = f"is {cell.strip()[:40]!r}, not a number" if cell.strip() else "is empty"
        raise InputError(
            f"{path}, line {line}: {column} {found}. Correct it or remove the row."
        ) from None


def _unnamed_rows(text: str, path: PathLike) -> dict[int, list[float]]:
    """The rows of a table of nine numbers a line; none if it is not such a table."""
    top = split_numbers(text[:20_000])
    if not len(top.widths) or np.median(top.widths) != len(COLUMNS):
        return {}
    lines = split_numbers(text)
    faulty = [*lines.line_numbers[lines.widths != len(COLUMNS)]]
    # Other names than ours may mean another order.
    faulty += [
        n for n, words in lines.worded.items() if n > lines.line_numbers[0] or len(words) == 9
    ]
    if faulty:
        raise InputError(
            f"{path}, line {min(faulty)}: expected nine numbers or a header. {_EXPECTED}"
        )
    return dict(zip(lines.line_numbers, lines.values.reshape(-1, 9).tolist(), strict=True))
