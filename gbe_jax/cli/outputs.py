"""The folders that `gbe-jax fit` and `gbe-jax compare` leave behind."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gbe_jax.evaluation.summary import plain, summarise
from gbe_jax.inference.comparison import Compared
from gbe_jax.inference.fitting import timed
from gbe_jax.inference.results import POSTERIOR_FILE, Fit
from gbe_jax.io.netcdf import write_tree
from gbe_jax.io.writers.exports import place_columns, unit_column
from gbe_jax.io.writers.staging import staged
from gbe_jax.io.writers.tables import write_table
from gbe_jax.posterior.differences import difference_columns
from gbe_jax.posterior.prediction import predict
from gbe_jax.posterior.scale import units


def write_outputs(fit: Fit, timings: dict[str, float], folder: Path) -> dict[str, Any]:
    """Write the files of a fit, all or none, and return its summary."""
    with timed(timings, "predict"):
        energies = predict(fit, fit.junctions[fit.used], capillarity=False)
    summary = summarise(fit) | {"timings": timings}
    with staged(folder) as stage:
        with timed(timings, "write"):
            fit.save(stage / POSTERIOR_FILE)
            write_table(_energy_table(energies, fit), stage / "energies.csv")
        with timed(timings, "report"):
            from gbe_jax.plotting.report import write_fit_report  # Matplotlib loads only on success

            write_fit_report(fit, plain(summary), stage / "report.html", energies)
        timings["total"] = round(sum(timings.values()), 3)
        _write_summary(summary, stage)
    return summary


def write_comparison(compared: Compared, folder: Path) -> None:
    """Likewise."""
    from gbe_jax.plotting.changes import write_comparison_report

    with staged(folder) as stage:
        write_tree(compared.to_tree(), stage / POSTERIOR_FILE)
        write_table(difference_columns(compared.differences), stage / "differences.csv")
        write_comparison_report(compared, stage / "report.html")
        _write_summary(compared.record, stage)


def _write_summary(summary: dict[str, Any], folder: Path) -> None:
    text = json.dumps(plain(summary), indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")


def _energy_table(energies: xr.Dataset, fit: Fit) -> dict[str, np.ndarray]:
    """Three rows a junction. Those that were left out have no numbers."""
    used = fit.used
    junction, boundary = np.indices((len(used), 3)).reshape(2, -1) + 1
    table = {"junction": junction, "boundary": boundary}
    for name in ("energy", "lower", "upper"):
        table[name] = np.full(len(junction), np.nan)
        table[name][used.repeat(3)] = energies[name].to_numpy().ravel()
    return table | place_columns(fit.junctions) | unit_column(units(fit), len(junction))
