"""EDAX's text format, `.ang`, on a square or hexagonal grid.

Header lines begin with #. A row is φ1, Φ, φ2 in radians, x, y, image quality, confidence index,
phase, and any further columns.
"""

import re
from collections.abc import Iterator

import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.ebsd.edax import edax_phase, edax_scan
from gbe_jax.io.readers.ebsd.rows import (
    as_cell,
    comment_lines,
    header_number,
    read_map_text,
    read_rows,
    whole,
)
from gbe_jax.io.readers.ebsd.scan import Scan

_ENTRY = re.compile(r"(\w*):?[ \t]*(.*)")
_SIGN = re.compile(r"^\s*#\s*(TEM_PIXperUM|x-star|MaterialName|GRID:\s*(Sqr|Hex))", re.I | re.M)


def is_ang(head: str) -> bool:
    return bool(_SIGN.search(head))


def read_ang(path: PathLike) -> Scan:
    lines, start = comment_lines(text := read_map_text(path))
    entries = [(key.lower(), value) for line in lines for key, value in _ENTRY.findall(line)[:1]]
    rows, phases = read_rows(text, start, 5), dict(_phases(entries))
    confidence = rows[:, 6] if rows.shape[1] > 6 else np.ones(len(rows))
    # Some programs write the fit before the phase.
    columns = (column for column in rows[:, 7:9].T if (column == column.round()).all())
    numbers = next(columns, np.zeros(len(rows)))
    scan = edax_scan(rows[:, 3], rows[:, 4], rows[:, :3], confidence, numbers, phases)

    odd, even, count, step = (
        header_number(dict(entries).get(key))
        for key in ("ncols_odd", "ncols_even", "nrows", "xstep")
    )
    points = odd * ((count + 1) // 2) + (even or odd) * (count // 2) if odd and count else None
    return scan._replace(stated_points=points, stated_step=step)


def _phases(entries: list[tuple[str, str]]) -> Iterator[tuple[int, Phase]]:
    """Phases may come in any order, and a file of one phase need not number it."""
    blocks: list[dict[str, str]] = [{}]
    for key, value in entries:
        if key == "phase" and not value.isdecimal():
            continue
        if "symmetry" in blocks[-1] and key in ("phase", "materialname", "symmetry"):
            blocks.append({})
        blocks[-1][key] = value
    for place, block in enumerate((each for each in blocks if "symmetry" in each), start=1):
        codes: list[object] = [block["symmetry"], block.get("pointgroupid")]
        cell = as_cell(block.get("latticeconstants", "").split())
        phase = edax_phase(
            block.get("materialname", ""), codes, whole(block.get("spacegroup")), cell
        )
        yield int(block.get("phase", place)), phase
