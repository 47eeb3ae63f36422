"""`gbe_jax.fit_planes`: fit sections again, with an energy that depends on the plane."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gbe_jax.errors import InputError
from gbe_jax.inference.assembly import Choices, assemble
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.held_out import held_out, log_prob
from gbe_jax.inference.prior import Prior
from gbe_jax.inference.results import Fit
from gbe_jax.inference.settings import Settings
from gbe_jax.io.netcdf import InferenceData

_FEWEST, _NUM_FOLDS = 200, 3
_STANDARD_ERRORS = 3.0


def fit_planes(idata: Any, *, seed: int = 0) -> InferenceData:
    """Add the dependence on the boundary plane to a fit of EBSD maps, from their traces.

    It takes a few thousand junctions, and a map whose frame is right. If the plane does not
    clearly help to predict held-out traces, this raises `InputError`.

    Args:
        idata: a fit of the misorientation model, or its path.
        seed: equal seeds give equal draws.

    Returns:
        A fit with relative energies, and as many draws as the first. A twin has one energy for all
        planes but the coherent one. `fixed` holds the gain in the held-out log likelihood.

    Examples:
        >>> try:
        ...     sigma11 = gbe_jax.plot_stereogram(gbe_jax.fit_planes(ebsd_fit), "sigma11")
        ... except gbe_jax.InputError as error:  # this map has no twins to show its frame
        ...     print(error)
        the planes need at least 200 junctions with traces...
    """
    return add_planes(Fit.open(idata), seed).to_inference_data()


def add_planes(base: Fit, seed: int = 0) -> Fit:
    """The work of `fit_planes`, without ArviZ."""
    if base.field.has_planes:
        raise InputError("this fit has its planes already: the step needs a misorientation fit")
    if base.settings.get("columnar"):
        raise InputError("a columnar film shows only upright boundaries, and so not all planes")
    lengths = {name: base.settings[name] for name in ("chains", "warmup", "draws", "map")}
    settings = Settings("symmetric", seed=seed, **lengths)
    with jax.enable_x64(True):
        gain, error, count = _gain(base)
    if not gain > _STANDARD_ERRORS * error:
        raise InputError(
            f"the traces show no clear dependence on the plane: it changes the held-out log "
            f"likelihood of {count:,} junctions by {gain:+.0f} ± {error:.0f}. Keep to the "
            "misorientation fit, map more grains, or check the map's --frame."
        )
    fit = run_fit(base.junctions, settings, base.maps).fit
    fixed = fit.fixed.assign(held_out_gain=gain, held_out_gain_error=error)
    return replace(
        fit,
        fixed=fixed,
        settings=fit.settings | {"model": "traces"},
        record=base.record | fit.record,
    )


def _gain(base: Fit) -> tuple[float, float, int]:
    """In the held-out log likelihood of the traces, with its standard error and their number."""
    model = assemble(base.dihedrals, Choices(has_planes=True))
    count = sum(len(batch.rows) for batch in model.batches() if batch.group == "traces")
    if count < _FEWEST:
        raise InputError(
            f"the planes need at least {_FEWEST} junctions with traces and no twin, and this fit "
            f"has {count}. A table of angles has no traces, nor has a map whose frame is "
            "unknown: fit that again with --frame. Otherwise, map more grains."
        )
    folds = np.random.default_rng(0).permutation(len(base.dihedrals))[base.dihedrals.triplets()]
    # The rival is the same model, with the functions of the plane held at zero.
    prior, is_flat = Prior.of(model.field), ~model.field.varies_with_plane[1:]
    levels = np.where(is_flat, prior.levels, len(prior.medians))
    flat = prior._replace(levels=levels, variances=np.where(is_flat, prior.variances, 1e-14))  # type: ignore[arg-type]
    with_planes, without = held_out(model, folds % _NUM_FOLDS, log_prob, [prior, flat])
    traced = model.sources[-1]
    gains, weights = (with_planes - without)[traced.places], traced.weights
    return weights @ gains, gains.std() * weights.sum() ** 0.5, count
