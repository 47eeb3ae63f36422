"""Boundaries and their energies for GBToolbox."""

import numpy as np

from gbe_jax._version import __version__
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.errors import InputError
from gbe_jax.io.paths import PathLike
from gbe_jax.io.writers.atomic import atomic_path
from gbe_jax.io.writers.exports import RELATIVE

_GROUPS = ("m-3m", "6/mmm", "4/mmm", "mmm", "-3m", "2/m", "-1")


def require_gbdat_symmetry(symmetry: str) -> None:
    """Refuse a Laue group that GBToolbox has no name for."""
    if symmetry not in _GROUPS:
        raise InputError(
            f"GBToolbox reads only {', '.join(_GROUPS)}, and this fit is of {symmetry}. "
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
    angles = map(to_bunge, (boundaries.orientations_a, boundaries.orientations_b))
    table = np.column_stack([*angles, zenith, azimuth % 360, energies])
    with atomic_path(path) as scratch:
        np.savetxt(scratch, table, "%.4f " * 8 + "1 %.7f", header="\n".join(header), comments="")
