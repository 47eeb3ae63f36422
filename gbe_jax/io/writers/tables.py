"""Tables of numbers and words, as CSV."""

import csv
import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from gbe_jax.io.writers.atomic import atomic_path


def write_table(
    columns: Mapping[str, np.ndarray], path: str | os.PathLike[str], comment: str = ""
) -> None:
    """Write named columns. Reals keep eight digits; a NaN or a masked entry is an empty cell."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(encode_table(columns, comment))


def encode_table(columns: Mapping[str, Any], comment: str = "") -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(_cells(np.asanyarray(columns[name])) for name in columns), strict=True))
    content = comment + text.getvalue()
    # Excel takes a file for UTF-8 only if it is marked.
    return content.encode("utf-8" if content.isascii() else "utf-8-sig", "backslashreplace")


def _cells(column: np.ndarray) -> list[object]:
    values = column.tolist()
    if column.dtype.kind == "f":
        return [f"{value:.8g}" if value == value else None for value in values]
    if column.dtype.kind in "iu":
        return values
    # A spreadsheet would take these for formulas.
    return ["'" + text if text.startswith(tuple("=+-@\t\r")) else text for text in values]
