"""Energies, intervals and capillarity vectors at any boundary, from a fit alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.rotations import unit
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.fields.base import Field
from gbe_jax.inference.results import Fit
from gbe_jax.threads import single_threaded_blas

_CHUNK_ENTRIES = 2**26  # of the basis: 512 MiB
_MOST_DRAWS = 1000
_HALF_WIDTH = 1.959964  # of a 95% interval, in standard deviations


@single_threaded_blas()
def predict(
    idata: Any, boundaries: Boundaries | Junctions, *, capillarity: bool = True
) -> xr.Dataset:
    """The energy at each boundary, on the scale where the mean observed energy is 1.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a `posterior.nc` or of its folder.
        boundaries: any boundaries. Junctions stand for their three each, junction by junction.
        capillarity: whether to give ξ too, which takes a few times as long.

    Returns:
        Along `boundary`: the posterior mean `energy`, the ends `lower` and `upper` of its 95%
        interval (NaN if the fit is only a mode), and `capillarity`, ξ in the sample frame.
    """
    fit = Fit.open(idata)
    if isinstance(boundaries, Junctions):
        boundaries = boundaries.boundaries
    if not isinstance(boundaries, Boundaries):
        raise InputError(
            f"predict takes Boundaries or Junctions, not {type(boundaries).__name__}: "
            "make them with gbe_jax.Boundaries.from_arrays or gbe_jax.read_boundaries"
        )
    draws = fit.coefficients
    mean = draws.mean(axis=0)
    deviations = draws[:: -(-len(draws) // _MOST_DRAWS)] - mean
    deviations = (deviations.T / np.sqrt(len(deviations))).astype(np.float32)

    energies, variances = np.empty((2, len(boundaries)))
    gradients = np.zeros((len(boundaries), 3))
    num_chunks = -(-len(boundaries) * len(mean) // _CHUNK_ENTRIES)
    with jax.enable_x64(True):
        for rows in np.array_split(np.arange(len(boundaries)), num_chunks) if num_chunks else []:
            chunk = boundaries[rows]
            values = np.asarray(fit.field.values(chunk.misorientations, chunk.normals_crystal))
            energies[rows] = values @ mean
            variances[rows] = _in_blocks(_variances, values, deviations)
            if capillarity:
                gradients[rows] = _gradients(fit.field, mean, chunk)

    energies = np.maximum(energies, 0)  # the walls hold only at the observed boundaries
    if (detail := fit.fixed.get("unresolved_detail")) is not None:
        variances += np.interp(energies, detail["energy"], detail) ** 2
    half_widths = _HALF_WIDTH * np.sqrt(variances) if len(draws) > 1 else np.nan
    result = xr.Dataset(
        {
            "energy": ("boundary", energies),
            "lower": ("boundary", np.maximum(energies - half_widths, 0)),
            "upper": ("boundary", energies + half_widths),
        }
    )
    if capillarity:
        vectors = energies[:, None] * boundaries.normals_sample + gradients
        result["capillarity"] = (("boundary", "sample_axis"), vectors)
    return result


def energy_function(
    idata: Any, draw: int | None = None
) -> Callable[[Float[ArrayLike, "3 3"], Float[ArrayLike, "3"]], Float[Array, ""]]:
    """The fitted energy as a pure function γ(M, n_a) for `jax.jit`, `jax.vmap` and `jax.grad`.

    M = g_a g_bᵀ is the misorientation, and n_a the normal in the frame of crystal a, of any
    length. The function computes in the caller's precision.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a `posterior.nc` or of its folder.
        draw: one posterior draw, counted chain after chain, instead of the posterior mean.
    """
    fit = Fit.open(idata)
    field, draws = fit.field, fit.coefficients
    if draw is not None and not -len(draws) <= draw < len(draws):
        raise InputError(f"there is no draw {draw}: choose one from 0 to {len(draws) - 1}")
    coefficients = draws.mean(axis=0) if draw is None else draws[draw]

    def energy(misorientation: ArrayLike, normal: ArrayLike) -> Array:
        normal = jnp.asarray(normal, float)
        normal = normal / jnp.linalg.norm(normal)
        return jnp.maximum(field.energy(coefficients, misorientation, normal), 0)

    return energy


@jax.jit
def _variances(values: Array, deviations: Array) -> Array:
    spread = jnp.matmul(values.astype(deviations.dtype), deviations, precision="highest")
    return jnp.sum(spread**2, axis=1)


def _in_blocks(function: Callable[..., Array], rows: np.ndarray, *shared: Any) -> np.ndarray:
    """Apply a row-wise function in blocks of one size, so that it compiles once."""
    size, shared = 1024, jax.device_put(shared)
    blocks = np.split(rows, range(size, len(rows), size))
    blocks[-1] = np.pad(blocks[-1], ((0, size - len(blocks[-1])), (0, 0)))
    return np.concatenate([np.asarray(function(block, *shared)) for block in blocks])[: len(rows)]


def _gradients(field: Field, coefficients: np.ndarray, boundaries: Boundaries) -> np.ndarray:
    """The part of ξ that lies in each boundary's plane, in the sample frame."""
    normals = boundaries.normals_sample
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    total = np.zeros_like(normals)
    for tangents in (first, np.cross(normals, first)):
        _, slopes = field.design(
            boundaries.misorientations, boundaries.normals_crystal, boundaries.to_crystal(tangents)
        )
        total += (np.asarray(slopes) @ coefficients)[:, None] * tangents
    return total
