"""EDAX's text format, for simulated maps."""

from pathlib import Path

import numpy as np

from gbe_jax.crystal.phases import Material
from gbe_jax.crystal.symmetry import HEXAGONAL_LATTICES
from gbe_jax.data.sections.grid import Grid
from gbe_jax.io.writers.atomic import atomic_path

_CODES = {
    "-1": 1, "2/m": 2, "mmm": 22, "4/m": 4, "4/mmm": 42, "-3": 3, "-3m": 32, "6/m": 6, "6/mmm": 62,
    "m-3": 23, "m-3m": 43,
}  # fmt: skip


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
    for number, (name, symmetry, *_) in enumerate(material, start=1):
        is_hexagonal = symmetry in HEXAGONAL_LATTICES
        entries += [
            f"Phase {number}",
            f"MaterialName {name or 'Simulated'}",
            "Formula",
            f"Symmetry {_CODES.get(symmetry, 0)}",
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
