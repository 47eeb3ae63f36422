"""Write a fit's boundaries and energies for other programs."""

from pathlib import Path
from typing import Any

import numpy as np

from gbe_jax.errors import InputError, require_choice
from gbe_jax.inference.results import Fit
from gbe_jax.io.exports import boundary_columns, require_gbdat_symmetry, write_gbdat
from gbe_jax.io.tables import write_table
from gbe_jax.io.text import PathLike
from gbe_jax.posterior.prediction import predict

_FORMATS = ("gbdat", "csv")


def export(idata: Any, path: PathLike, *, format: str | None = None) -> int:
    """Write the three boundaries of every junction that the fit used, and return their number.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a saved fit.
        path: the file to write.
        format: 'gbdat' for GBToolbox, or 'csv' for a table with both orientations, the normal,
            the energy and its 95% interval. By default, the ending of `path`.
    """
    format = (format or Path(path).suffix[1:]).lower()
    if not format:
        raise InputError(f"{path} has no ending to go by: add --format gbdat or --format csv")
    require_choice("format", format, _FORMATS)
    fit = Fit.open(idata)
    if format == "gbdat":
        require_gbdat_symmetry(fit.symmetry)
    junctions = fit.junctions[fit.used]
    predicted = predict(fit, junctions, capillarity=False)
    energies = {name: predicted[name].to_numpy().ravel() for name in ("energy", "lower", "upper")}
    if format == "gbdat":
        write_gbdat(junctions.boundaries, energies["energy"], fit.symmetry, path)
    else:
        numbers = {
            "junction": np.flatnonzero(fit.used).repeat(3) + 1,
            "boundary": np.tile([1, 2, 3], len(junctions)),
        }
        write_table({**numbers, **boundary_columns(junctions.boundaries), **energies}, path)
    return 3 * len(junctions)
