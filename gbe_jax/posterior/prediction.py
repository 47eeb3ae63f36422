"""Energies, intervals and capillarity vectors at any boundary, from a fit alone."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.basis.discrepancy import Discrepancy
from gbe_jax.basis.field import Field
from gbe_jax.crystal.rotations import unit
from gbe_jax.errors import ConvergenceWarning, InputError, warn
from gbe_jax.inference.comparison import Compared, open_result
from gbe_jax.inference.results import Fit
from gbe_jax.posterior import stability
from gbe_jax.posterior.basis import Asked, Places, as_names, as_places, combine
from gbe_jax.posterior.differences import predict_differences
from gbe_jax.posterior.draws import sample_energies
from gbe_jax.posterior.means import mean_energies
from gbe_jax.posterior.scale import Scale, units
from gbe_jax.posterior.tidy import HALF_WIDTH, Prediction
from gbe_jax.threads import single_threaded_blas

_MOST_DRAWS, _BOUNDARIES_A_CALL = 1000, 16_384


@single_threaded_blas()
def predict(
    idata: Any,
    boundaries: Asked,
    *,
    capillarity: bool = True,
    stiffness: bool = False,
    c_over_a: float | None = None,
) -> xr.Dataset:
    """The energy at each boundary, on the scale where the mean observed energy is 1.

    A fit from `scale_energies` gives J/m² instead, as does one with known energies. What `compare`
    returned gives `difference`, `lower` and `upper`, along `sample` too.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a `posterior.nc` or of its folder.
        boundaries: names such as 'Σ5 (310)', as in `Boundaries.from_names`, or any boundaries.
            Junctions stand for their three each, junction by junction; one that is probably locked
            in a cusp is taken at the cusp's tip. Those that name no phases lie in the main one.
        capillarity: whether to give ξ too, which takes a few times as long.
        stiffness: whether to give the least γ + γ″ too. Below 0, the boundary would facet.
        c_over_a: the axial ratio that the indices in names need.

    Returns:
        Along `boundary`: the posterior mean `energy`, the ends `lower` and `upper` of its 95%
        interval (NaN if the fit is only a mode), and `capillarity`, ξ in the sample frame.
        Names bring the columns of `Boundaries.describe`. `to_dataframe()` has a row a boundary.

    Examples:
        >>> table = gbe_jax.predict(idata, ["Σ5 (310)", "twist 20 (111)"]).to_dataframe()
        >>> table["character"].tolist()
        ['symmetric tilt', 'twist']
    """
    fit = open_result(idata)
    if fit is not idata:
        warn_if_unconverged(fit)
    if isinstance(fit, Compared):
        return predict_differences(fit, boundaries, c_over_a)
    names = as_names(boundaries)
    places = as_places(fit, names or boundaries, "predict", c_over_a)
    if len(places.means) and (capillarity or stiffness):
        raise InputError(
            "ξ and the stiffness need the boundaries' planes, which a section does not show: "
            "name the boundaries, or pass capillarity=False for the means over planes"
        )
    boundaries, result = places.boundaries, _relative(fit, places, capillarity)
    if scale := Scale.of(fit):
        result = scale.factor * result
        if not fit.is_map:
            result = result.assign(_scaled_interval(fit, places, result["energy"].to_numpy()))
    if stiffness:
        stiffnesses = np.empty(len(boundaries))
        for interface, rows in fit.material.by_interface(places.interfaces):
            at = places.located.take(rows)[:2]
            stiffnesses[rows] = stability.stiffness(mean_energies(fit, interface.number), *at)
        result["stiffness"] = "boundary", stiffnesses
    labels = {"name": names, **boundaries.describe(fit.material, c_over_a)} if names else {}
    coordinates = {key: ("boundary", np.array(list(column))) for key, column in labels.items()}
    return Prediction(result.data_vars, coordinates, {"units": units(fit)})


def warn_if_unconverged(result: Fit | Compared) -> None:
    if (
        (result.convergence and not result.convergence.converged)
        if isinstance(result, Fit)
        else not result.record["converged"]
    ):
        warn(
            "the chains of this fit had not converged, so its energies and intervals may be wrong. "
            "`verdict`, or its report, says how to go on.",
            ConvergenceWarning,
        )


def _scaled_interval(fit: Fit, places: Places, energies: np.ndarray) -> dict[str, Any]:
    """By quantiles, since a ratio to an uncertain reference is skewed."""
    ends = np.empty((2, len(energies)))
    for first in range(0, len(energies), _BOUNDARIES_A_CALL):
        part: Any = places.part(first, first + _BOUNDARIES_A_CALL)
        draws = sample_energies(fit, part, _MOST_DRAWS)
        ends[:, first : first + _BOUNDARIES_A_CALL] = np.quantile(draws, [0.025, 0.975], axis=0)
    lower, upper = np.minimum(ends[0], energies), np.maximum(ends[1], energies)
    return {"lower": ("boundary", lower), "upper": ("boundary", upper)}


def _relative(fit: Fit, places: Places, capillarity: bool) -> xr.Dataset:
    draws = fit.coefficients
    mean = draws.mean(axis=0)
    deviations = draws[:: -(-len(draws) // _MOST_DRAWS)] - mean
    deviations = (deviations.T / np.sqrt(len(deviations))).astype(np.float32)
    boundaries = places.boundaries
    with jax.enable_x64(True):
        moments = partial(_moments, *jax.device_put((mean, deviations, fit.discrepancy)))
        energies, spreads = places.map_basis(moments, fit.field, np.empty((2, len(boundaries))))

    half_widths = HALF_WIDTH * spreads if len(draws) > 1 else np.nan
    result = xr.Dataset(
        {
            "energy": ("boundary", energies),
            "lower": ("boundary", np.maximum(energies - half_widths, 0)),
            "upper": ("boundary", energies + half_widths),
        }
    )
    if capillarity:
        gradients = _gradients(fit.field, mean, places)
        vectors = energies[:, None] * boundaries.normals_sample + gradients
        result["capillarity"] = (("boundary", "sample_axis"), vectors)
    return result


@partial(quick_jit, effort="loops")
@full_precision()
def _moments(mean: Array, deviations: Array, discrepancy: Discrepancy, values: Array) -> Array:
    """The mean and the standard deviation of γ."""
    energies = jnp.maximum(values @ mean, 0)  # the walls hold only at the observed boundaries
    variances = jnp.sum((values.astype(deviations.dtype) @ deviations) ** 2, axis=1)
    variances = variances.astype(mean.dtype) + discrepancy.deviation(values, energies) ** 2
    return jnp.stack([energies, jnp.sqrt(variances)])


def _gradients(field: Field, coefficients: np.ndarray, places: Places) -> np.ndarray:
    """The part of ξ that lies in each boundary's plane, in the sample frame."""
    boundaries, normals = places.boundaries, places.boundaries.normals_sample
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    at = boundaries.misorientations, boundaries.normals_crystal
    along_first, along_second = (
        combine(field, coefficients, *at, boundaries.to_crystal(tangents), places.interfaces)[
            :, None
        ]
        * tangents
        for tangents in (first, np.cross(normals, first))
    )
    return along_first + along_second
