"""Each triple line's log likelihood at each draw, for `az.loo`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.additive import AdditiveField
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.herring import Herring, herring_log_likelihood
from gbe_jax.inference.additive import latent
from gbe_jax.inference.additive.model import herring_system
from gbe_jax.inference.results import Fit
from gbe_jax.inference.symmetric.likelihood import Likelihood
from gbe_jax.inference.symmetric.saving import load_estimate, load_traps
from gbe_jax.io.netcdf import InferenceData, to_inference_data
from gbe_jax.posterior import angle_likelihood

_CHUNK = 2048  # junctions
_DRAWS = 64  # in one product

# (fit, some used junctions, their places, their weights) → their terms, as (draw, junction)
Terms = Callable[..., np.ndarray]


def log_likelihood(idata: Any) -> InferenceData:
    """A copy of a fit with the `log_likelihood` group that `az.loo` and `az.compare` need.

    Its variable `herring` is each triple line's term in the likelihood that was sampled, so
    `az.loo` leaves out a whole line at a time. A line is labelled by its first `junction`. It takes
    8 bytes for each line and draw; `idata.sel(draw=slice(None, None, 4))` thins a large fit first.
    In a misorientation fit it is `angles`, and leaves out the lines at which two twins meet.

    Examples:
        >>> terms = gbe_jax.log_likelihood(idata.sel(draw=slice(9))).log_likelihood
        >>> terms.sizes["junction"]
        300
    """
    fit = Fit.open(idata)
    junctions = fit.junctions[fit.used]
    lines = junctions.triplets()
    weights = 1 / np.bincount(lines)[lines]
    symmetric = _format_1 if fit.format_version == 1 else _symmetric
    pointwise: Terms = _additive if isinstance(fit.field, AdditiveField) else symmetric
    densities = np.zeros((lines.max() + 1, len(fit.coefficients)))
    with jax.enable_x64(True):
        for rows in np.array_split(np.arange(len(junctions)), -(-len(junctions) // _CHUNK)):
            if isinstance(junctions, Dihedrals):
                terms = angle_likelihood.pointwise(fit, rows)
            else:
                terms = pointwise(fit, junctions[rows], rows, weights[rows])
            np.add.at(densities, lines[rows], terms.T)
    coords = {name: fit.posterior[name].to_numpy() for name in ("chain", "draw")}
    coords["junction"] = np.flatnonzero(fit.used)[np.unique(lines, return_index=True)[1]] + 1
    name = "angles" if isinstance(junctions, Dihedrals) else "herring"
    is_informative = densities.any(axis=1)
    densities, coords["junction"] = densities[is_informative], coords["junction"][is_informative]
    shape = [len(labels) for labels in coords.values()]
    tree = fit.to_tree()
    tree["log_likelihood"] = xr.Dataset({name: (list(coords), densities.T.reshape(shape))}, coords)
    return to_inference_data(tree)


def _symmetric(
    fit: Fit, junctions: Junctions, _: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "draw row"]:
    estimate = load_estimate(fit.fixed)
    assert isinstance(fit.field, SymmetricField) and estimate is not None
    likelihood = Likelihood.of(fit.field, load_traps(fit.fixed), estimate, junctions, weights)
    parameters = fit.posterior["noise_parameter"].to_numpy().reshape(len(fit.coefficients), -1)
    return np.asarray(
        _at_draws(likelihood, fit.coefficients, parameters, not fit.fixed["is_pinned"])
    )


@partial(jax.jit, static_argnames="sum_locks")
def _at_draws(likelihood: Likelihood, beta: Array, parameters: Array, sum_locks: bool) -> Array:
    def at_draw(draw: tuple[Array, Array]) -> Array:
        return likelihood(*draw, sum_locks=sum_locks)

    return jax.lax.map(at_draw, (beta, parameters), batch_size=_DRAWS)


def _format_1(
    fit: Fit, junctions: Junctions, rows: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "draw row"]:
    """Those fits kept each junction's whitening, in place of a model of the noise."""
    whitening = fit.fixed["whitening"].to_numpy()[rows]
    design = whitening @ np.asarray(Herring.from_junctions(junctions).design(fit.field))
    scales = (fit.posterior["noise_degrees"] / fit.fixed["noise_degrees"]).to_numpy()
    densities = herring_log_likelihood(
        np.tensordot(fit.coefficients, design, (1, 2)),
        scales.reshape(-1, 1),
        fit.fixed["degrees_of_freedom"].item(),
    )
    return weights * (np.asarray(densities) + np.log(np.linalg.det(whitening)))


def _additive(fit: Fit, junctions: Junctions, *_: np.ndarray) -> Float[np.ndarray, "draw row"]:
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
