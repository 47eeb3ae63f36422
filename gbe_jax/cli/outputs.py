"""The folder that `gbe-jax fit` leaves behind."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gbe_jax.evaluation.summary import plain, summarise
from gbe_jax.inference.fitting import Outcome, timed
from gbe_jax.inference.results import POSTERIOR_FILE, Fit
from gbe_jax.io.exports import place_columns, unit_column
from gbe_jax.io.staging import staged
from gbe_jax.io.tables import write_table
from gbe_jax.posterior.prediction import predict
from gbe_jax.posterior.scale import Scale, units

_SCALE_KEYS = ("name", "energy", "error", "factor")


def write_outputs(outcome: Outcome, folder: Path, scaled: Fit | None = None) -> dict[str, Any]:
    """Write the files of a fit, all or none, and return its summary.

    A `scaled` copy of the fit gives the files their energies; the summary's stay relative.
    """
    fit, timings = scaled or outcome.fit, dict(outcome.timings)
    with timed(timings, "predict"):
        energies = predict(fit, fit.junctions[fit.used], capillarity=False)
    summary = outcome.context | summarise(outcome.fit, outcome.convergence) | {"timings": timings}
    scale = Scale.of(fit)
    summary["reference"] = scale and {key: getattr(scale, key) for key in _SCALE_KEYS}
    with staged(folder) as stage:
        with timed(timings, "write"):
            fit.save(stage / POSTERIOR_FILE)
            write_table(_energy_table(energies, fit), stage / "energies.csv")
        with timed(timings, "report"):
            from gbe_jax.plotting.report import write_report  # Matplotlib loads only on success

            write_report(fit, plain(summary), stage / "report.html", energies)
        timings["total"] = round(sum(timings.values()), 3)
        text = json.dumps(plain(summary), indent=2, allow_nan=False)
        (stage / "summary.json").write_text(text + "\n", encoding="utf-8")
    return summary


def _energy_table(energies: xr.Dataset, fit: Fit) -> dict[str, np.ndarray]:
    """Three rows a junction. Those that were left out have no numbers."""
    used = fit.used
    junction, boundary = np.indices((len(used), 3)).reshape(2, -1) + 1
    table = {"junction": junction, "boundary": boundary}
    for name in ("energy", "lower", "upper"):
        table[name] = np.full(len(junction), np.nan)
        table[name][used.repeat(3)] = energies[name].to_numpy().ravel()
    return table | place_columns(fit.junctions) | unit_column(units(fit), len(junction))
