"""`gbe_jax.fit_planes`: from a misorientation fit of sections to one that knows the planes too."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from gbe_jax._compilation import quick_jit
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.errors import InputError, whole_number
from gbe_jax.fields.misorientation import MisorientationField
from gbe_jax.fields.symmetric import SymmetricField, Table
from gbe_jax.fields.traced import TracedField
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.inference.results import Fit
from gbe_jax.inference.traces.estimation import estimate, learn_noise
from gbe_jax.inference.traces.likelihood import NUM_LINES, Traces
from gbe_jax.io.netcdf import InferenceData
from gbe_jax.threads import single_threaded_blas

_FEWEST, _MOST = 200, 12_000  # junctions; each takes 0.2 MB
_NUM_BUMPS, _NUM_FOLDS = 100, 3
_STANDARD_ERRORS = 3.0


def fit_planes(idata: Any, *, seed: int = 0) -> InferenceData:
    """Add the dependence on the boundary plane to a fit of EBSD maps, from their traces.

    It takes a few thousand junctions, and a map whose frame is right. If the plane does not
    clearly help to predict held-out traces, this raises `InputError`.

    Args:
        idata: a fit of the misorientation model, or its path.
        seed: equal seeds give equal draws.

    Returns:
        A fit with relative energies, for `predict`, `sample_energies`, `energy_function` and the
        figures of planes. Twins keep the energies that they had. `fixed` holds the gain in the
        held-out log likelihood.

    Examples:
        >>> try:
        ...     sigma11 = gbe_jax.plot_stereogram(gbe_jax.fit_planes(ebsd_fit), "sigma11")
        ... except gbe_jax.InputError as error:  # this map has no twins to show its frame
        ...     print(error)
        the planes need at least 200 junctions with traces...
    """
    return add_planes(Fit.open(idata), seed).to_inference_data()


@single_threaded_blas()
def add_planes(base: Fit, seed: int = 0) -> Fit:
    """The work of `fit_planes`, without ArviZ."""
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    rows = rng.permutation(_usable(base))[:_MOST]
    seen, weights = base.dihedrals[rows], base.fixed["weight"].to_numpy()[rows]
    assert isinstance(base.field, MisorientationField)
    with jax.enable_x64(True):
        values = base.field.values(seen.boundaries.misorientations, seen.boundaries.normals_crystal)
        energies = (values @ base.coefficients.mean(axis=0)).reshape(-1, 3)
        traces = Traces.of(seen, energies, base.pulls[rows], rng)
        noise = learn_noise(traces, weights)
        traces = traces.thinned(noise, rng.random((len(rows), 1)))
        field, (entries, places) = _tabulate(seen, traces)
        table, centre, is_isotropic = _centred(entries, places.reshape(len(rows), -1))
        del entries

        # Functions of the misorientation alone also gain on the base, so they are the baseline.
        prior, everything = Prior.of(field), np.ones(len(centre), bool)
        folds, gains = np.arange(len(rows)) % _NUM_FOLDS, np.empty(len(rows))
        for is_held_out in folds == np.arange(_NUM_FOLDS)[:, None]:
            with_planes, without = (
                estimate(traces, table, weights * ~is_held_out, prior, noise, used).log_likelihoods
                for used in (everything, np.asarray(is_isotropic))
            )
            gains[is_held_out] = np.subtract(with_planes, without)[is_held_out]
        gain, error = weights @ gains, gains.std() * weights.sum() ** 0.5
        if not gain > _STANDARD_ERRORS * error:
            raise InputError(
                f"the traces show no clear dependence on the plane: it changes the held-out log "
                f"likelihood of {len(rows):,} junctions by {gain:+.0f} ± {error:.0f}. Keep to the "
                "misorientation fit, map more grains, or check the map's --frame."
            )
        found = estimate(traces, table, weights, prior, noise, everything)
        posterior = jax.device_get(found.posterior)

    fixed = base.fixed[["unresolved_detail"]].assign(held_out_gain=gain, held_out_gain_error=error)
    return replace(
        base,
        field=TracedField(base.field, field),
        posterior=_draws(base, posterior, np.asarray(centre, float), rng),
        sample_stats=xr.Dataset(),
        fixed=fixed,
        settings=base.settings | {"model": TracedField.name},
        maps=xr.Dataset(),
    )


def _usable(base: Fit) -> Int[np.ndarray, "junction"]:
    """The fitted junctions that have orientations, traces in the x–y plane, and no twin."""
    seen = base.dihedrals
    if base.settings.get("columnar"):
        raise InputError("a columnar film shows only upright boundaries, and so not all planes")
    is_known = np.isfinite(seen.orientations).all(axis=(1, 2, 3))
    is_flat = (np.abs(seen.traces[..., 2]) < 1e-3).all(axis=1)
    is_twinned = base.fixed["twin_kind"].to_numpy().any(axis=1)
    rows = np.flatnonzero(seen.sectioned & is_known & is_flat & ~is_twinned)
    if len(rows) < _FEWEST:
        raise InputError(
            f"the planes need at least {_FEWEST} junctions with traces and no twin, and this fit "
            f"has {len(rows)}. A table of angles has no traces, nor has a map whose frame is "
            "unknown: fit that again with --frame. Otherwise, map more grains."
        )
    return rows


def _tabulate(seen: Dihedrals, traces: Traces) -> tuple[SymmetricField, Table]:
    """A basis, and its `Table` at each boundary of each line."""
    first = np.roll(seen.orientations, -1, axis=1)[:, None]
    tangents, normals = (
        np.matvec(first, np.asarray(each)).reshape(-1, 3)
        for each in (traces.tangents, traces.normals)
    )
    between = np.repeat(seen.misorientations[:, None], NUM_LINES, axis=1).reshape(-1, 3, 3)
    some = Boundaries.from_crystal(between[::NUM_LINES], normals[::NUM_LINES])
    field = SymmetricField.from_boundaries(some, seen.symmetry, size=_NUM_BUMPS)
    # As the tangent turns toward the normal, the normal turns away from the tangent.
    return field, field.tabulate(between, normals, -tangents, order=2, dtype=np.float32)


@quick_jit
def _centred(entries: Array, rows: Int[Array, "junction boundary"]) -> tuple[Array, Array, Array]:
    """The contrasts less their mean, that mean, and which of them ignore the plane."""
    table = entries[rows, :, 1:]
    centre = table[:, :, 0].mean(axis=(0, 1))
    table -= jnp.pad(centre[None], ((0, 2), (0, 0)))[None, None]
    is_isotropic = jnp.all(table[:, :, 1] == 0, axis=(0, 1))
    return table.reshape(len(rows), -1, len(centre)), centre, is_isotropic


def _draws(
    base: Fit, posterior: Gaussian, centre: Float[np.ndarray, "contrast"], rng: np.random.Generator
) -> xr.Dataset:
    """Each draw of the base, with a draw of what is added. That has a mean of zero over the map."""
    beta = base.posterior["beta"].transpose("chain", "draw", ...)
    white = rng.normal(size=(*beta.shape[:2], posterior.factor.shape[1])) * (not base.is_map)
    added = np.asarray(posterior.mean + white @ posterior.factor.T)
    joined = np.concatenate([beta, -added @ centre[:, None], added], axis=2)
    coordinates = {"chain": beta["chain"], "draw": beta["draw"]}
    return xr.Dataset({"beta": (("chain", "draw", "coefficient"), joined)}, coordinates)
