"""Known energies against what the junctions foretell of them."""

from typing import Any

import pandas as pd

from gbe_jax.plotting.charts import BLUE, GREY, Canvas, canvas, panel, with_numbers
from gbe_jax.posterior.tidy import HALF_WIDTH


def draw_known(rows: list[dict[str, Any]]) -> Canvas:
    """From the entry `known` of a summary."""
    table, figure = pd.DataFrame(rows).astype({"error": float}), canvas(None, 4.8, 4.4)
    axes = panel(figure, (0.14, 0.13, 0.82, 0.83))
    top = 1.05 * max(
        table["energy"].max(), (table["expected"] + HALF_WIDTH * table["spread"]).max()
    )
    axes.plot([0, top], [0, top], color=GREY, linewidth=0.8)
    style: Any = {"fmt": "o", "color": BLUE, "markersize": 4, "elinewidth": 0.8, "alpha": 0.8}
    axes.errorbar(table["energy"], table["expected"], HALF_WIDTH * table["spread"], **style)
    axes.set(xlim=(0, top), ylim=(0, top), xlabel="known energy (J/m²)")
    axes.set_ylabel("foretold without it (J/m²)")
    return with_numbers(figure, dict(table))
