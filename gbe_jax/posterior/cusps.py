"""The cusps that a fit found, as `summary.json` and the report list them."""

from typing import Any

import numpy as np
import xarray as xr

from gbe_jax.cusps.saving import load_cusps, load_traps
from gbe_jax.inference.results import Fit


def describe_cusps(fit: Fit) -> list[dict[str, Any]]:
    """Each with its energy, relative to the mean, and its number of boundaries.

    `locking` is false where boundaries are only common, as at a twin's misorientation. Where it is
    true, the number is the sum of the boundaries' chances to be locked.
    """
    locking = {trap.cusp.name for trap in load_traps(fit.fixed)}
    return [
        {
            "name": cusp.name,
            "kind": cusp.kind,
            "locking": cusp.name in locking,
            "boundaries": int(fit.fixed["cusp_boundaries"].sel(cusp=cusp.name)),
            **interval(fit.posterior["named_energy"].sel(name=cusp.name)),
        }
        for cusp in load_cusps(fit.fixed)
        if cusp.name in fit.posterior["name"]
    ]


def describe_twin(fit: Fit) -> dict[str, Any] | None:
    """The commonest twin's energy over a general boundary's, if the junctions show a twin."""
    twins = [cusp for cusp in describe_cusps(fit) if cusp["kind"] == "twin"]
    if not twins or "twin_ratio" not in fit.posterior:
        return None
    name = min(twins, key=lambda twin: not twin["locking"])["name"]
    return {"name": name, **interval(fit.posterior["twin_ratio"], "ratio")}


def interval(draws: xr.DataArray, label: str = "energy") -> dict[str, float | None]:
    """The mean, and the ends of the 95% interval unless the fit is only a mode."""
    lower, upper = np.quantile(draws, [0.025, 0.975]).tolist() if draws.size > 1 else (None, None)
    return {label: float(draws.mean()), "lower": lower, "upper": upper}
