"""The paper's figures, from our fits."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

import gbe_jax
from benchmarks.paper.cases import SURFACE_GRID
from benchmarks.paper.junction_studies import LINE_VARIANCES
from benchmarks.paper.simulations import Recovery
from gbe_jax.inference.results import Fit
from gbe_jax.io.writers.atomic import atomic_path


def save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=80)


def curves(recoveries: list[Recovery]) -> Figure:
    """Cases 1 and 2. The bands are thinner than the curves, so the errors are drawn below."""
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    columns = figure.subplots(2, 2, sharex="col").T
    for number, (recovery, panels) in enumerate(zip(recoveries, columns, strict=True), 1):
        b, truth = recovery.case.points[:, 0], recovery.case.truth[:, 0]
        draws = recovery.draws.reshape(-1, len(b))
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        for axes, origin in zip(panels, (0, truth), strict=True):
            binned = recovery.aggregated[:, 0] - origin
            axes.plot(b, binned, "C0", lw=0.8, drawstyle="steps-mid", label="block aggregation")
            axes.fill_between(
                b, lower - origin, upper - origin, fc="C3", alpha=0.3, label="95% band"
            )
            axes.plot(b, truth - origin, "k", lw=1.2, label="truth")
            axes.plot(b, draws.mean(axis=0) - origin, "C3", lw=1, label="posterior mean")
        panels[0].set(title=f"Case {number}", ylabel="ξ")
        reach = 3 * np.mean(upper - lower)
        panels[1].set(xlabel="b", ylabel="ξ − truth", ylim=(-reach, reach))
    figure.legend(*columns[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def surfaces(recovery: Recovery) -> Figure:
    """Case 3, in stereographic projection."""
    theta, phi = recovery.case.points.T.reshape(2, *SURFACE_GRID)
    x, y = np.tan(theta / 2) * [np.cos(phi), np.sin(phi)]
    fields = {
        "true": recovery.case.truth,
        "posterior mean": recovery.draws.mean(axis=(0, 1)),
        "block aggregation": recovery.aggregated,
    }
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for component, panels in enumerate(figure.subplots(2, 3)):
        truth = recovery.case.truth[:, component]
        for axes, (title, field) in zip(panels, fields.items(), strict=True):
            values = field[:, component].reshape(SURFACE_GRID)
            mesh = axes.pcolormesh(
                x, y, values, vmin=truth.min(), vmax=truth.max(), shading="gouraud"
            )
            axes.set(title=f"c{'₁₂'[component]}, {title}", aspect="equal")
            axes.set_axis_off()
        figure.colorbar(mesh, ax=panels, shrink=0.9)
    return figure


def histograms(changes: np.ndarray) -> Figure:
    """The components of δ under each variance, beside a Gaussian of the same spread."""
    figure = Figure(figsize=(10, 5), layout="constrained")
    columns = figure.subplots(3, len(LINE_VARIANCES), sharex="col").T
    for variance, change, panels in zip(LINE_VARIANCES, changes, columns, strict=True):
        edges = np.linspace(-4, 4, 62) * change.std()
        for axis, (axes, values) in enumerate(zip(panels, change.T, strict=True)):
            axes.hist(values, edges, density=True, histtype="stepfilled")
            axes.plot(edges, norm.pdf(edges, scale=values.std()), "k", lw=1)
            axes.set(yticks=[], ylabel=f"δ{'₁₂₃'[axis]}")
        panels[0].set_title(f"variance {variance}")
    return figure


def twin(fit: Fit) -> Figure:
    """The Σ3 stereogram, and its section through the coherent twin."""
    figure = Figure(figsize=(8.4, 8.2), layout="constrained")
    above, below = figure.subfigures(2, squeeze=False, height_ratios=[4.7, 3.5])[:, 0]
    gbe_jax.plot_stereogram(fit, "sigma3", figure=above)
    gbe_jax.plot_section(fit, "sigma3", figure=below)
    return figure
