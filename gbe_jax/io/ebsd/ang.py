"""EDAX's text format, `.ang`, on a square or hexagonal grid.

Header lines begin with #. A row is φ1, Φ, φ2 in radians, x, y, image quality, confidence index,
phase, and any further columns.
"""

import re

import numpy as np

from gbe_jax.data.sections.phases import Phase
from gbe_jax.io.ebsd.edax import LAUE_GROUPS, edax_scan
from gbe_jax.io.ebsd.scan import Scan, header_number, read_rows
from gbe_jax.io.limits import MOST_MAP_BYTES
from gbe_jax.io.text import PathLike, read_text

_FIRST_ROW = re.compile(r"^[ \t]*[^#\s]|\Z", re.MULTILINE)
_ENTRY = re.compile(r"^[ \t]*#[ \t]*(\w+):?[ \t]*(.*?)[ \t]*$", re.MULTILINE)
_SIGN = re.compile(r"^\s*#\s*(TEM_PIXperUM|x-star|MaterialName|GRID:\s*(Sqr|Hex))", re.MULTILINE)


def is_ang(head: str) -> bool:
    return bool(_SIGN.search(head))


def read_ang(path: PathLike) -> Scan:
    text = read_text(path, limit=MOST_MAP_BYTES)
    start = next(_FIRST_ROW.finditer(text)).start()
    entries = [(key.lower(), value) for key, value in _ENTRY.findall(text[:start])]
    rows, phases = read_rows(text, start, 5), _phases(entries)
    confidence = rows[:, 6] if rows.shape[1] > 6 else np.ones(len(rows))
    # Some programs write the fit before the phase.
    whole = (column for column in rows[:, 7:9].T if not (column % 1).any())
    numbers = next(whole, np.zeros(len(rows)))
    scan = edax_scan(rows[:, 3], rows[:, 4], rows[:, :3], confidence, numbers, phases)

    odd, even, count, step = (
        header_number(dict(entries).get(key))
        for key in ("ncols_odd", "ncols_even", "nrows", "xstep")
    )
    points = odd * ((count + 1) // 2) + (even or odd) * (count // 2) if odd and count else None
    return scan._replace(stated_points=points, stated_step=step)


def _phases(entries: list[tuple[str, str]]) -> dict[int, Phase]:
    """Phases may come in any order, and a file of one phase need not number it."""
    phases: dict[int, Phase] = {}
    number, name = None, "unnamed"
    for key, value in entries:
        if key == "phase" and value.isdigit():
            number = int(value)
        elif key == "materialname":
            name = value
        elif key == "symmetry":
            phases[len(phases) + 1 if number is None else number] = Phase(
                name, LAUE_GROUPS.get(value)
            )
            number, name = None, "unnamed"
    return phases
