"""An EBSD map, with its boundaries coloured by their fitted energies."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.errors import InputError
from gbe_jax.inference.results import Fit
from gbe_jax.plotting.charts import Canvas, canvas, energy_label, literal, with_numbers
from gbe_jax.posterior.misorientations import misorientation_field
from gbe_jax.posterior.prediction import predict
from gbe_jax.posterior.scale import units
from gbe_jax.posterior.traces import MapTraces


def plot_map(
    idata: Any,
    number: int = 1,
    *,
    limits: tuple[float, float] | None = None,
    figure: Canvas | None = None,
) -> Canvas:
    """One of a fit's EBSD maps, with each boundary in the colour of its energy.

    A boundary has the energy of its misorientation, averaged over planes. A twin has the coherent
    energy wherever its trace lies in the mirror plane.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a `posterior.nc` or of its folder.
        number: which map, counted from 1 in the order of the inputs.
        limits: the ends of the colour scale.
        figure: a Matplotlib figure or subfigure to draw on.

    Examples:
        >>> gbe_jax.plot_map(ebsd_fit, limits=(0, 1.2)).savefig("map.png")
    """
    fit = Fit.open(idata)
    if not (count := fit.maps.sizes.get("map", 0)):
        raise InputError("this fit was not made from EBSD maps, so it has no map to draw")
    if number not in range(1, count + 1):
        raise InputError(f"there is no map {number}: choose one from 1 to {count}")
    if limits is not None and not -np.inf < limits[0] < limits[1] < np.inf:
        raise InputError(f"the limits must be two finite energies, the lower first, not {limits}")
    misorientation_field(fit)  # refuses an energy that depends on the plane
    mapped = MapTraces.of(fit, fit.maps, number)
    (points, traces), (energies, label) = mapped[:2], _energies(fit, mapped)
    sizes = np.bincount(traces)

    # One line for each run of a colour, since a line for each step takes minutes to draw.
    starts = np.flatnonzero(
        np.diff(traces, prepend=-1) | (np.diff(np.nan_to_num(energies), prepend=-1) != 0)
    )
    ends = np.minimum(np.append(starts[1:] + 1, len(points)), np.cumsum(sizes)[traces[starts]])
    colours = ListedColormap(matplotlib.colormaps["plasma"](np.linspace(0, 0.8, 256)))
    lines = LineCollection(
        [points[start:end] for start, end in zip(starts, ends, strict=True)],
        array=energies[starts],
        cmap=colours.with_extremes(bad="0.7"),
        norm=Normalize(*(limits or (0, np.nanquantile(energies, 0.995)))),
        linewidths=np.clip(70 / np.sqrt(len(sizes)), 0.35, 2.0),
        capstyle="projecting",
    )
    low, high = points.min(axis=0), points.max(axis=0)
    figure = canvas(figure, 7.6, 0.9 + 6 * np.clip((high - low)[1] / (high - low)[0], 0.3, 1.2))
    axes = figure.add_axes((0.08, 0.08, 0.79, 0.86), aspect="equal")
    axes.add_collection(lines, autolim=False)
    axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), xlabel="x", ylabel="y")
    axes.set_title(literal(Path(str(fit.maps["name"].sel(map=number).item())).name), fontsize=10)
    axes.tick_params(labelsize=9, length=3)
    bar = figure.colorbar(lines, cax=axes.inset_axes((1.03, 0, 0.035, 1)), label=label)
    bar.ax.tick_params(labelsize=9)
    places = {
        f"{x}_{end}": points[rows, k]
        for end, rows in (("start", starts), ("end", ends - 1))
        for k, x in enumerate("xy")
    }
    return with_numbers(
        figure,
        {"trace": traces[starts] + 1, **places, "energy": energies[starts], "unit": units(fit)},
    )


def _energies(fit: Fit, mapped: MapTraces) -> tuple[Float[np.ndarray, "point"], str]:
    """The energy at each point, and what to call it."""
    both = (each[mapped.is_fitted] for each in (mapped.boundaries, mapped.tips))
    predicted = predict(fit, Boundaries.concatenate(both), capillarity=False)
    energies = np.full((2, len(mapped.is_fitted)), np.nan)
    energies[:, mapped.is_fitted] = predicted["energy"].to_numpy().reshape(2, -1)
    return energies[mapped.is_coherent.astype(int), mapped.traces], energy_label(predicted)
