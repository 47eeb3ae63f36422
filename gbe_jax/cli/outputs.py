"""The folder that `gbe-jax fit` leaves behind."""

import json
import math
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gbe_jax._version import __version__
from gbe_jax.evaluation.angle_findings import summarise_angles
from gbe_jax.evaluation.map_findings import summarise_volumes
from gbe_jax.evaluation.misfit import predictive_checks
from gbe_jax.inference.fitting import Outcome, timed
from gbe_jax.inference.results import FORMAT_VERSION, POSTERIOR_FILE, Fit
from gbe_jax.io.exports import place_columns, unit_column
from gbe_jax.io.staging import staged
from gbe_jax.io.tables import write_table
from gbe_jax.mcmc.convergence import Convergence
from gbe_jax.posterior.cusps import describe_cusps, describe_twin
from gbe_jax.posterior.prediction import predict
from gbe_jax.posterior.scale import Scale, units

_SCALE_KEYS = ("name", "energy", "error", "factor")


def write_outputs(
    outcome: Outcome, folder: Path, context: dict[str, Any], scaled: Fit | None = None
) -> dict[str, Any]:
    """Write the files of a fit, all or none, and return its summary.

    `context` holds what the fit cannot know, such as its input's name, and joins the summary.
    A `scaled` copy of the fit gives the files their energies; the summary's stay relative.
    """
    fit, timings = scaled or outcome.fit, context.get("timings", {}) | outcome.timings
    with timed(timings, "predict"):
        energies = predict(fit, fit.junctions[fit.used], capillarity=False)
    summary = context | summarise(outcome.fit, outcome.convergence) | {"timings": timings}
    scale = Scale.of(fit)
    summary["reference"] = scale and {key: getattr(scale, key) for key in _SCALE_KEYS}
    with staged(folder) as stage:
        with timed(timings, "write"):
            fit.save(stage / POSTERIOR_FILE)
            write_table(_energy_table(energies, fit), stage / "energies.csv")
        with timed(timings, "report"):
            from gbe_jax.plotting.report import write_report  # Matplotlib loads only on success

            write_report(fit, _plain(summary), stage / "report.html", energies)
        timings["total"] = round(sum(timings.values()), 3)
        text = json.dumps(_plain(summary), indent=2, allow_nan=False)
        (stage / "summary.json").write_text(text + "\n", encoding="utf-8")
    return summary


def summarise(fit: Fit, convergence: Convergence | None) -> dict[str, Any]:
    """What `summary.json` says about a fit. Junctions are counted from 1, as in their file."""
    faults = fit.junctions[~fit.used].faults() if not fit.used.all() else {}
    left_out = [
        {"junction": number, "reason": "; ".join(why for why in faults if faults[why][place])}
        for place, number in enumerate(np.flatnonzero(~fit.used) + 1)
    ]
    is_outlier = fit.fixed.get("outlier")
    return _plain(
        {
            "format_version": FORMAT_VERSION,
            "settings": fit.settings,
            "versions": {"gbe-jax": __version__, "python": platform.python_version()}
            | {name: version(name) for name in ("jax", "numpy", "blackjax", "arviz")},
            "junctions_total": len(fit.junctions),
            "junctions_used": fit.used.sum(),
            "junctions_left_out": left_out,
            "coefficients": fit.field.num_coefficients,
            **{
                name: getattr(convergence, name, None)
                for name in ("converged", "max_rhat", "min_ess_bulk", "rejected_share", "advice")
            },
            "noise_degrees": (
                float(fit.posterior["noise_degrees"].mean())
                if "noise_degrees" in fit.posterior
                else None
            ),
            "beats_constant": fit.held_out and fit.held_out.is_better(),
            "settled": fit.is_settled,
            "predictive_checks": predictive_checks(fit),
            "cusps": describe_cusps(fit),
            "twin_ratio": describe_twin(fit),
            "volumes": summarise_volumes(fit.maps),
            "outliers": [] if is_outlier is None else is_outlier.junction.values[is_outlier > 0],
        }
        | ({"angles": summarise_angles(fit)} if fit.model == "misorientation" else {})
    )


def _energy_table(energies: xr.Dataset, fit: Fit) -> dict[str, np.ndarray]:
    """Three rows a junction. Those that were left out have no numbers."""
    used = fit.used
    junction, boundary = np.indices((len(used), 3)).reshape(2, -1) + 1
    table = {"junction": junction, "boundary": boundary}
    for name in ("energy", "lower", "upper"):
        table[name] = np.full(len(junction), np.nan)
        table[name][used.repeat(3)] = energies[name].to_numpy().ravel()
    return table | place_columns(fit.junctions) | unit_column(units(fit), len(junction))


def _plain(value: Any) -> Any:
    """The same in JSON's own types, which have no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
