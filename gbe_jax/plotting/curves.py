"""The energy along paths through boundary space: sections, and tilt and twist series."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.csl import (
    Misorientation,
    MisorientationLike,
    coincidences_about,
)
from gbe_jax.crystal.miller import Indices, Lattice, Pole
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.errors import InputError
from gbe_jax.plotting.charts import (
    BLUE,
    ORANGE,
    Canvas,
    Subject,
    canvas,
    energy_label,
    estimates,
    has_intervals,
    mark_angles,
    panel,
    title,
    typeset,
    with_numbers,
)
from gbe_jax.plotting.misorientations import plot_rotations

_LARGEST_SIGMA = 11
_LABEL_GAP = 0.075  # of the horizontal axis


def plot_section(
    idata: Any,
    misorientation: MisorientationLike | None = None,
    *,
    zone: Indices | None = None,
    c_over_a: float | None = None,
    hexagonal_x: str | None = None,
    phase: str | int | None = None,
    figure: Canvas | None = None,
) -> Canvas:
    """The energy and its 95% band along a great circle of the stereogram.

    The boundary plane turns about the direction `zone`. By default that is the simplest one
    across the misorientation's axis, so the section passes from pure twist to pure tilt. The other
    arguments are those of `plot_stereogram`.

    Examples:
        >>> gbe_jax.plot_section(idata, "sigma3", zone=(1, -1, 0)).savefig("section.svg")
    """
    subject = Subject.of(idata, c_over_a, hexagonal_x, phase)
    turn = subject.misorientation(misorientation)
    return subject.draw(GreatCircle.of(turn, subject.lattice, zone), figure)


def plot_series(
    idata: Any,
    axis: Indices | None = None,
    *,
    plane: Indices | None = None,
    c_over_a: float | None = None,
    hexagonal_x: str | None = None,
    phase: str | int | None = None,
    figure: Canvas | None = None,
) -> Canvas:
    """The energy of tilt and of twist boundaries against the angle about an axis, with 95% bands.

    Without an `axis`, there is a panel for each of the crystal's three main ones. The tilt series
    turns each grain by half the angle away from `plane`, which must contain the axis. A
    misorientation fit has one curve for all planes. The other arguments are those of
    `plot_stereogram`.

    Examples:
        >>> gbe_jax.plot_series(idata, (1, 1, 0)).savefig("series.svg")
    """
    subject = Subject.of(idata, c_over_a, hexagonal_x, phase)
    if subject.interface.is_interphase:
        raise InputError(
            "tilt and twist series are those of one phase: name it alone, or draw a stereogram"
        )
    if not subject.fit.field.has_planes and plane is None:
        series = Series.of(subject.lattice, axis)
        return plot_rotations(subject, series.axes, series.degrees, series.marks, figure)
    return subject.draw(Series.of(subject.lattice, axis, plane), figure)


@dataclass(frozen=True, eq=False)
class GreatCircle:
    """Half a turn of the normal about `zone`, from `start` by way of `across`."""

    misorientation: Misorientation
    lattice: Lattice
    zone: Pole
    start: Pole
    across: Float[np.ndarray, "3"]
    planes: list[Pole]

    @classmethod
    def of(cls, turn: Misorientation, lattice: Lattice, zone: Indices | None = None) -> Self:
        if zone is None:
            pole = _across(turn.axis, lattice, is_plane=False)[0]
        else:
            pole = lattice.pole(zone)
        planes = _across(pole, lattice, is_plane=True)
        start = max(planes, key=lambda plane: plane.vector[2] > 1 - 1e-9)  # the centre, if it can
        across = np.cross(start.vector, pole.vector)
        across = across if across.sum() > -1e-9 else -across
        return cls(turn, lattice, pole, start, across, planes)

    @cached_property
    def marks(self) -> dict[float, str]:
        """The angles of the low-index planes, the simplest first."""
        vectors = np.array([plane.vector for plane in self.planes])
        sines = (vectors @ self.across).round(12) + 0.0
        angles = np.degrees(np.arctan2(sines, vectors @ self.start.vector))
        return {at: plane.label for at, plane in zip(angles, self.planes, strict=True) if at >= 0}

    @cached_property
    def degrees(self) -> Float[np.ndarray, "n"]:
        return np.union1d(np.linspace(0, 180, 181), list(self.marks))

    @property
    def boundaries(self) -> Boundaries:
        radians = np.radians(self.degrees)[:, None]
        normals = np.cos(radians) * self.start.vector + np.sin(radians) * self.across
        return Boundaries.from_crystal(self.misorientation.matrix, normals)

    def draw(self, energies: xr.Dataset, figure: Canvas | None = None) -> Canvas:
        figure = canvas(figure, 7.2, 3.7)
        axes = panel(figure, (0.095, 0.135, 0.855, 0.70))
        figure.suptitle(title(self.misorientation, self.lattice), x=0.5225, y=0.975, fontsize=11)
        _curve(axes, self.degrees, energies, BLUE, "posterior mean", band="95% interval")
        mark_angles(axes, 180, self.marks, _LABEL_GAP * (1.2 if self.lattice.is_hexagonal else 1))
        path = f"from {self.start.label} about {self.zone.label}"
        axes.set_xlabel(typeset(f"angle of the normal {path} (°)"))
        axes.set_ylabel(energy_label(energies))
        if has_intervals(energies):
            axes.legend(loc="lower center", fontsize=9, frameon=False, ncols=2)
            _clear_strip(axes, 0.08)
        return with_numbers(figure, {"degrees": self.degrees, **estimates(energies)})


@dataclass(frozen=True, eq=False)
class Series:
    """For each axis, the twist boundaries and the tilt boundaries that open from a plane."""

    lattice: Lattice
    axes: Sequence[Pole]
    planes: Sequence[Pole]
    num_angles: int = 361

    @classmethod
    def of(
        cls, lattice: Lattice, axis: Indices | None = None, plane: Indices | None = None
    ) -> Self:
        axes = [lattice.pole(each) for each in (_main_axes(lattice) if axis is None else [axis])]
        if plane is None:
            return cls(lattice, axes, [_mirror_plane(each, lattice) for each in axes])
        chosen = lattice.pole(plane, is_plane=True)
        if axis is None or abs(chosen.vector @ axes[0].vector) > 1e-6:
            raise InputError(f"give an axis that lies in the plane {chosen.label}, or no plane")
        return cls(lattice, axes, [chosen])

    @cached_property
    def marks(self) -> list[dict[float, str]]:
        """For each axis, the angles of the coincidence lattices, the lowest Σ first."""
        found = [
            coincidences_about(axis.vector, _LARGEST_SIGMA) if self.lattice.is_cubic else {}
            for axis in self.axes
        ]
        return [
            {at: f"Σ{sigmas[at]}" for at in sorted(sigmas, key=sigmas.__getitem__) if at < period}
            for sigmas, period in zip(found, self.periods, strict=True)
        ]

    @property
    def periods(self) -> list[float]:
        return [min(360 / self.lattice.fold(axis.vector), 180) for axis in self.axes]

    @cached_property
    def degrees(self) -> list[Float[np.ndarray, "n"]]:
        return [
            np.union1d(np.linspace(0, period, self.num_angles), list(marks))
            for period, marks in zip(self.periods, self.marks, strict=True)
        ]

    @property
    def boundaries(self) -> Boundaries:
        """For each axis, its tilt series and then its twist series."""
        matrices, normals = [], []
        for (axis, _), (plane, _), degrees in zip(
            self.axes, self.planes, self.degrees, strict=True
        ):
            matrices += [from_axis_angle(axis, degrees)] * 2
            normals += [from_axis_angle(axis, degrees / 2) @ plane]
            normals += [np.tile(axis, (len(degrees), 1))]
        return Boundaries.from_crystal(np.concatenate(matrices), np.concatenate(normals))

    def draw(self, energies: xr.Dataset, figure: Canvas | None = None) -> Canvas:
        count, first = len(self.axes), 0
        figure = canvas(figure, *((6.0, 3.7) if count == 1 else (9.6, 3.4)))
        left = 0.11 if count == 1 else 0.065
        stride, shared = (1.005 - left) / count, None
        for place, (axis, plane) in enumerate(zip(self.axes, self.planes, strict=True)):
            box = (left + place * stride, 0.145, stride - 0.03, 0.77)
            axes = panel(figure, box, sharey=shared)
            shared, degrees = shared or axes, self.degrees[place]
            kind = "symmetric tilt" if _is_mirror(plane, axis, self.lattice) else "tilt"
            for colour, label in [(BLUE, f"{kind} from {plane.label}"), (ORANGE, "twist")]:
                part = energies.isel(boundary=slice(first, first + len(degrees)))
                _curve(axes, degrees, part, colour, typeset(label))
                first += len(degrees)
            mark_angles(
                axes, self.periods[place], self.marks[place], _LABEL_GAP * (0.45 + count / 4)
            )
            axes.set_xlabel(typeset(f"misorientation about {axis.label} (°)"))
            axes.set_ylabel("" if place else energy_label(energies))
            axes.tick_params(labelleft=not place)
            axes.legend(loc="lower center", fontsize=8.5, frameon=False, handlelength=1.4)
        _clear_strip(axes, 0.16)
        rows = [
            (x.label, kind, at)
            for x, own in zip(self.axes, self.degrees, strict=True)
            for kind in ("tilt", "twist")
            for at in own
        ]
        columns = dict(zip(("axis", "series", "degrees"), zip(*rows, strict=True), strict=True))
        return with_numbers(figure, columns | estimates(energies))


def _main_axes(lattice: Lattice) -> tuple[str, ...]:
    if lattice.is_hexagonal:
        return "0001", "2-1-10", "10-10"
    if lattice.is_cubic:
        return "100", "110", "111"
    return ("001", "100", "110") if lattice.has_c_axis else ("100", "010", "001")


def _across(pole: Pole, lattice: Lattice, *, is_plane: bool) -> list[Pole]:
    """The low-index planes or directions at 90° to `pole`, or an irrational one if it has none."""
    found = lattice.low_index_poles(lambda v: np.abs(v @ pole.vector) < 1e-9, is_plane=is_plane)
    if found:
        return found
    vector = unit(np.cross(pole.vector, np.eye(3)[np.abs(pole.vector).argmin()]))
    indices = vector @ (lattice.basis.T if is_plane else np.linalg.inv(lattice.basis))
    return [lattice.pole(indices / np.abs(indices).max(), is_plane=is_plane)]


def _is_mirror(plane: Pole, axis: Pole, lattice: Lattice) -> bool:
    """Whether the two grains of each tilt boundary are mirror images in the Laue group."""
    normals = plane.vector, np.cross(plane.vector, axis.vector)
    return any(lattice.fold(normal) % 2 == 0 for normal in normals)


def _mirror_plane(axis: Pole, lattice: Lattice) -> Pole:
    planes = _across(axis, lattice, is_plane=True)
    return max(planes, key=lambda plane: _is_mirror(plane, axis, lattice))


def _curve(
    axes: Axes, x: np.ndarray, energies: xr.Dataset, colour: str, label: str, band: str = ""
) -> None:
    axes.plot(x, energies["energy"].to_numpy(), color=colour, linewidth=1.5, label=label)
    if has_intervals(energies):
        lower, upper = energies["lower"].to_numpy(), energies["upper"].to_numpy()
        axes.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0, label=band)


def _clear_strip(axes: Axes, share: float) -> None:
    """Make room for a legend under the curves, with no tick at a negative energy."""
    low, high = axes.get_ylim()
    low -= share * (high - low)
    axes.set_ylim(low, high)
    axes.set_yticks([tick for tick in axes.get_yticks() if max(low, -1e-9) <= tick <= high])
