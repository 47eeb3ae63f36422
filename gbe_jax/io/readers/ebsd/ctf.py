"""Oxford's Channel Text File, `.ctf`: a header, the columns' names, and angles in degrees."""

import re

import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.errors import InputError
from gbe_jax.io.limits import require_points
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.ebsd.oxford import oxford_phase, oxford_scan, without_guesses
from gbe_jax.io.readers.ebsd.rows import header_number, read_map_text, read_rows
from gbe_jax.io.readers.ebsd.scan import Scan, in_radians

_NAMES = re.compile(r"^[ \t]*Phase[\s,;].*Euler1.*\n", re.MULTILINE | re.IGNORECASE)
_ENTRY = re.compile(r"^(\w+)[ \t,;]+([^\s;]+)", re.MULTILINE)
# Three lengths, three angles, a name, the Laue group and perhaps the space group.
_PHASE = re.compile(r'^[ \t"]*((?:[\d.,]+;[\d.,]+;[\d.,]+["; \t]+){2})(.*)', re.MULTILINE)
_NEEDED = ("phase", "x", "y", "euler1", "euler2", "euler3")


def is_ctf(head: str) -> bool:
    return head.lstrip(' \t\n"').lower().startswith("channel text file")


def read_ctf(path: PathLike) -> Scan:
    text = read_map_text(path)
    found = _NAMES.search(text, 0, 100_000)
    names = re.findall(r"[^\s,;]+", found[0].lower()) if found else []
    if not found or not set(names) >= set(_NEEDED):
        raise InputError(
            "no line names the columns Phase, X, Y, Euler1, Euler2 and Euler3: export the map again"
        )
    header = text[: found.start()]
    entries = {key.lower(): header_number(value) for key, value in _ENTRY.findall(header)}
    require_points(points := (entries.get("xcells") or 0) * (entries.get("ycells") or 0))
    rows = read_rows(text, found.end(), max(map(names.index, _NEEDED)) + 1)
    columns = dict(zip(names, rows.T, strict=False))
    numbers, x, y, *euler = (columns[name] for name in _NEEDED)
    if "bands" in columns and "error" in columns:  # a copied point keeps its error code
        numbers = without_guesses(numbers, (columns["bands"] == 0) & (columns["error"] != 0))

    phases = {number: _phase(*line) for number, line in enumerate(_PHASE.findall(header), start=1)}
    scan = oxford_scan(x, y, in_radians(np.column_stack(euler), degrees=True), numbers, phases)
    if phases and scan.numbers.max() > len(phases):
        raise InputError(
            f"the rows use phase {scan.numbers.max()}, but the header lists only {len(phases)}, so "
            "its phases may be misnumbered. Give the header a line for each number, or export the "
            "map with its empty phases"
        )
    return scan._replace(
        z=columns.get("z"),
        stated_points=points,
        stated_step=entries.get("xstep"),
        stated_turn=tuple(entries.get(f"acqe{k}") or 0 for k in "123"),
    )


def _phase(cell: str, line: str) -> Phase:
    separator = "\t" if "\t" in line else ";" if ";" in line else r" +(?=\d+\b)"
    name, laue_group, space_group = [*re.split(separator, line), "", ""][:3]
    return oxford_phase(name, laue_group, space_group, re.findall(r"[\d.,]+", cell))
