"""Boundaries and their energies, for other programs."""

import json
import zipfile
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from gbe_jax._version import __version__
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.io.atomic import atomic_path
from gbe_jax.io.boundaries import COLUMNS
from gbe_jax.io.text import PathLike

RELATIVE, ABSOLUTE = "relative", "J/m2"

_EVALUATOR = "energy_table.py"
_GBTOOLBOX_GROUPS = ("m-3m", "6/mmm", "4/mmm", "mmm", "-3m", "2/m", "-1")


def boundary_columns(boundaries: Boundaries) -> Mapping[str, np.ndarray]:
    """The columns that `read_boundaries` reads."""
    table = np.column_stack([_bunge_pairs(boundaries), boundaries.normals_sample])
    return dict(zip(COLUMNS, table.T, strict=True))


def place_columns(junctions: Junctions | Dihedrals) -> dict[str, np.ndarray]:
    """What is known of where each junction's three boundaries are, and between which grains."""
    columns: dict[str, np.ndarray] = {}
    if junctions.sources is not None and junctions.sources.any():
        columns["source"] = junctions.sources.repeat(3) + 1
    if junctions.grain_ids is not None and (junctions.grain_ids >= 0).any():
        for name, shift in [("grain_a", -1), ("grain_b", -2)]:
            columns[name] = np.ma.masked_less(np.roll(junctions.grain_ids, shift, 1).ravel(), 0)
    if junctions.positions is not None and np.isfinite(junctions.positions).any():
        columns |= zip("xyz", junctions.positions.repeat(3, axis=0).T, strict=True)
    if junctions.lengths is not None and np.isfinite(junctions.lengths).any():
        columns["length"] = junctions.lengths.repeat(3)
    return columns


def unit_column(units: str, count: int) -> dict[str, np.ndarray]:
    """Both kinds of energy are about 1, so a table in J/m² says that it is."""
    return {} if units == RELATIVE else {"unit": np.full(count, units)}


def write_energy_table(table: Mapping[str, Any], about: Mapping[str, Any], path: PathLike) -> None:
    """Write NumPy's zip of arrays, with `about.json` and the evaluator's source beside them."""
    with atomic_path(path) as scratch:
        with scratch.open("wb") as file:
            np.savez_compressed(file, **table)
        with zipfile.ZipFile(scratch, "a") as archive:
            archive.writestr("about.json", json.dumps(about, indent=2, allow_nan=False) + "\n")
            archive.writestr(_EVALUATOR, (files(__package__) / _EVALUATOR).read_bytes())


def read_about(path: PathLike) -> dict[str, Any]:
    """What `write_energy_table` recorded of a table."""
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("about.json"))


def require_gbdat_symmetry(symmetry: str) -> None:
    """Refuse a Laue group that GBToolbox has no name for."""
    if symmetry not in _GBTOOLBOX_GROUPS:
        raise InputError(
            f"GBToolbox reads only {', '.join(_GBTOOLBOX_GROUPS)}, and this fit is of {symmetry}. "
            "Export it with --format csv."
        )


def write_gbdat(
    boundaries: Boundaries,
    energies: np.ndarray,
    symmetry: str,
    path: PathLike,
    units: str = RELATIVE,
) -> None:
    """Write GBToolbox's format, with the energy as AREA, as TJ2GBE does.

    CORRELAT counts the facets of a boundary's mesh, so here it is 1.
    """
    if symmetry == "2/m":  # GBToolbox's other groups have our axes
        theirs = Conventions(monoclinic_axis="y").to_matrices
        a, b = theirs(boundaries.orientations_a), theirs(boundaries.orientations_b)
        boundaries = Boundaries(a, b, boundaries.normals_sample)
    x, y, z = boundaries.normals_sample.T
    zenith, azimuth = np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])
    header = [
        f"# Written by gbe-jax {__version__}",
        f"# AREA holds the energy ({units})",
        "# Angles are in degrees, and normals in the sample frame",
        "EXP",
        symmetry,
        "L_PHI1 L_PHI L_PHI2 R_PHI1 R_PHI R_PHI2 ZENITH AZIMUTH CORRELAT AREA",
    ]
    table = np.column_stack([_bunge_pairs(boundaries), zenith, azimuth % 360, energies])
    with atomic_path(path) as scratch:
        np.savetxt(scratch, table, "%.4f " * 8 + "1 %.7f", header="\n".join(header), comments="")


def _bunge_pairs(boundaries: Boundaries) -> np.ndarray:
    return np.column_stack(
        [to_bunge(boundaries.orientations_a), to_bunge(boundaries.orientations_b)]
    )
