"""The figures of a misorientation fit. None of them shows a plane, but for the coherent twin's."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.miller import Pole
from gbe_jax.crystal.phases import Interface
from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.errors import InputError
from gbe_jax.inference.results import Fit
from gbe_jax.plotting.charts import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Subject,
    boxed_legend,
    canvas,
    energy_label,
    estimates,
    mark_angles,
    panel,
    typeset,
    with_numbers,
)
from gbe_jax.posterior.misorientations import (
    Special,
    energy_by_angle,
    is_twin,
    misorientation_field,
    twin_energies,
)
from gbe_jax.posterior.prediction import predict

_MOST_POINTS, _MOST_BINS, _FEWEST_A_BIN = 3000, 14, 30


def plot_angle(
    idata: Any, *, phase: str | int | None = None, figure: Canvas | None = None
) -> Canvas:
    """The energy against the misorientation angle, averaged over axes, with its 95% band.

    Twins stand apart, and a histogram shows where the measured boundaries lie. The fit must be of
    the misorientation model. The arguments are as in `plot_stereogram`.

    Examples:
        >>> gbe_jax.plot_angle(ebsd_fit).savefig("angle.svg")
    """
    fit = Fit.open(idata)
    misorientation_field(fit)
    if not (interface := fit.interface(phase)).b.is_crystal:
        raise InputError(f"{interface.b.name} has no orientation, and so no misorientation angle")
    angles = _measured_angles(fit, interface)
    curve = energy_by_angle(fit, np.arange(np.clip(np.ceil(angles.min()), 2, 10), 181), interface)

    figure = canvas(figure, 6.4, 4.2)
    axes = panel(figure, (0.11, 0.29, 0.86, 0.67))
    below = panel(figure, (0.11, 0.12, 0.86, 0.14), sharex=axes)
    _draw_curve(axes, curve["angle"].to_numpy(), curve, "mean over axes and planes")
    for twin in (twins := [each for each in twin_energies(fit, interface) if each.num_measured]):
        _draw_twin(axes, twin.degrees, twin)
    axes.set(ylabel=energy_label(curve), xlim=(0, float(curve["angle"].max()) + 2), ylim=(0, None))
    axes.tick_params(labelbottom=False)
    boxed_legend(axes, loc="lower center")
    axes.set_title(Subject.of(fit, phase=phase).prefix.removesuffix(": "), fontsize=10, y=0.9)
    below.hist(angles, range(0, int(angles.max()) + 3, 2), color=GREY, alpha=0.5)
    below.set(xlabel="misorientation angle (°)", ylabel="count")
    table = pd.DataFrame({"name": "mean", "degrees": curve["angle"], **estimates(curve)})
    return with_numbers(figure, dict(pd.concat([table, _twin_rows(twins, curve)])))


def plot_rotations(
    subject: Subject,
    poles: Sequence[Pole],
    angles: Sequence[np.ndarray],
    marks: Sequence[dict[float, str]],
    figure: Canvas | None = None,
) -> Canvas:
    """What `plot_series` draws of a misorientation fit: one curve for each axis."""
    fit, interface, count = subject.fit, subject.interface, len(poles)
    field = misorientation_field(fit)
    twins = {twin.name: twin for twin in twin_energies(fit, interface) if twin.num_measured}
    least = np.clip(_measured_angles(fit, interface).min(), 2, 10)
    figure = canvas(figure, *((6.0, 3.7) if count == 1 else (9.6, 3.4)))
    left = 0.11 if count == 1 else 0.065
    stride, shared, tables = (1.005 - left) / count, None, []
    for place, (axis, degrees) in enumerate(zip(poles, angles, strict=True)):
        axes = panel(figure, (left + place * stride, 0.145, stride - 0.03, 0.77), sharey=shared)
        shared, turns = shared or axes, from_axis_angle(subject.turn @ axis.vector, degrees)
        asked = Boundaries.from_crystal(turns, (0, 0, 1)).between(interface.names)
        energies = predict(fit, asked, capillarity=False)
        is_shown = ~is_twin(field, turns, interface) & (
            disorientation_angle(turns, interface.a.symmetry) >= least
        )
        _draw_curve(axes, degrees, energies.where(xr.DataArray(is_shown, dims="boundary")))
        tables.append(
            pd.DataFrame({"name": axis.label, "degrees": degrees, **estimates(energies)})[is_shown]
        )
        for twin in (each for each in field.twins if each.interface == interface.number):
            apart = twin.angles(turns, interface.a.symmetry).min(axis=1)
            is_nearest = (apart < np.roll(apart, 1)) & (apart <= np.roll(apart, -1))
            for at, name in product(
                degrees[is_nearest & (apart < twin.radius)], twin.names(fit.material)
            ):
                if name in twins:
                    _draw_twin(axes, at, twins[name])
        mark_angles(axes, degrees[-1], marks[place], 0.075 * (0.45 + count / 4))
        axes.set_xlabel(typeset(f"misorientation about {axis.label} (°)"))
        axes.set_ylabel("" if place else energy_label(energies))
        axes.tick_params(labelleft=not place)
    axes.set_ylim(0, None)
    panels = figure.axes[-count:]
    if bars := {mark.get_label(): mark for each in panels for mark in each.containers}:
        boxed_legend(panels[0], handles=[*bars.values()], loc="lower center")
    return with_numbers(figure, dict(pd.concat([*tables, _twin_rows([*twins.values()], energies)])))


def plot_agreement(fit: Fit, figure: Canvas | None = None) -> Canvas:
    """What `plot_residuals` draws of a misorientation fit: angles against their predictions."""
    seen, expected = fit.dihedrals.angles, fit.fixed["held_out_angles"].to_numpy()
    num_twins = (fit.fixed["twin_kind"] > 0).sum("boundary").to_numpy()
    figure = canvas(figure, 9.6, 3.5)
    spread, plain, twinned = (panel(figure, (x, 0.15, 0.26, 0.74)) for x in (0.065, 0.4, 0.73))
    misses, bins = (seen - expected)[num_twins < 2].ravel(), range(-90, 91, 3)
    spread.hist((seen - 120)[num_twins < 2].ravel(), bins, color="0.8", label="from 120°")
    spread.hist(misses, bins, color=BLUE, histtype="step", label="from the prediction")
    spread.set(xlabel="miss of an angle (°)", ylabel="angles")
    spread.set_ylim(0, 1.3 * spread.get_ylim()[1])
    spread.legend(fontsize=8.5, frameon=False, loc="upper left")
    _scatter(plain, expected[num_twins == 0].ravel(), seen[num_twins == 0].ravel())
    plain.set_title("junctions with no twin", fontsize=10)

    facing = (fit.fixed["twin_kind"].to_numpy() > 0) & (num_twins == 1)[:, None]
    twinned.hist(seen[facing], range(60, 241, 5), color=ORANGE, alpha=0.7)
    twinned.axvline(180, color=GREY, linewidth=0.8)
    twinned.set(xlabel="angle opposite the twin (°)", ylabel="junctions", xticks=range(60, 241, 60))
    twinned.set_title("junctions with one twin", fontsize=10)
    twinned.set_visible(facing.any())
    numbers = fit.fixed["junction"].to_numpy().repeat(3)
    return with_numbers(
        figure,
        {
            "junction": numbers,
            "measured_degrees": seen,
            "predicted_degrees": expected,
            "twins": num_twins.repeat(3),
        },
    )


def _twin_rows(twins: list[Special], energies: xr.Dataset) -> pd.DataFrame:
    table = pd.DataFrame(twins, columns=Special._fields).assign(unit=energies.attrs["units"])
    return table.drop(columns=["axis", "num_measured"]) if twins else pd.DataFrame()


def _measured_angles(fit: Fit, interface: Interface) -> np.ndarray:
    """Those of twins apart, unless there are no others."""
    is_own = fit.dihedrals.interfaces == interface.number
    is_other = is_own & (fit.fixed["twin_kind"].to_numpy() == 0)
    return fit.dihedrals.disorientations[is_other if is_other.any() else is_own]


def _scatter(axes: Axes, expected: np.ndarray, seen: np.ndarray) -> None:
    """The angles, and their means in bins, which a right fit puts on the diagonal."""
    axes.set(xlabel="angle predicted without it (°)", ylabel="angle measured (°)", ylim=(40, 200))
    some = slice(None, None, len(seen) // _MOST_POINTS + 1)
    axes.plot(expected[some], seen[some], ".", color=GREY, markersize=2, alpha=0.35)
    if num_bins := min(len(seen) // _FEWEST_A_BIN, _MOST_BINS):
        parts = np.array_split(np.argsort(expected), num_bins)
        means = [[values[part].mean() for part in parts] for values in (expected, seen)]
        axes.plot(*means, "o", color=BLUE, markersize=4, label="means")
        axes.axline((120, 120), slope=1, color="black", linewidth=0.8, label="agreement")
        boxed_legend(axes, loc="lower right")


def _draw_curve(axes: Axes, degrees: np.ndarray, energies: xr.Dataset, label: str = "") -> None:
    """NaN leaves a gap in the curve, or in its band."""
    axes.plot(degrees, energies["energy"], color=BLUE, linewidth=1.5, label=label)
    axes.fill_between(degrees, energies["lower"], energies["upper"], color=BLUE, alpha=0.22, lw=0)


def _draw_twin(axes: Axes, degrees: float, twin: Special) -> None:
    reach = np.nan_to_num([[twin.energy - twin.lower], [twin.upper - twin.energy]])
    face, width = (ORANGE, 2.0) if "coherent" in twin.name else ("white", 0.7)
    style: Any = {"color": ORANGE, "markerfacecolor": face, "markersize": 5, "capsize": 2.5}
    axes.errorbar(
        degrees,
        twin.energy,
        reach,
        fmt="o",
        label=twin.name.rpartition(": ")[2],
        elinewidth=width,
        **style,
    )
