"""Oxford's Channel Text File, `.ctf`: a header, the columns' names, and angles in degrees."""

import re

import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.errors import InputError
from gbe_jax.io.ebsd.oxford import oxford_phase, oxford_scan, without_guesses
from gbe_jax.io.ebsd.scan import FULL_TURN, Scan, header_number, read_rows, warn
from gbe_jax.io.limits import MOST_MAP_BYTES
from gbe_jax.io.text import PathLike, read_text

_NAMES = re.compile(r"^[ \t]*Phase\s.*Euler1.*\n", re.MULTILINE | re.IGNORECASE)
_ENTRY = re.compile(r"^(\w+)[ \t]+(\S+)", re.MULTILINE)
# Three lengths, three angles, a name, the Laue group and perhaps the space group.
_PHASE = re.compile(r"^[ \t]*((?:[\d.,]+;[\d.,]+;[\d.,]+[ \t]+){2})(.*)", re.MULTILINE)
_NEEDED = ("phase", "x", "y", "euler1", "euler2", "euler3")


def is_ctf(head: str) -> bool:
    return head.lstrip().lower().startswith("channel text file")


def read_ctf(path: PathLike) -> Scan:
    text = read_text(path, limit=MOST_MAP_BYTES)
    found = _NAMES.search(text)
    names = found[0].lower().split() if found else []
    if not found or not set(names) >= set(_NEEDED):
        raise InputError(
            "no line names the columns Phase, X, Y, Euler1, Euler2 and Euler3: export the map again"
        )
    header = text[: found.start()]
    rows = read_rows(text, found.end(), max(map(names.index, _NEEDED)) + 1)
    columns = dict(zip(names, rows.T, strict=False))
    if "z" in columns and np.ptp(columns["z"]) > 0:
        raise InputError("the file holds several slices: export each as a file of its own")
    numbers, x, y, *euler = (columns[name] for name in _NEEDED)
    if "bands" in columns and "error" in columns:
        numbers = without_guesses(numbers, columns["bands"], columns["error"])
    angles = np.column_stack(euler)
    if 0 < np.nanmax(np.abs(angles), initial=0) <= FULL_TURN:
        warn("no Euler angle exceeds 2π, so they are read as radians.")
    else:
        angles = np.radians(angles)

    phases = {number: _phase(*line) for number, line in enumerate(_PHASE.findall(header), start=1)}
    entries = {key.lower(): header_number(value) for key, value in _ENTRY.findall(header)}
    points = (entries.get("xcells") or 0) * (entries.get("ycells") or 0)
    scan = oxford_scan(x, y, angles, numbers, phases)
    return scan._replace(stated_points=points, stated_step=entries.get("xstep"))


def _phase(cell: str, line: str) -> Phase:
    cells = line.split("\t") if "\t" in line else re.split(r" +(?=\d+\b)", line)
    name, laue_group, space_group = [*cells, "", ""][:3]
    return oxford_phase(name, laue_group, space_group, cell.replace(";", " ").split())
