"""Each junction's log likelihood at each draw, for `az.loo`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float

from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.additive import AdditiveField
from gbe_jax.herring import Herring, herring_log_likelihood
from gbe_jax.inference.additive import latent
from gbe_jax.inference.additive.model import herring_system
from gbe_jax.inference.results import Fit
from gbe_jax.io.netcdf import to_inference_data

_CHUNK = 2048  # junctions


def log_likelihood(idata: Any) -> Any:
    """A copy of a fit with the `log_likelihood` group that `az.loo` and `az.compare` need.

    Its variable `herring` is the log density of each used junction's residual, and takes 8 bytes
    for each junction and draw; `idata.sel(draw=slice(None, None, 4))` thins a large fit first.
    """
    fit = Fit.open(idata)
    junctions = fit.junctions[fit.used]
    pointwise = _additive if isinstance(fit.field, AdditiveField) else _symmetric
    chunks = np.array_split(np.arange(len(junctions)), -(-len(junctions) // _CHUNK))
    with jax.enable_x64(True):
        densities = np.concatenate([pointwise(fit, junctions[rows], rows) for rows in chunks], 1)
    coords = {name: fit.posterior[name].to_numpy() for name in ("chain", "draw")}
    coords["junction"] = np.flatnonzero(fit.used) + 1
    shape = [len(labels) for labels in coords.values()]
    tree = fit.to_tree()
    tree["log_likelihood"] = xr.Dataset(
        {"herring": (list(coords), densities.reshape(shape))}, coords
    )
    return to_inference_data(tree)


def _symmetric(fit: Fit, junctions: Junctions, rows: np.ndarray) -> Float[np.ndarray, "draw row"]:
    whitening = fit.fixed["whitening"].to_numpy()[rows]
    design = whitening @ np.asarray(Herring.from_junctions(junctions).design(fit.field))
    scales = (fit.posterior["noise_degrees"] / fit.fixed["noise_degrees"]).to_numpy()
    densities = herring_log_likelihood(
        np.tensordot(fit.coefficients, design, (1, 2)),
        scales.reshape(-1, 1),
        fit.fixed["degrees_of_freedom"].item(),
    )
    return np.asarray(densities) + np.log(np.linalg.det(whitening))


def _additive(fit: Fit, junctions: Junctions, _: np.ndarray) -> Float[np.ndarray, "draw row"]:
    assert isinstance(fit.field, AdditiveField)
    system = herring_system(junctions, fit.field)
    variances = latent.Variances(
        jnp.ravel(fit.posterior["noise_variance"].to_numpy()),
        jnp.reshape(fit.posterior["latent_covariance"].to_numpy(), (-1, 3, 3)),
    )

    def at_draw(draw: tuple[jax.Array, latent.Variances]) -> jax.Array:
        residuals = system.residuals(system.field(draw[0].reshape(-1, 3)))
        return latent.log_likelihoods(system, residuals, draw[1])

    return np.asarray(jax.lax.map(at_draw, (fit.coefficients, variances)))
