"""An EBSD map, with its boundaries coloured by their fitted energies."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize

from gbe_jax.crystal import cusps
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.rotations import unit
from gbe_jax.data.sections.frame import Distortion
from gbe_jax.errors import InputError
from gbe_jax.inference.results import Fit
from gbe_jax.plotting.charts import Canvas, canvas, energy_label, with_numbers
from gbe_jax.posterior.misorientations import misorientation_field
from gbe_jax.posterior.prediction import predict
from gbe_jax.posterior.scale import units

_REACH = 5  # points on each side that give a trace its local direction
_COHERENT_DEGREES = 15.0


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
    is_own, sizes = fit.maps["trace_map"].to_numpy() == number, fit.maps["trace_size"].to_numpy()
    points = fit.maps["points"].to_numpy()[is_own.repeat(sizes)].astype(float)
    own, sizes = fit.maps.isel(trace=is_own).sel(map=number), sizes[is_own]
    traces = np.repeat(np.arange(len(sizes)), sizes)
    directions = _ahead(points, sizes, _REACH) - _ahead(points, sizes, -_REACH)
    energies, label = _energies(fit, own, traces, directions)
    smooth = (_ahead(points, sizes, -1) + 2 * points + _ahead(points, sizes, 1)) / 4  # no staircase

    # One line for each run of a colour, since a line for each step takes minutes to draw.
    starts = np.flatnonzero(
        np.diff(traces, prepend=-1) | (np.diff(np.nan_to_num(energies), prepend=-1) != 0)
    )
    ends = np.minimum(np.append(starts[1:] + 1, len(points)), np.cumsum(sizes)[traces[starts]])
    colours = ListedColormap(matplotlib.colormaps["plasma"](np.linspace(0, 0.8, 256)))
    lines = LineCollection(
        [smooth[start:end] for start, end in zip(starts, ends, strict=True)],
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
    axes.set_title(Path(str(own["name"].item())).name, fontsize=10, parse_math=False)
    axes.tick_params(labelsize=9, length=3)
    bar = figure.colorbar(lines, cax=axes.inset_axes((1.03, 0, 0.035, 1)), label=label)
    bar.ax.tick_params(labelsize=9)
    places = {
        f"{x}_{end}": smooth[rows, k]
        for end, rows in (("start", starts), ("end", ends - 1))
        for k, x in enumerate("xy")
    }
    return with_numbers(
        figure,
        {"trace": traces[starts] + 1, **places, "energy": energies[starts], "unit": units(fit)},
    )


def _ahead(points: np.ndarray, sizes: Int[np.ndarray, "trace"], steps: int) -> np.ndarray:
    """For each point, the one so many steps along its trace, or else that trace's end."""
    last = np.cumsum(sizes).repeat(sizes) - 1
    return points[np.clip(np.arange(len(points)) + steps, last + 1 - sizes.repeat(sizes), last)]


def _energies(
    fit: Fit, own: xr.Dataset, traces: Int[np.ndarray, "point"], directions: np.ndarray
) -> tuple[Float[np.ndarray, "point"], str]:
    """The energy at each point, and what to call it."""
    field, phases = misorientation_field(fit), own.get("trace_phases")
    a, b = own["trace_grains"].to_numpy().astype(float).swapaxes(0, 1)
    normals, is_coherent = np.tile([0.0, 0.0, 1.0], (2, len(a), 1)), np.ones(len(traces), bool)
    every = Boundaries(a, b, normals[0]).between(phases)
    interfaces = every.ordered(fit.material)[1]
    for twin in field.twins[::-1]:
        family = cusps.family(twin.plane, symmetry := fit.material[twin.phase].symmetry)
        is_mirror = twin.angles(a @ b.mT, symmetry) < twin.radius
        is_mirror &= interfaces[:, None] == twin.interface
        is_own = is_mirror.sum(axis=1) > 0
        normals[:, is_own] = twin.far_plane(symmetry)
        normals[1, is_own] = family[is_mirror[is_own].argmax(axis=1)]
        if frame := own["frame"].item():  # or else twins are taken as coherent, as most are
            rows = np.flatnonzero(is_own[traces])
            # Release 0.2 saved no distortion.
            distortion = Distortion(*(float(own.get(name, 0)) for name in Distortion._fields))
            along = unit(directions[rows] @ distortion.into(frame).T + 1e-9)
            sines = np.abs(np.matvec(unit((family @ a[traces[rows]])[..., :2] + 1e-9), along))
            is_along = sines < np.sin(np.radians(_COHERENT_DEGREES))
            is_coherent[rows] = (is_along & is_mirror[traces[rows]]).any(axis=1)
    # A map may show an interface that no measured junction has.
    is_fitted, energies = np.isin(interfaces, [*field.blocks]), np.full((2, len(a)), np.nan)
    both = (replace(every, normals_sample=np.vecmat(each, a))[is_fitted] for each in normals)
    predicted = predict(fit, Boundaries.concatenate(both), capillarity=False)
    energies[:, is_fitted] = predicted["energy"].to_numpy().reshape(2, -1)
    return energies[is_coherent.astype(int), traces], energy_label(predicted)
