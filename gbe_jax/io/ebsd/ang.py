"""EDAX's text format, `.ang`, on a square or hexagonal grid.

Header lines begin with #. A row is φ1, Φ, φ2 in radians, x, y, image quality, confidence index,
phase, and any further columns.
"""

import re
from pathlib import Path

import numpy as np

from gbe_jax.crystal.conventions import HEXAGONAL_LATTICES
from gbe_jax.crystal.phases import Material, Phase
from gbe_jax.data.sections.grid import Grid
from gbe_jax.io.atomic import atomic_path
from gbe_jax.io.ebsd.edax import LAUE_GROUPS, edax_scan
from gbe_jax.io.ebsd.scan import Scan, as_cell, header_number, read_rows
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


def write_ang(
    x: np.ndarray,
    y: np.ndarray,
    degrees: np.ndarray,
    phase_ids: np.ndarray,
    material: Material,
    path: Path,
) -> None:
    """A map, gzipped if its name says so. Points that are not indexed have NaN.

    The format has no word for an amorphous phase, so its symmetry is 0, and a reader must be told.
    """
    grid, entries = Grid.through(x, y)[0], ["TEM_PIXperUM 1.0"]
    codes = {group: code for code, group in reversed(LAUE_GROUPS.items())} | {"2/m": 2, "-3m": 32}
    for number, (name, symmetry, *_) in enumerate(material, start=1):
        is_hexagonal = symmetry in HEXAGONAL_LATTICES
        entries += [
            f"Phase {number}",
            f"MaterialName {name or 'Simulated'}",
            "Formula",
            f"Symmetry {codes.get(symmetry, 0)}",
            f"LatticeConstants {'3 3 4.761 90 90 120' if is_hexagonal else '4 4 4 90 90 90'}",
        ]
    entries += [
        f"GRID: {'HexGrid' if grid.stagger else 'SqrGrid'}",
        f"XSTEP: {grid.step[0]:.8g}",
        f"YSTEP: {grid.step[1]:.8g}",
        f"NCOLS_ODD: {grid.shape[1]}",
        f"NCOLS_EVEN: {grid.shape[1]}",
        f"NROWS: {grid.shape[0]}",
    ]
    is_indexed, zeros = np.isfinite(degrees[:, 0]), np.zeros(len(x))
    numbers = (phase_ids + 1) * is_indexed * (len(material) > 1)
    angles = np.nan_to_num(np.radians(degrees), nan=4 * np.pi)
    rows = np.column_stack(
        [angles, x, y, 100 * is_indexed, 2 * is_indexed - 1, numbers, zeros, zeros]
    )
    with atomic_path(path) as scratch:
        np.savetxt(
            scratch, rows, "%.5f %.5f %.5f %.8g %.8g %d %d %d %d %d", header="\n".join(entries)
        )


def _phases(entries: list[tuple[str, str]]) -> dict[int, Phase]:
    """Phases may come in any order, and a file of one phase need not number it."""
    phases: dict[int, Phase] = {}
    number, name, last = None, "", 0
    for key, value in entries:
        if key == "phase" and value.isdigit():
            number = int(value)
        elif key == "materialname":
            name = value
        elif key == "symmetry":
            last = len(phases) + 1 if number is None else number
            phases[last], number, name = Phase(name, LAUE_GROUPS.get(value, "")), None, ""
        elif key == "latticeconstants" and last in phases:
            phases[last] = phases[last]._replace(cell=as_cell(value.split()))
    return phases
