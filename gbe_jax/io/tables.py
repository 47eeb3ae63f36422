"""Tables of numbers, as CSV."""

import os
from collections.abc import Mapping

import numpy as np

from gbe_jax.io.atomic import atomic_path


def write_table(columns: Mapping[str, np.ndarray], path: str | os.PathLike[str]) -> None:
    """Write named columns. Reals keep eight digits, and a NaN becomes an empty cell."""
    row = ",".join("%d" if column.dtype.kind in "iu" else "%.8g" for column in columns.values())
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    body = "".join(row % values + "\n" for values in rows).replace("nan", "")
    with atomic_path(path) as scratch:
        scratch.write_text(",".join(columns) + "\n" + body, encoding="utf-8")
