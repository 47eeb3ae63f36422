"""The text that MOOSE's EBSDReader takes, of a section or of a volume.

A row is φ1, Φ, φ2 in radians, x, y, z, the grain, the phase, and EDAX's code for its symmetry.
"""

import re

import numpy as np

from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.ebsd.edax import edax_phase
from gbe_jax.io.readers.ebsd.rows import comment_lines, read_map_text, read_rows
from gbe_jax.io.readers.ebsd.scan import Scan, as_numbers, counted_from_zero, in_radians

_SIGN = re.compile(r'^[ \t"]*#[ \t,;]*X_(step|dim)\b', re.IGNORECASE | re.MULTILINE)
_OF_PHASE = re.compile(r"(phase|symmetry)_(\d+)[:\s,;]+(.*)", re.IGNORECASE)


def is_moose(head: str) -> bool:
    return bool(_SIGN.search(head))


def read_moose(path: PathLike) -> Scan:
    lines, start = comment_lines(text := read_map_text(path))
    rows = read_rows(text, start, 9)
    angles, numbers = in_radians(rows[:, :3], degrees=False), as_numbers(rows[:, 7])
    stated = {(x[1].lower(), int(x[2])): x[3] for x in map(_OF_PHASE.match, lines) if x}
    # The header counts from 1, whatever the rows do.
    first = int(not counted_from_zero(angles, numbers))
    phases = {}
    for number, row in zip(*np.unique(numbers, return_index=True), strict=True):
        if number >= first:
            name, code = (
                stated.get((key, number + 1 - first), "") for key in ("phase", "symmetry")
            )
            phases[int(number)] = edax_phase(name, [rows[row, 8], code])
    x, y, z = rows[:, 3:6].T
    return Scan(x, y, angles, numbers, phases, "a?", z, stated_frame="x,y")
