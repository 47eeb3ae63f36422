"""What was measured on a map, for a reader to check."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from gbe_jax.data.pictures import Picture
from gbe_jax.data.sections.traces import FATES
from gbe_jax.errors import InputError
from gbe_jax.evaluation.map_findings import summarise_volumes
from gbe_jax.inference.results import Fit
from gbe_jax.plotting.charts import Canvas, canvas, literal, with_numbers
from gbe_jax.plotting.grains import Window, draw_grains, draw_key, extent

_DETAIL_STEPS = 90
_TANGENT_STEPS = 4.0
_MOST_STEPS_WITH_TANGENTS = 300  # across a panel
_USED: Any = {"marker": "o", "color": "black", "markerfacecolor": "white", "linestyle": ""}
_DROPPED: Any = {"marker": "x", "color": "#8b0000", "linestyle": ""}


def plot_measurement(
    idata: Any, number: int = 1, *, window: Window | None = None, figure: Canvas | None = None
) -> Canvas:
    """One of a fit's maps, with its grains in the colours of their orientations.

    An EBSD map also shows its filled points, the junctions that were measured and dropped, and the
    fitted tangents: whole beside a detail, or within a `window`. A 3-D map shows its middle layers.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a `posterior.nc` or of its folder.
        number: which map, counted from 1 in the order of the inputs, with EBSD maps first.
        window: the least and the greatest x, and then y, in the map's own unit.
        figure: a Matplotlib figure or subfigure to draw on.

    Examples:
        >>> gbe_jax.plot_measurement(ebsd_fit, window=(100, 180, 40, 100)).savefig("detail.png")
    """
    fit = Fit.open(idata)
    if "picture" not in fit.maps.dims:
        raise InputError("this fit holds no picture of a map: fit the map itself with this release")
    num_sections = fit.maps.sizes.get("map", 0)
    if number not in range(1, 1 + (count := num_sections + fit.maps.sizes.get("volume", 0))):
        raise InputError(f"there is no map {number}: choose one from 1 to {count}")
    if number <= num_sections:
        return _draw_section(fit, number, window, figure)
    if window is not None:
        raise InputError("a window is for an EBSD map, and this one is 3-D: leave it out")
    return _draw_volume(fit, number - num_sections - 1, figure)


def _draw_section(fit: Fit, number: int, window: Window | None, figure: Canvas | None) -> Canvas:
    picture = Picture.unpack(fit.maps, number - 1)
    corners = fit.maps.isel(corner=fit.maps["corner_map"].to_numpy() == number)
    whole = extent(picture)
    windows = [whole, _detail(picture, corners)] if window is None else [_within(window, whole)]
    figure = canvas(figure, 9.6, 5.7) if window is None else canvas(figure, 7.2, 7.2)
    for place, each in enumerate(windows):
        box = 0.06 + place * 0.485, 0.19, 0.92 / len(windows) - 0.025, 0.76
        axes = figure.add_axes(box)
        draw_grains(axes, picture, fit.material, each)
        _draw_corners(axes, corners, each, picture.grid.spacing)
        if len(windows) - place > 1:
            left, right, top, bottom = windows[1]
            axes.add_patch(Rectangle((left, top), right - left, bottom - top, fill=False, lw=1.5))
        name = Path(str(fit.maps["name"].sel(map=number).item())).name
        axes.set_title("the framed part" if place else literal(name), fontsize=10)

    num_used = int((corners["corner_fate"] == 0).sum())
    marks = [
        Line2D([], [], label=f"measured ({num_used:,})", markersize=5, **_USED),
        Line2D([], [], label=f"dropped ({corners.sizes['corner'] - num_used:,})", **_DROPPED),
        Line2D([], [], label="tangent, with the rounding undone", color="black"),
        Patch(label="filled point (darker)", color="0.4"),
    ]
    figure.legend(
        handles=marks,
        loc="lower left",
        bbox_to_anchor=(0.05, 0.02),
        ncols=2,
        fontsize=9,
        frameon=False,
    )
    draw_key(figure.add_axes((0.8, 0.02, 0.13, 0.11)), fit.material)
    x, y = corners["corner_place"].to_numpy().T
    across, down = corners["corner_tangents"].to_numpy().T
    tangents = {
        f"tangent_{k + 1}_degrees": x for k, x in enumerate(np.degrees(np.arctan2(down, across)))
    }
    return with_numbers(
        figure, {"x": x, "y": y, "fate": np.take(FATES, corners["corner_fate"]), **tangents}
    )


def _draw_corners(axes: Axes, corners: xr.Dataset, window: Window, step: float) -> None:
    places, is_used = corners["corner_place"].to_numpy(), corners["corner_fate"].to_numpy() == 0
    steps = max(window[1] - window[0], window[3] - window[2]) / step
    if steps < _MOST_STEPS_WITH_TANGENTS:
        starts = places[is_used].repeat(3, axis=0)
        reaches = _TANGENT_STEPS * step * corners["corner_tangents"].to_numpy()[is_used]
        lines = np.stack([starts, starts + reaches.reshape(-1, 2)], axis=1)
        width = np.clip(120 / steps, 0.5, 1.8)
        axes.add_collection(LineCollection(list(lines), colors="black", linewidths=width), False)
    size = np.clip(400 / steps, 0.7, 5)
    for rows, style in [(~is_used, _DROPPED), (is_used, _USED)]:
        axes.plot(*places[rows].T, markersize=size, markeredgewidth=size / 4.5, **style)


def _detail(picture: Picture, corners: xr.Dataset) -> Window:
    """About the junction nearest the middle of the map."""
    whole, places = extent(picture), corners["corner_place"].to_numpy()
    middle = np.mean(np.reshape(whole, (2, 2)), axis=1)
    x, y = places[np.linalg.norm(places - middle, axis=1).argmin()].tolist()
    reach = _DETAIL_STEPS / 2 * picture.grid.spacing
    return _within((x - reach, x + reach, y - reach, y + reach), whole)


def _within(window: Window, whole: Window) -> Window:
    asked, limits = np.asarray(window, float), np.reshape(whole, (2, 2))
    if asked.shape == (4,):
        inside = np.clip(asked.reshape(2, 2), limits[:, :1], limits[:, 1:])
        if (np.diff(inside) > np.diff(inside).max() / 100).all():
            return tuple(inside.ravel().tolist())
    left, right, top, bottom = whole
    raise InputError(
        "the window must be the least and the greatest x, and then y, of a part of the map, which "
        f"runs from x = {left:.4g} to {right:.4g} and y = {top:.4g} to {bottom:.4g}; not {window}"
    )


def _draw_volume(fit: Fit, place: int, figure: Canvas | None) -> Canvas:
    figure, first = canvas(figure, 9.6, 3.9), fit.maps.sizes.get("map", 0) + 3 * place
    for axis, names in enumerate(["yz", "xz", "xy"]):
        picture = Picture.unpack(fit.maps, first + axis)
        axes = figure.add_axes((0.06 + 0.32 * axis, 0.26, 0.26, 0.66))
        draw_grains(axes, picture, fit.material, extent(picture))
        axes.set(xlabel=names[0], ylabel=names[1])
        axes.set_title(f"the middle layer across {'xyz'[axis]}", fontsize=10)
    draw_key(figure.add_axes((0.84, 0.01, 0.1, 0.14)), fit.material)
    name = Path(str(fit.maps["volume_name"][place].item())).name
    figure.text(0.06, 0.05, literal(name), fontsize=10)
    measures = summarise_volumes(fit.maps)[place]
    return with_numbers(figure, {"measure": [*measures], "value": [*map(str, measures.values())]})
