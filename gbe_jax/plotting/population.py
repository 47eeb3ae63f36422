"""The energy against the population: in annealed materials, cheap boundaries are common."""

import numpy as np

from gbe_jax.evaluation.population import Populations
from gbe_jax.plotting.charts import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    boxed_legend,
    canvas,
    panel,
    with_numbers,
)

_NUM_GROUPS = 12


def draw_populations(found: Populations, label: str, figure: Canvas | None = None) -> Canvas:
    """A point for each boundary, and the medians of equal groups, taken in order of population."""
    figure = canvas(figure, 7.2, 3.9)
    axes = panel(figure, (0.095, 0.135, 0.875, 0.82))
    axes.axvline(1, color=GREY, linewidth=0.8, linestyle=":")
    axes.plot(
        found.populations,
        found.energies,
        ".",
        color=BLUE,
        alpha=0.4,
        markersize=5,
        markeredgewidth=0,
        label="a measured boundary",
    )
    groups = np.array_split(np.argsort(found.populations), _NUM_GROUPS)
    medians = [
        [np.median(each[rows]) for rows in groups] for each in (found.populations, found.energies)
    ]
    axes.plot(
        *medians,
        "o",
        color=ORANGE,
        markersize=5,
        markeredgecolor="white",
        label="medians of twelve groups",
    )
    axes.set_xscale("log")
    axes.set_xlim(min(found.populations.min() / 1.3, 0.1), max(found.populations.max() * 1.3, 10))
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:,g}")
    axes.set_xlabel("population, in multiples of random")
    axes.set_ylabel(label)
    boxed_legend(axes, loc="upper right")
    return with_numbers(figure, {"population": found.populations, "energy": found.energies})
