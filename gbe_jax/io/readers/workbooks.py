"""Excel workbooks, as the text that saving a sheet with tabs would give. Row n becomes line n."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from gbe_jax.errors import InputError
from gbe_jax.io.limits import MOST_TABLE_BYTES, require_size

ZIP_SIGNATURE = b"PK\x03\x04"
_TOP_ROWS, _FEWEST_NUMBERS = 50, 3


def is_workbook(file: Any) -> bool:
    """Whether a path or a binary file is an `.xlsx`."""
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def sheet_text(content: bytes, sheet: str | None, path: object) -> str:
    """The named sheet, or else the only one with rows of numbers."""
    with _opened(content, path) as sheets:
        if sheet is None:
            names = [name for name in sheets if _has_numbers(sheets[name])] or list(sheets)[:1]
        else:
            names = [name for name in sheets if name.lower() == sheet.lower()]
        if len(names) != 1:
            cause = "has several sheets of numbers" if names else f"has no sheet {sheet!r}"
            choices = ", ".join(map(repr, names or sheets))
            raise InputError(f"{path} {cause}: give --sheet one of {choices}.")
        text, width = io.StringIO(), 0
        for row in sheets[names[0]].values:
            width = max(width, len(row))  # a workbook does not store a row's last empty cells
            text.write(_line((*row, *[None] * (width - len(row)))))
            require_size(text.tell(), MOST_TABLE_BYTES, f"{path} unpacks to")
        return text.getvalue()


def top_text(content: bytes, path: object) -> str:
    """The first rows of every sheet, to recognise the table by."""
    with _opened(content, path) as sheets:
        return "".join(_line(row) for each in sheets.values() for row in islice(each.values, 10))


@contextmanager
def _opened(content: bytes, path: object) -> Iterator[dict[str, Any]]:
    import openpyxl

    try:
        with zipfile.ZipFile(file := io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        require_size(size, MOST_TABLE_BYTES, f"{path} unpacks to")
        with warnings.catch_warnings(action="ignore"):  # of styles and charts that it drops
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for each in book.worksheets:
                each.reset_dimensions()  # some programs state them wrongly
            yield {each.title: each for each in book.worksheets}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage comes as the errors of ZIP, XML and every type
        raise InputError(
            f"{path}: the workbook cannot be read ({error}). Save it again, or as CSV."
        ) from error


def _has_numbers(sheet: Any) -> bool:
    counts = (
        sum(isinstance(c, int | float) for c in row) for row in islice(sheet.values, _TOP_ROWS)
    )
    return max(counts, default=0) >= _FEWEST_NUMBERS


def _line(row: tuple[Any, ...]) -> str:
    cells = ("" if cell is None else " ".join(str(cell).replace('"', "'").split()) for cell in row)
    return "\t".join(cells) + "\n"
