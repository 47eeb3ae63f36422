"""Cut the numbers of a triples file into records, or say where that fails.

A lost number would shift all that follow, and the result would still be numbers. So the lines
must repeat one layout exactly, and nothing that could be data is skipped.
"""

from typing import NoReturn

import numpy as np

from gbe_jax.errors import InputError, warn
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.text import NumberLines, numbers_in

RECORD_SIZE = 22
# Numbers on each line of a record. The last two have no id.
_LAYOUTS = [(1, *[3] * 7), (22,), (4, 6, 6, 6), (1, 3, 6, 6, 6), (1, 21), (3,) * 7, (21,)]
_FORMAT = (
    "A junction is 22 numbers: an id, the line direction, then for each of three grains its "
    "Bunge angles and a normal."
)


def cut_records(lines: NumberLines, path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The records (n, 22), or (n, 21) without ids, and the line on which each number stands."""
    for number, words in lines.worded.items():
        is_row = len(words) == RECORD_SIZE and _is_number(words[0])
        if is_row or sum(map(_is_number, words)) > max(len(words) / 2, 8):
            _refuse_words(lines, number, path)
    if not len(lines.values):
        raise InputError(f"{path} holds no junctions, only words or comments. {_FORMAT}")

    layout = min(_LAYOUTS, key=lambda layout: _mismatch(layout, lines.widths))
    lines = lines.without(_column_numbers(lines))
    counts = _counts(lines, layout)
    body = lines.without(counts)
    size = sum(layout)
    if not np.array_equal(body.widths, layout * (len(body.values) // size or 1)):
        has_count = lines.widths[0] == 1 and len(lines.values) % RECORD_SIZE == 1
        counts = (np.arange(len(counts)) == 0) & has_count
        if not _is_wrapped(lines.without(counts)):
            _refuse_columns(lines.without(counts), path)
            _refuse_layout(body, layout, path)
        body, size = lines.without(counts), RECORD_SIZE

    records = body.values.reshape(-1, size)
    places = np.repeat(body.line_numbers, body.widths).reshape(-1, size)
    _check_first_column(records, places, path)
    _check_words(body, places, path)
    _check_counts(lines.without(~counts), places, path)
    return records, places


def _is_number(word: str) -> bool:
    try:
        return bool(numbers_in(word))
    except ValueError:
        return False


def _mismatch(layout: tuple[int, ...], widths: np.ndarray) -> float:
    """The share of the numbers that stand on lines of another width than the layout expects."""
    expected, found = (
        np.bincount(np.minimum(each, 23), each, 24) / np.sum(each) for each in (layout, widths)
    )
    return float(np.abs(expected - found).sum())


def _column_numbers(lines: NumberLines) -> np.ndarray:
    """A mask of the first line, if it is a header such as 0, 1, …, 21."""
    first = lines.values[: lines.widths[0]]
    is_header = len(first) > 20 and len(lines.widths) > 1 and (np.diff(first) == 1).all()
    return (np.arange(len(lines.widths)) == 0) & is_header


def _counts(lines: NumberLines, layout: tuple[int, ...]) -> np.ndarray:
    """A mask of the lone whole numbers that are not ids: on top, or where files were joined."""
    firsts = lines.values[np.cumsum(lines.widths) - lines.widths]
    lone = (lines.widths == 1) & (firsts == np.round(firsts))
    return lone & (np.hstack([lines.widths[1:], 0]) == layout[0])


def _is_wrapped(lines: NumberLines) -> bool:
    """Whether there are several whole records, broken over lines by any one regular rule."""
    count, rest = divmod(len(lines.values), RECORD_SIZE)
    if rest or count < 2 or (lines.values[::RECORD_SIZE] % 1).any():
        return False
    widths = lines.widths
    alike = np.array_equal(widths, np.tile(widths[: len(widths) // count], count))
    filled = (widths[:-1] == widths[0]).all() and widths[0] < RECORD_SIZE - 1
    return alike or bool(filled)


def _refuse_columns(lines: NumberLines, path: PathLike) -> None:
    """Refuse a table with a junction a row, but too many or too few columns throughout."""
    width = int(np.median(lines.widths)) if len(lines.widths) else 0
    if width < 9 or width in (RECORD_SIZE - 1, RECORD_SIZE) or (lines.widths == width).mean() < 0.9:
        return
    excess = width - RECORD_SIZE
    fault = f"{abs(excess)} columns are" if abs(excess) > 1 else "one column is"
    raise InputError(
        f"{path}, line {lines.line_numbers[(lines.widths == width).argmax()]}: the rows have "
        f"{width} numbers, so {fault} {'extra' if excess > 0 else 'missing'}. {_FORMAT} Other "
        "columns need a header that names these: lx,ly,lz and, with k from 1 to 3, "
        "phi1_k,Phi_k,phi2_k,nx_k,ny_k,nz_k."
    )


def _refuse_layout(lines: NumberLines, layout: tuple[int, ...], path: PathLike) -> NoReturn:
    expected = np.resize(layout, len(lines.widths))
    wrong = np.flatnonzero(lines.widths != expected)
    index = wrong[0] if len(wrong) else len(expected) - 1
    junction, number = index // len(layout) + 1, lines.line_numbers[index]

    start = index - index % len(layout)
    after = lines.line_numbers[start - 1] if start else lines.line_numbers[0] - 2
    before = number if len(wrong) else np.inf
    for worded, words in reversed(lines.worded.items()):
        if after < worded < before and len(words) in layout and len(words) < 21:
            _refuse_words(lines, worded, path)
    if index == len(expected) - 1 and lines.widths[index] <= expected[index]:
        raise InputError(
            f"{path}, line {number}: the file ends in the middle of junction {junction}, so it "
            f"may have been cut short. Copy it again, or remove that junction. {_FORMAT}"
        )
    raise InputError(
        f"{path}, line {number}: junction {junction} should have {expected[index]} "
        f"number{'s' * int(expected[index] > 1)} here, but has {lines.widths[index]}. Look for a "
        f"missing or extra number or line, here or just above. {_FORMAT}"
    )


def _refuse_words(lines: NumberLines, number: int, path: PathLike) -> NoReturn:
    word = next(word for word in lines.worded[number] if not _is_number(word))
    raise InputError(
        f"{path}, line {number}: {word[:40]!r} is not a number. Correct it, remove the junction, "
        "or begin the line with # if it is a comment."
    )


def _check_first_column(records: np.ndarray, places: np.ndarray, path: PathLike) -> None:
    whole = records[:, 0] == np.round(records[:, 0])
    if records.shape[1] == RECORD_SIZE and not whole.all():
        index = whole.argmin()
        raise InputError(
            f"{path}, line {places[index, 0]}: junction {index + 1} should begin with a whole "
            f"number as its id, not {records[index, 0]:g}. Check the columns. {_FORMAT}"
        )
    if records.shape[1] < RECORD_SIZE and whole.all() and (records[:, 1:3] % 1).any():
        raise InputError(
            f"{path}, line {places[0, 0]}: the junctions begin with an id, but have only 21 "
            f"numbers. Look for a missing column. {_FORMAT}"
        )


def _check_words(lines: NumberLines, places: np.ndarray, path: PathLike) -> None:
    """Words may stand above and below the junctions and, with a warning, between them."""
    numbers = np.array(list(lines.worded), dtype=int)
    begun, ended = (np.searchsorted(places[:, end], numbers) for end in (0, -1))
    for number in numbers[begun > ended]:
        _refuse_words(lines, number, path)
    header = [lines.worded[number] for number in numbers[begun == 0]]
    skipped = [number for number in numbers[begun > 0] if lines.worded[number] not in header]
    for number in skipped:
        words = lines.worded[number]
        if _is_number(words[0]) and not any(word.isalpha() and len(word) > 2 for word in words):
            _refuse_words(lines, number, path)
    if skipped:
        warn(
            f"{path}: skipped {len(skipped)} line(s) of words among or below the junctions, the "
            f"first at line {skipped[0]}. Begin a line with # to mark it as a comment."
        )


def _check_counts(counts: NumberLines, places: np.ndarray, path: PathLike) -> None:
    found = np.diff(np.searchsorted(places[:, 0], counts.line_numbers), append=len(places))
    for number, stated, actual in zip(counts.line_numbers, counts.values, found, strict=True):
        cause = f"{path}, line {number}: the count is {stated:.0f}, but {actual} junctions follow."
        if stated > actual or (stated < actual and number > places[0, 0]):
            raise InputError(
                f"{cause} If the file is whole and nothing is missing here, remove that line."
            )
        if stated < actual:
            warn(f"{cause} All were read.")
