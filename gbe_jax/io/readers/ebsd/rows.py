"""What the text formats share: numbers in a header, and rows of numbers below it."""

import math
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.space_groups import Cell
from gbe_jax.errors import InputError, warn
from gbe_jax.io.limits import MOST_MAP_BYTES, require_points
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.text import read_text, split_numbers

_FIRST_ROW = re.compile(r'^[ \t"]*[^#\s",;]|\Z', re.MULTILINE)


def read_map_text(path: PathLike) -> str:
    text = read_text(path, limit=MOST_MAP_BYTES)
    require_points(text.count("\n") - 1000)
    return text


def comment_lines(text: str) -> tuple[list[str], int]:
    """The lines of a header whose lines begin with #, without it; and where the rows begin."""
    start = next(_FIRST_ROW.finditer(text)).start()
    return [line.strip(' \t#",;') for line in text[:start].split("\n")], start


def header_number(word: object) -> float | None:
    """A finite number with a decimal point or comma, or None for anything else."""
    try:
        number = float(str(word).replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def whole(word: object) -> int:
    """Or 0."""
    return int(header_number(word) or 0)


def as_cell(words: Iterable[object]) -> Cell:
    """Nothing, if a header lacks one of the six."""
    cell = tuple(header_number(word) or 0.0 for word in words)
    return cell if len(cell) == 6 and min(cell) > 0 else ()


def read_rows(
    text: str, start: int, least: int, *, is_strict: bool = False
) -> Float[np.ndarray, "point column"]:
    """The rows from character `start` on, of `least` numbers or more. A broken last row goes,
    unless `is_strict`."""
    lines, above = split_numbers(text[start:]), text.count("\n", 0, start)
    if not len(lines.widths):
        raise InputError("there is a header, but no rows of numbers: export the map again")
    width = int(np.bincount(lines.widths).argmax())
    if width < least:
        raise InputError(f"a row needs at least {least} numbers, but most have {width}")
    faulty = sorted([*lines.line_numbers[lines.widths != width], *lines.worded])
    if faulty and (is_strict or faulty[0] < lines.line_numbers[-1]):
        raise InputError(
            f"line {above + faulty[0]} should hold {width} numbers, like the others: "
            "correct or remove it"
        )
    if faulty:
        warn(f"line {above + faulty[0]}, at the end, is not a whole row, and is left out.")
    return lines.without(lines.widths != width).values.reshape(-1, width)
