"""The energy over all boundary planes of one misorientation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.tri import Triangulation, TriContourSet

from gbe_jax.crystal.boundaries import Boundaries, equivalents
from gbe_jax.crystal.csl import Misorientation, MisorientationLike
from gbe_jax.crystal.miller import Lattice, Pole
from gbe_jax.crystal.phases import Interface
from gbe_jax.crystal.rotations import even_normals, from_axis_angle
from gbe_jax.crystal.symmetry import disorientation_angle, laue_rotations
from gbe_jax.errors import InputError
from gbe_jax.plotting.charts import (
    Canvas,
    Subject,
    canvas,
    energy_label,
    estimates,
    has_intervals,
    title,
    typeset,
    with_numbers,
)

_CUBIC_FAMILIES = ("001", "011", "111")
_HEXAGONAL_FAMILIES = ("0001", "10-10", "2-1-10", "10-12")
_TETRAGONAL_FAMILIES = ("001", "100", "110", "101", "111")
_NUM_COLOURS = 24


def plot_stereogram(
    idata: Any,
    misorientation: MisorientationLike | None = None,
    *,
    limits: tuple[float, float] | None = None,
    c_over_a: float | None = None,
    hexagonal_x: str | None = None,
    phase: str | int | None = None,
    figure: Canvas | None = None,
) -> Canvas:
    """The energy against the boundary's normal in crystal a, with its uncertainty beside it.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a `posterior.nc` or of its folder.
        misorientation: 'sigma3', '60@111', or an axis and degrees such as ((1, 1, 1), 60).
            Between phases it may be a relationship, such as 'KS'. Beside a melt none is needed.
        limits: the ends of the energy's colour scale, to put several figures on one scale.
        c_over_a: the axial ratio of a hexagonal, trigonal or tetragonal crystal.
        hexagonal_x: 'a' or 'a*', the direction along X that the fitted Bunge angles assumed.
            The default is how they were read.
        phase: in place of the main one, another or a pair such as 'alpha/beta'. The indices are
            those of the more abundant of the two, which the title names first.
        figure: a Figure or SubFigure to draw in, instead of a new one.

    Examples:
        >>> gbe_jax.plot_stereogram(idata, "sigma3").savefig("sigma3.png")
    """
    subject = Subject.of(idata, c_over_a, hexagonal_x, phase)
    turn, interface = subject.misorientation(misorientation), subject.interface
    return subject.draw(
        Stereogram(turn, subject.lattice, limits=limits, interface=interface), figure
    )


@dataclass(frozen=True, eq=False)
class Stereogram:
    """The upper hemisphere of normals, projected from the south pole, with X to the right."""

    misorientation: Misorientation
    lattice: Lattice
    num_normals: int = 8000
    limits: tuple[float, float] | None = None
    interface: Interface | None = None

    def __post_init__(self) -> None:
        if self.limits is not None and not 0 < self.limits[1] - self.limits[0] < np.inf:
            raise InputError(f"the limits {self.limits} must be two numbers, the lower one first")

    @cached_property
    def poles(self) -> list[Pole]:
        """The labelled planes."""
        lattice = self.lattice
        families: tuple[str, ...]
        if lattice.is_cubic:
            families, holohedry = _CUBIC_FAMILIES, "m-3m"
        elif lattice.is_hexagonal:
            families, holohedry = _HEXAGONAL_FAMILIES, "6/mmm"
        elif lattice.has_c_axis:
            families, holohedry = _TETRAGONAL_FAMILIES, "4/mmm"
        else:
            families, holohedry = ("001",), "m-3m"
        seeds = [lattice.pole(family, is_plane=True).vector for family in families]
        members = (seeds @ laue_rotations(holohedry)).reshape(-1, 3)
        return lattice.low_index_poles(
            lambda v: (v[:, 2] > -1e-9) & (v @ members.T > 1 - 1e-9).any(axis=1), is_plane=True
        )

    @cached_property
    def operators(self) -> Float[np.ndarray, "order 3 3"]:
        """The maps of the normal that give the same boundary at the same misorientation."""
        matrix = self.misorientation.matrix
        if self.interface and self.interface.is_interphase:  # whose grains cannot be exchanged
            group, other = laue_rotations(self.lattice.symmetry), self.interface.b
            is_kept = disorientation_angle(matrix.T @ group @ matrix, other.laue) < 1e-3
            kept = group[is_kept | (not other.is_crystal)]
            return np.concatenate([kept, -kept])
        matrices, images = equivalents(np.stack([matrix] * 3), np.eye(3), self.lattice.symmetry)
        keeps = np.abs(matrices[0] - matrix).max(axis=(1, 2)) < 1e-9
        operators = images[:, keeps].transpose(1, 2, 0)
        return operators[np.unique(operators.round(6) + 0.0, axis=0, return_index=True)[1]]

    @cached_property
    def normals(self) -> Float[np.ndarray, "n 3"]:
        """Normals that fill one sector of the bicrystal's symmetry; their images fill the rest.

        The rim and the poles, where cusps tend to lie, are among them exactly.
        """
        upper = even_normals(self.num_normals * min(len(self.operators), 8) // 2)
        spiral = np.concatenate([upper, -upper])
        # The sector is the region that is nearer to a general direction than to its images.
        anchors = self.operators @ np.array([0.31, 0.17, 0.93])
        sector = spiral[np.argmax(spiral @ anchors.T, axis=1) == 0]
        rim = from_axis_angle((0, 0, 1), np.arange(180))[..., 0]
        special = [pole.vector for pole in self.poles] + [self.misorientation.axis.vector]
        return np.concatenate([special, rim, sector])

    @property
    def boundaries(self) -> Boundaries:
        return Boundaries.from_crystal(self.misorientation.matrix, self.normals)

    def draw(self, energies: xr.Dataset, figure: Canvas | None = None) -> Canvas:
        images = (self.normals @ self.operators.mT).reshape(-1, 3)
        upper = np.flatnonzero(images[:, 2] > -1e-9)
        points, first = np.unique(project(images[upper]).round(7), axis=0, return_index=True)
        mesh, sources = Triangulation(*points.T), upper[first] % len(self.normals)

        means = next(iter(energies.values())).to_numpy()
        half_widths = np.nan_to_num((energies["upper"] - energies["lower"]).to_numpy() / 2)
        # Differences far below the uncertainty must not fill the scale and pass for structure.
        limits = self.limits or _span(means, at_least=np.median(half_widths))
        maps = [(energy_label(energies), means, "viridis", limits)]
        if "difference" in energies:
            most = max(np.abs(means).max(), np.median(half_widths))
            maps = [("change, over the general energy", means, "RdBu_r", (-most, most))]
        if has_intervals(energies):
            limits = 0, _span(half_widths)[1]
            maps.append(("half-width of the 95% interval", half_widths, "Oranges", limits))
        figure = canvas(figure, 4.4 * len(maps), 4.7)
        figure.suptitle(title(self.misorientation, self.lattice), y=0.985, fontsize=11)
        for place, (label, values, colours, limits) in enumerate(maps):
            left, width = place / len(maps), 1 / len(maps)
            axes = figure.add_axes((left, 0.15, width, 0.79), aspect="equal")
            filled = _fill(axes, mesh, values[sources], colours, limits)
            self._annotate(axes)
            strip = figure.add_axes((left + 0.17 * width, 0.105, 0.66 * width, 0.028))
            bar = figure.colorbar(
                filled,
                strip,
                location="bottom",
                ticks=_ticks(*limits),
                format=ScalarFormatter(useOffset=False),
            )
            bar.set_label(label, fontsize=10)
            strip.tick_params(labelsize=9, length=3)
        normals = dict(zip(("nx", "ny", "nz"), self.normals.T, strict=True))
        return with_numbers(figure, normals | estimates(energies))

    def _annotate(self, axes: Axes) -> None:
        axes.set(xlim=(-1.37, 1.37), ylim=(-1.15, 1.15))
        axes.set_axis_off()
        axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=0.8))
        points = project(np.array([pole.vector for pole in self.poles]))
        axes.plot(*points.T, "o", markersize=3, color="black", mec="white", mew=0.5)
        backing = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.7}
        for pole, (x, y) in zip(self.poles, points, strict=True):
            label = typeset(pole.label)
            if pole.vector[2] < 1e-9:
                place = (1.185 if self.lattice.is_hexagonal else 1.155) * x, 1.08 * y - 0.005
                axes.text(*place, label, fontsize=7.5, ha="center", va="center")
            else:
                axes.text(x, y - 0.05, label, fontsize=7, ha="center", va="top", bbox=backing)


def project(normals: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 2"]:
    """The stereographic projection of the upper hemisphere onto the unit disc."""
    return normals[..., :2] / (1 + normals[..., 2:])


def _span(values: np.ndarray, at_least: float = 0.0) -> tuple[float, float]:
    """The ends of a colour scale that holds `values`, which are not negative."""
    width = max(np.ptp(values), at_least, 1e-3) + 2e-9
    low = max((values.min() + values.max() - width) / 2, 0)
    return low, low + width


def _ticks(low: float, high: float) -> list[float]:
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [tick for tick in ticks if low - 1e-9 <= tick <= high + 1e-9]


def _fill(
    axes: Axes, mesh: Triangulation, values: np.ndarray, colours: str, limits: tuple[float, float]
) -> TriContourSet:
    low, high = limits
    extend = ("neither", "min", "max", "both")[int(values.min() < low) + 2 * (values.max() > high)]
    levels = np.linspace(low, high, _NUM_COLOURS + 1)
    filled = axes.tricontourf(mesh, values, levels=levels, cmap=colours, extend=extend)
    filled.set(edgecolor="face", linewidth=0.2)  # hides the seams that PDF viewers show
    return filled
