"""How far the junctions stay from equilibrium under the fitted energy."""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gbe_jax.inference.results import Fit
from gbe_jax.plotting.charts import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    canvas,
    energy_label,
    panel,
    with_numbers,
)
from gbe_jax.plotting.misorientations import plot_agreement
from gbe_jax.posterior.prediction import predict

_MOST_POINTS = 3000
_MOST_BINS, _FEWEST_A_BIN = 15, 30
_RESIDUAL = "residual (°)"


def plot_residuals(idata: Any, *, figure: Canvas | None = None) -> Canvas:
    """The junctions' residuals: their distribution, and any trend with energy or along the file.

    A residual is the imbalance of a junction's forces, as the turn of its normals that would
    explain it. A fit without normals shows its angles against their predictions instead.
    `idata` and `figure` are as in `plot_stereogram`.

    Examples:
        >>> gbe_jax.plot_residuals(idata).savefig("residuals.png")
    """
    fit = Fit.open(idata)
    if (triples := fit.of_triples) is None:
        return plot_agreement(fit, figure)
    return ResidualChart.of(triples).draw(figure)


class ResidualChart(NamedTuple):
    """For each used junction, its number in the file and how it fared."""

    numbers: Int[np.ndarray, "junction"]
    degrees: Float[np.ndarray, "junction"]
    lowest_energies: Float[np.ndarray, "junction"]
    is_outlier: Bool[np.ndarray, "junction"]
    label: str = "energy"

    @classmethod
    def of(cls, fit: Fit, energies: xr.Dataset | None = None) -> Self:
        """`energies` at the used junctions spare a prediction if the fit has kept its residuals."""
        junctions, is_kept = fit.triples, "residual_degrees" in fit.fixed
        if energies is None or not is_kept:
            energies = predict(fit, junctions, capillarity=not is_kept)
        triples = energies["energy"].to_numpy().reshape(-1, 3)
        if is_kept:
            degrees = fit.fixed["residual_degrees"].to_numpy()
        else:
            forces = energies["capillarity"].to_numpy().reshape(-1, 3, 3).sum(axis=1)
            sizes = np.linalg.norm(np.cross(forces, junctions.lines_sample), axis=1)
            # Turning normal k by δ adds a force δ·γₖ, which the two equations share.
            degrees = np.degrees(sizes / np.sqrt(np.square(triples).sum(axis=1) / 2 + 1e-12))
        is_outlier = np.broadcast_to(fit.fixed.get("outlier", 0), len(degrees)) > 0
        return cls(
            np.flatnonzero(fit.used) + 1,
            degrees,
            triples.min(axis=1),
            is_outlier,
            energy_label(energies),
        )

    def draw(self, figure: Canvas | None = None) -> Canvas:
        figure = canvas(figure, 9.6, 3.3)
        top = max(1.25 * np.quantile(self.degrees, 0.99), 1e-3)
        self._distribution(panel(figure, (0.07, 0.15, 0.26, 0.74)), top)
        by_energy, by_place = (panel(figure, (left, 0.15, 0.275, 0.74)) for left in (0.405, 0.705))
        self._trend(by_energy, self.lowest_energies, top)
        self._trend(by_place, self.numbers, top)
        by_energy.set(xlabel=f"its lowest {self.label}", ylabel=_RESIDUAL)
        by_place.set(xlabel="junction's place in the file")
        by_place.tick_params(labelleft=False)
        by_place.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        _legend_above(by_energy)
        columns = ("junction", "residual_degrees", "lowest_energy", "outlier")
        return with_numbers(
            figure, dict(zip(columns, (*self[:3], 1 * self.is_outlier), strict=True))
        )

    def _distribution(self, axes: Axes, top: float) -> None:
        edges = np.linspace(0, top, int(np.clip(np.sqrt(len(self.degrees)), 8, 40)) + 1)
        counts = np.histogram(np.minimum(self.degrees, top), edges)[0]
        axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.35, linewidth=0)
        # Gaussian noise gives Rayleigh's distribution, whose median m has P(r > x) = 2^(−x²/m²).
        median, x = max(np.median(self.degrees), 1e-9), np.linspace(0, top, 200)
        density = 2 * np.log(2) * x / median**2 * 2 ** -((x / median) ** 2)
        expected = len(self.degrees) * edges[1] * density
        axes.plot(x, expected, color="black", linewidth=1.1, label="Gaussian noise, same median")
        axes.set(xlim=(0, top), ylim=(0, 1.2 * counts.max()), xlabel=_RESIDUAL, ylabel="junctions")
        _legend_above(axes)

    def _trend(self, axes: Axes, x: np.ndarray, top: float) -> None:
        shown = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
        heights = np.minimum(self.degrees, 0.99 * top)
        for rows, colour, label in [
            (shown[~self.is_outlier[shown]], GREY, "junction"),
            (shown[self.is_outlier[shown]], ORANGE, "outlier"),
        ]:
            if len(rows):
                style: dict[str, Any] = {"ms": 2, "mew": 0, "alpha": 0.6, "color": colour}
                axes.plot(x[rows], heights[rows], "o", label=label, **style)
        bins = np.array_split(np.argsort(x), np.clip(len(x) // _FEWEST_A_BIN, 1, _MOST_BINS))
        centres = [np.median(x[rows]) for rows in bins]
        levels = np.array([np.quantile(self.degrees[rows], [0.5, 0.9]) for rows in bins])
        axes.plot(centres, levels[:, 0], color=BLUE, linewidth=1.6, label="median")
        axes.plot(centres, levels[:, 1], "--", color=BLUE, linewidth=1.1, label="90th percentile")
        axes.set_ylim(0, top)


def _legend_above(axes: Axes) -> None:
    axes.legend(
        loc=(0, 1.02), ncols=4, fontsize=8.5, frameon=False, markerscale=2.5, handletextpad=0.5
    )
