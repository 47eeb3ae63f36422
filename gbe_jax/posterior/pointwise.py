"""Each triple line's log likelihood at each draw, for `az.loo`."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from gbe_jax.inference.pointwise import pointwise
from gbe_jax.inference.results import Fit
from gbe_jax.io.netcdf import InferenceData, to_inference_data


def log_likelihood(idata: Any) -> InferenceData:
    """A copy of a fit with the `log_likelihood` group that `az.loo` and `az.compare` need.

    Its variable `herring` is each triple line's term in the likelihood that was sampled, so
    `az.loo` leaves out a whole line at a time. A line is labelled by its first `junction`. It takes
    8 bytes for each line and draw; `idata.sel(draw=slice(None, None, 4))` thins a large fit first.
    In a fit without normals it is `angles`. Lines at which two twins meet have no term.

    Examples:
        >>> terms = gbe_jax.log_likelihood(idata.sel(draw=slice(9))).log_likelihood
        >>> terms.sizes["junction"]
        300
    """
    fit = Fit.open(idata)
    lines = fit.junctions[fit.used].triplets()
    densities = np.zeros((lines.max() + 1, len(fit.coefficients)))
    with jax.enable_x64(True):
        for rows, terms in pointwise(fit):
            np.add.at(densities, lines[rows], terms.T)

    coords = {name: fit.posterior[name].to_numpy() for name in ("chain", "draw")}
    coords["junction"] = np.flatnonzero(fit.used)[np.unique(lines, return_index=True)[1]] + 1
    name, is_informative = "herring" if fit.of_triples else "angles", densities.any(axis=1)
    densities, coords["junction"] = densities[is_informative], coords["junction"][is_informative]
    shape = [len(labels) for labels in coords.values()]
    tree = fit.to_tree()
    tree["log_likelihood"] = xr.Dataset({name: (list(coords), densities.T.reshape(shape))}, coords)
    return to_inference_data(tree)
