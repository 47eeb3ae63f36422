"""Estimated energies against true ones, a panel for each method."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

# In the order of drawing: the label, the colour and the size of each kind's points.
_KINDS = {
    "general": ("general", "#0072b2", 1.5),
    "sigma9": ("Σ9", "#56b4e9", 2.5),
    "low_angle": ("low angle", "#009e73", 2.5),
    "sigma3": ("other Σ3", "#e69f00", 2.5),
    "other_twin": ("other Σ3", "#e69f00", 2.5),
    "coherent_twin": ("coherent twin", "#d55e00", 3.5),
}


def plot_against_truth(
    truth: np.ndarray, kinds: np.ndarray, estimates: dict[str, np.ndarray], path: Path
) -> None:
    """At the first boundaries, as many as all have, with a mean of 1 over the general ones."""
    count = min(map(len, [truth, *estimates.values()]))
    kinds = kinds[:count]
    is_general = kinds == "general"
    truth, *scaled = (
        each[:count] / each[:count][is_general].mean() for each in (truth, *estimates.values())
    )
    least, most = np.quantile([truth, *scaled], [0.001, 0.999])
    limits = min(least, 0) - 0.05, most + 0.05

    figure = Figure(figsize=(3.9 * len(estimates), 4.3), layout="constrained")
    panels = figure.subplots(1, len(estimates), sharey=True, squeeze=False)[0]
    for axes, name, estimate in zip(panels, estimates, scaled, strict=True):
        axes.axline((1, 1), slope=1, color="black", linewidth=0.6, zorder=0)
        for kind, (label, colour, size) in _KINDS.items():
            if (rows := kinds == kind).any():
                style = {"color": colour, "markersize": 1.5 * size, "markeredgewidth": 0}
                axes.plot(truth[rows], estimate[rows], ".", alpha=0.6, label=label, **style)
        error = np.sqrt(np.mean((estimate - truth)[is_general] ** 2))
        axes.set_title(f"{name}: error {error:.3f} at general boundaries", fontsize="medium")
        axes.set(xlim=limits, ylim=limits, xlabel="true relative energy", aspect=1)
    panels[0].set_ylabel("estimated relative energy")
    panels[0].legend(loc="upper left", frameon=False, markerscale=2.5, handletextpad=0)
    figure.savefig(path, dpi=130)
