"""Boundaries and their energies, for other programs."""

from collections.abc import Mapping

import numpy as np

from gbe_jax._version import __version__
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.errors import InputError
from gbe_jax.io.atomic import atomic_path
from gbe_jax.io.boundaries import COLUMNS
from gbe_jax.io.text import PathLike

_GBTOOLBOX_GROUPS = ("m-3m", "6/mmm", "4/mmm", "mmm", "-3m", "2/m", "-1")
# GBToolbox's monoclinic axis is Y, and ours is Z. Its other groups have our axes.
_Z_TO_Y = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


def boundary_columns(boundaries: Boundaries) -> Mapping[str, np.ndarray]:
    """The columns that `read_boundaries` reads."""
    table = np.column_stack([_bunge_pairs(boundaries), boundaries.normals_sample])
    return dict(zip(COLUMNS, table.T, strict=True))


def require_gbdat_symmetry(symmetry: str) -> None:
    """Refuse a Laue group that GBToolbox has no name for."""
    if symmetry not in _GBTOOLBOX_GROUPS:
        raise InputError(
            f"GBToolbox reads only {', '.join(_GBTOOLBOX_GROUPS)}, and this fit is of {symmetry}. "
            "Export it with --format csv."
        )


def write_gbdat(
    boundaries: Boundaries, energies: np.ndarray, symmetry: str, path: PathLike
) -> None:
    """Write GBToolbox's format, with the energy as AREA, as TJ2GBE does.

    CORRELAT counts the facets of a boundary's mesh, so here it is 1.
    """
    if symmetry == "2/m":
        a, b = _Z_TO_Y @ boundaries.orientations_a, _Z_TO_Y @ boundaries.orientations_b
        boundaries = Boundaries(a, b, boundaries.normals_sample)
    x, y, z = boundaries.normals_sample.T
    zenith, azimuth = np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])
    header = [
        f"# Written by gbe-jax {__version__}",
        "# AREA holds the relative energy; angles are in degrees, normals in the sample frame",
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
