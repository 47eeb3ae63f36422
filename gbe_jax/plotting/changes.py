"""The figures and the report of a comparison."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gbe_jax.crystal.csl import Misorientation
from gbe_jax.crystal.familiar import general_boundaries
from gbe_jax.crystal.phases import Located
from gbe_jax.errors import InputError
from gbe_jax.evaluation.changes import judge_comparison, single_changes
from gbe_jax.evaluation.methods import describe_comparison, references
from gbe_jax.evaluation.verdict import other_warnings
from gbe_jax.inference.comparison import Compared, open_result
from gbe_jax.observations.source import GENERAL, LOW_ANGLE
from gbe_jax.plotting.charts import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    boxed_legend,
    canvas,
    literal,
    panel,
    with_numbers,
)
from gbe_jax.plotting.page import embed, plain_style, write_page
from gbe_jax.plotting.stereograms import Stereogram
from gbe_jax.posterior.differences import UNITS, changes
from gbe_jax.threads import single_threaded_blas

_CHANGE = "change, over the general energy"
_NUM_NORMALS, _NUM_MISORIENTATIONS = 1000, 24
_BIN_DEGREES, _FEWEST_A_BIN = 4, 8


def plot_differences(idata: Any, *, figure: Canvas | None = None) -> Canvas:
    """Each kind of boundary's change in a comparison, with its 95% interval.

    A filled mark is a change that stands when looking at many boundaries is allowed for.

    Args:
        idata: what `gbe_jax.compare` returned, or the path of what `gbe-jax compare` wrote.
        figure: a Matplotlib figure or subfigure to draw on.

    Examples:
        >>> result = gbe_jax.compare([junctions[::2], junctions[1::2]], progress=False)
        >>> gbe_jax.plot_differences(result).savefig("differences.pdf")
    """
    if not isinstance(compared := open_result(idata), Compared):
        raise InputError("this is one fit, and differences need a comparison: run `compare`")
    if (table := pd.DataFrame(compared.record["changes"])).empty:
        raise InputError("the samples have only general boundaries: see the comparison's report")
    kinds, (first, *later) = [*dict.fromkeys(table["name"])], map(literal, compared.names)
    height = 1.1 + 0.3 * len(kinds) * len(later) ** 0.7
    figure = canvas(figure, 7.2, height)
    left = min(0.04 + 0.0098 * max(map(len, kinds)), 0.55)
    axes = panel(figure, (left, 0.55 / height, 0.97 - left, 1 - 0.95 / height))
    axes.axvline(0, color=GREY, linewidth=0.8)
    for place, (_, own) in enumerate(table.groupby("sample", sort=False)):
        colour = [BLUE, ORANGE][place] if place < 2 else f"C{place}"
        rows = np.arange(len(own)) + 0.6 * ((place + 0.5) / len(later) - 0.5)
        axes.hlines(rows, own["lower"], own["upper"], colour, label=f" {later[place]}")
        faces = np.where(own["changed"], colour, "white")
        axes.scatter(own["difference"], rows, 30, faces, edgecolors=colour, zorder=3)
    axes.set_yticks(range(len(kinds)), [*map(literal, kinds)])
    axes.set(ylim=(len(kinds) - 0.5, -0.5), xlabel=_CHANGE)
    axes.set_title(f"{'each' if later[1:] else later[0]} less {first}", fontsize=11)
    if later[1:]:
        boxed_legend(axes)
    return with_numbers(figure, dict(table.assign(changed=1 * table["changed"], unit=UNITS)))


@single_threaded_blas()
def write_comparison_report(compared: Compared, path: str | os.PathLike[str]) -> None:
    summary, field = compared.record, compared.field
    with plain_style():
        kinds = embed(plot_differences(compared)) if summary["changes"] else None
        general = [*map(embed, _draw_general(compared))]
        planes = (
            [*map(embed, _draw_planes(compared))] if field.has_planes and 0 in field.blocks else []
        )
    write_page(
        "comparison.html.jinja",
        path,
        summary=summary,
        verdict=judge_comparison(summary),
        methods=describe_comparison(summary),
        references=references(summary),
        warnings=other_warnings(summary),
        kinds=kinds,
        general=general,
        planes=planes,
    )


def _draw_general(compared: Compared) -> list[Canvas]:
    """For each later sample: the change against the first's energy, and against the angle."""
    singles, field, figures = single_changes(compared), compared.field, []
    parts = [compared.kinds[name] for name in (GENERAL, LOW_ANGLE) if name in compared.kinds]
    located = Located.concatenate(parts)
    located = located.take(located.interfaces == located.interfaces.min())
    degrees = field.material.disorientations(located.misorientations, located.interfaces)
    counts = np.bincount(bins := (degrees // _BIN_DEGREES).astype(int))
    kept = counts[bins] >= min(_FEWEST_A_BIN, counts.max())
    middles, owners = np.unique((bins[kept] + 0.5) * _BIN_DEGREES, return_inverse=True)
    by_angle = changes(compared, located.take(kept), owners).to_dataset(compared.names)
    by_boundary = singles.to_dataset(compared.names)
    for later, name in enumerate(compared.names[1:]):
        figure = canvas(None, 9.6, 3.7)
        left, right = (panel(figure, (x, 0.14, 0.41, 0.75)) for x in (0.08, 0.575))
        figure.suptitle(f"{literal(name)} less {literal(compared.names[0])}", fontsize=11)
        first, means, spreads = singles.energies[0], singles.means[later], singles.spreads[later]
        is_changed = np.abs(means) > compared.record["limits"]["boundaries"] * spreads
        reach = np.median(singles.half_widths[later])
        left.axhspan(-reach, reach, color="0.92", label="a typical 95% interval")
        for rows, colour, label in [
            (~is_changed, GREY, "a general boundary"),
            (is_changed, ORANGE, "changed beyond doubt"),
        ]:
            if rows.any():
                left.plot(first[rows], means[rows], ".", color=colour, markersize=3.5, label=label)
        left.set(
            xlabel=f"energy in {literal(compared.names[0])}, over the general energy",
            ylabel=_CHANGE,
        )
        low, high = left.get_ylim()
        left.set_ylim(low, high + 0.35 * (high - low))
        boxed_legend(left, loc="upper right")
        own = by_angle.isel(sample=later)
        right.fill_between(middles, own["lower"], own["upper"], color=BLUE, alpha=0.22, linewidth=0)
        right.plot(middles, own["difference"], color=BLUE, marker=".")
        right.set(xlabel="misorientation angle (°)", ylabel="mean change")
        for axes in (left, right):
            axes.axhline(0, color="black", linewidth=0.6)
        tables = (
            pd.DataFrame({"first": first, **by_boundary.isel(sample=later).data_vars}),
            pd.DataFrame({"degrees": middles, **own.data_vars}),
        )
        figures.append(with_numbers(figure, dict(pd.concat(tables))))
    return figures


def _draw_planes(compared: Compared) -> list[Canvas]:
    """The change against the plane in one crystal of the main phase, whatever lies beyond it."""
    lattice = compared.field.material.lattices()[0]
    matrices = general_boundaries(lattice.symmetry).misorientations[:_NUM_MISORIENTATIONS]
    titles = (f"{literal(name)} less {literal(compared.names[0])}" for name in compared.names[1:])
    charts = [
        Stereogram(
            Misorientation(lattice.pole((0, 0, 1)), 0, x, "", np.eye(3)), lattice, _NUM_NORMALS
        )
        for x in titles
    ]
    normals = charts[0].normals
    owners, places = np.indices((len(normals), len(matrices))).reshape(2, -1)
    found = changes(compared, Located.of(matrices[places], normals[owners]), owners)
    table: xr.Dataset = found.to_dataset(compared.names)
    return [chart.draw(table.isel(sample=later)) for later, chart in enumerate(charts)]
