"""Columns of numbers, found by name in a table as people and spreadsheets save it."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gbe_jax.errors import InputError
from gbe_jax.io.limits import MOST_RECORDS, refuse_records
from gbe_jax.io.readers.text import is_comment, parse_number

GRAIN_PHASES, SIDE_PHASES = ("phase_1", "phase_2", "phase_3"), ("phase_a", "phase_b")
_WORDS = *GRAIN_PHASES, *SIDE_PHASES, "phase", "name"
_UNIT = re.compile(r"\s*(\([^)]*\)|\[[^]]*\])")
_TRAILING_COMMENT = re.compile(r'\s#\s[^",;\t]*$')
_DECIMAL_POINT = re.compile(r"\d\.\d{4}|\b0\.\d")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([,\s]\d{3})+(\.\d*)?")
_IN_RADIANS = re.compile(r"(phi|φ|euler)[\w ]*[(\[]rad", re.IGNORECASE)
_BLANK = ' \t\xa0,;|"'
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")


class Header(NamedTuple):
    line: int
    separator: str
    keys: list[str]
    has_radians: bool = False


def names_radians(names: object) -> bool:
    """Whether a header's line, or a table's names, give the Bunge angles that unit."""
    return bool(_IN_RADIANS.search(str(names)))


def key(name: str) -> str:
    """A name without its case, punctuation or unit."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).lower().replace("φ", "phi"))


def find_header(text: str, names: Collection[str]) -> Header | None:
    """The line near the top that has the most of these names, if it has at least two."""
    wanted, best, most = set(map(key, names)), None, (1, True)
    for number, line in enumerate(text[:20_000].split("\n"), start=1):
        for separator in ",;\t| " if line.strip("0123456789.+-eE \t") else "":  # not mere numbers
            bare = _squeezed(_UNIT.sub("", line).lstrip("#% "), separator)
            keys = [key(cell) for cell in next(csv.reader([bare], delimiter=separator), [])]
            # A comment may be the header, or may only mention the names.
            if (merit := (len(wanted.intersection(keys)), not is_comment(line))) > most:
                best, most = Header(number, separator, keys, names_radians(line)), merit
    return best


def read_columns(
    text: str, header: Header, names: Collection[str], filled: Collection[str] = ()
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Those of the named columns that are there, and each row's line.

    An empty cell is NaN, unless its column must be `filled`. Phases and names are read as text.
    """
    places = {name: header.keys.index(key(name)) for name in names if key(name) in header.keys}
    for name in places:
        if header.keys.count(key(name)) > 1:
            raise InputError(f"line {header.line}: the column {name} appears twice: remove one")
    named = max(index for index, each in enumerate(header.keys) if each) + 1
    body = text.split("\n")[header.line :]
    if len(body) > MOST_RECORDS and sum(bool(x.strip(_BLANK)) for x in body) > MOST_RECORDS:
        refuse_records()
    lines = (
        ""
        if not line.strip(_BLANK) or is_comment(line)
        else _squeezed(_TRAILING_COMMENT.sub("", line), header.separator)
        for line in body
    )
    has_points = bool(_DECIMAL_POINT.search(text.rstrip(_BLANK + "\n")[-2000:]))
    rows: dict[int, list[Any]] = {}
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True)
    try:
        for cells in reader:
            line = header.line + reader.line_num
            if not "".join(cells).strip() or _repeats(cells, header):
                continue
            if len(cells) < named or "".join(cells[len(header.keys) :]).strip():
                raise InputError(
                    f"line {line}: the header has {named} columns, but this row has {len(cells)}. "
                    "Complete or remove it; decimal commas need ; between columns"
                )
            if not rows and _is_units([cells[places[x]] for x in places if x not in _WORDS]):
                continue
            if empty := [
                name for name in filled if name in places and not cells[places[name]].strip()
            ]:
                raise InputError(f"line {line}: {empty[0]} is empty. Correct it or remove the row")
            rows[line] = [
                cells[at] if name in _WORDS else _number(cells[at], name, line, has_points)
                for name, at in places.items()
            ]
    except csv.Error as error:
        raise InputError(
            f"line {header.line + reader.line_num}: {error}. Look for an unclosed quote"
        ) from error
    if not rows:
        raise InputError("there is a header, but no rows: add them below it")
    columns = map(np.array, zip(*rows.values(), strict=True))
    return dict(zip(places, columns, strict=True)), np.array(list(rows))


def is_frame(table: Any) -> bool:
    """Whether an object has named columns: a DataFrame, a mapping or a structured array."""
    has_fields = isinstance(table, np.ndarray) and table.dtype.names
    return bool(has_fields) or isinstance(table, Mapping) or hasattr(table, "columns")


def column_names(table: Any) -> list[Any]:
    if not is_frame(table):
        raise InputError(
            f"expected a file or a DataFrame, not {type(table).__name__}. For arrays, use "
            "`from_arrays`"
        )
    return list(
        table.dtype.names if isinstance(table, np.ndarray) else getattr(table, "columns", table)
    )


def pick_columns(table: Any, names: Collection[str]) -> dict[str, np.ndarray]:
    """As `read_columns`, from an object for which `is_frame` holds."""
    wanted, columns = {key(name): name for name in names}, {}
    for given in column_names(table):
        if (name := wanted.get(key(str(given)))) is None:
            continue
        if name in columns or np.ndim(column := table[given]) != 1:
            raise InputError(f"the column {name} must appear once, with one number in each row")
        if name in _WORDS:
            columns[name] = np.asarray(column).astype(str)
            continue
        try:
            if hasattr(column, "isna"):  # NumPy does not know the missing value of pandas
                column = column.to_numpy(dtype=float, na_value=np.nan)
            columns[name] = np.asarray(column, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"the column {given} must hold numbers: {error}") from error
    if len(lengths := {len(each) for each in columns.values()}) > 1 or 0 in lengths:
        raise InputError("the columns must be equally long, with at least one row")
    return columns


def phase_columns(columns: Mapping[str, np.ndarray], names: Sequence[str]) -> np.ndarray | None:
    """The phases side by side, or None if the table has none."""
    if not (missing := [name for name in names if name not in columns]):
        return np.column_stack([columns[name] for name in names])
    if len(missing) < len(names):
        raise InputError(f"the column {missing[0]} is missing: give all of {','.join(names)}")
    return None


def _squeezed(line: str, separator: str) -> str:
    return " ".join(line.split()) if separator == " " else line


def _repeats(cells: list[str], header: Header) -> bool:
    """Whether a row is the header again, as where files were joined."""
    return all(key(cell) == each for cell, each in zip(cells, header.keys, strict=False))


def _is_units(cells: list[str]) -> bool:
    """Whether a row has words and no digit, as the row of units below a header has."""
    has_words = any(cell.strip().lower() not in _MISSING for cell in cells)
    return has_words and not re.search(r"\d|[!?]", "".join(cells))


def _number(cell: str, name: str, line: int, has_points: bool) -> float:
    if "_" not in cell:
        try:  # nearly every cell, in a tenth of the time
            return float(cell)
        except ValueError:
            pass
    word = cell.strip("'° \t\xa0")
    if _GROUPED.fullmatch(word) and (has_points or "," not in word):
        raise InputError(
            f"line {line}: {name} is {word!r}, which seems to have a separator for thousands. "
            "Save the table without those"
        )
    try:
        return np.nan if word.lower() in _MISSING else parse_number(word.replace(",", "."))
    except ValueError:
        raise InputError(
            f"line {line}: {name} is {word[:40]!r}, not a number. Correct it or remove the row"
        ) from None
