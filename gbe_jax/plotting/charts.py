"""What the figures share. A chart names its boundaries first, so one prediction can serve many."""

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import FontProperties, findfont, get_font

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.csl import Misorientation, MisorientationLike, as_misorientation
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.phases import Interface, phases_of
from gbe_jax.crystal.relationships import as_relationship
from gbe_jax.errors import InputError
from gbe_jax.inference.results import Fit
from gbe_jax.io.writers.exports import ABSOLUTE
from gbe_jax.posterior.prediction import predict

Canvas = Figure | SubFigure

BLUE, ORANGE, GREY = "#0b5fa5", "#d1600a", "#6b7280"  # distinct under colour blindness too


class Chart(Protocol):
    """A figure that waits for its energies."""

    @property
    def boundaries(self) -> Boundaries:
        """Where it needs them, in the frame with X ∥ a."""

    def draw(self, energies: xr.Dataset, figure: Canvas | None = None) -> Canvas:
        """Draw what `predict` gave for those boundaries."""


@dataclass(frozen=True, eq=False)
class Subject:
    """A fit with the lattice that names its directions.

    Attributes:
        turn: takes vectors from the frame with X ∥ a to the frame that the fit used.
        interface: the phases that are drawn. The lattice is that of its crystal a.
    """

    fit: Fit
    lattice: Lattice
    turn: Float[np.ndarray, "3 3"]
    interface: Interface

    @classmethod
    def of(
        cls,
        idata: Any,
        c_over_a: float | None = None,
        hexagonal_x: str | None = None,
        phase: str | int | None = None,
    ) -> Self:
        """`hexagonal_x` is what the fitted angles assumed, if they were not read that way."""
        fit = Fit.open(idata)
        read = Conventions(hexagonal_x=fit.junctions.read_as.hexagonal_x)
        meant = read if hexagonal_x is None else Conventions(hexagonal_x=hexagonal_x)
        meant.require_lattice(fit.material)
        interface = fit.interface(phase)
        if meant != read and (interface.a.symmetry in ("-3m", "-31m") or interface.is_interphase):
            raise InputError(
                "in a -3m crystal, and between phases, the X axis does more than label directions: "
                f"fit again with --hexagonal-x {hexagonal_x}"
            )
        group = interface.a.symmetry
        turn = read.from_matrices(meant.to_matrices(np.eye(3), group), group)
        lattice = fit.material.lattices(c_over_a)[phases_of(interface.number)[0]]
        return cls(fit, lattice, turn, interface)

    def misorientation(self, given: MisorientationLike | None) -> Misorientation:
        """Among several phases, its name says which are meant."""
        a, b, _ = interface = self.interface
        if given is None and b.is_crystal:
            raise InputError("give a misorientation, such as sigma3, 60@111 or, between phases, KS")
        if not interface.is_interphase:
            turn = as_misorientation(given, self.lattice)  # type: ignore[arg-type]
        elif b.is_crystal:
            name, matrix, plane = as_relationship(given, a, b, self.lattice)
            turn = self.named(name, matrix, plane)
        else:
            turn = self.named("any orientation", np.eye(3), np.eye(3)[2])
        return turn._replace(phases=self.prefix)

    def named(self, name: str, matrix: np.ndarray, plane: np.ndarray) -> Misorientation:
        """A relationship. Figures mark its `plane`, since its axis means little."""
        pole = self.lattice.pole(self.lattice.spell(plane, is_plane=True))
        return Misorientation(pole, 0.0, name, self.prefix, matrix)

    @property
    def prefix(self) -> str:
        """The phases, if there are several."""
        a, b, _ = self.interface
        name = self.interface.name if a != b else a.name
        return literal(f"{name}: ") if self.fit.junctions.has_phases else ""

    def energies(self, charts: Sequence[Chart]) -> list[xr.Dataset]:
        """The energies that each chart needs, from one prediction."""
        parts = [chart.boundaries for chart in charts]
        boundaries = Boundaries(
            self.turn @ np.concatenate([part.orientations_a for part in parts]),
            self.turn @ np.concatenate([part.orientations_b for part in parts]),
            np.concatenate([part.normals_sample for part in parts]),
        ).between(self.interface.names)
        energies = predict(self.fit, boundaries, capillarity=False)
        ends = np.cumsum([len(part) for part in parts])
        return [
            energies.isel(boundary=slice(end - len(part), end))
            for part, end in zip(parts, ends, strict=True)
        ]

    def draw(self, chart: Chart, figure: Canvas | None) -> Canvas:
        if not self.fit.field.has_planes:
            raise InputError(
                "the misorientation model did not measure how the energy depends on the plane, "
                "which this figure would show: choose the --kind angle, series or map"
            )
        return chart.draw(self.energies([chart])[0], figure)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, though pyplot never saw it."""
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()


def with_numbers(figure: Canvas, columns: Mapping[str, Any]) -> Canvas:
    """Give a figure the table that it shows, as its attribute `numbers`."""
    figure.numbers = pd.DataFrame(  # type: ignore[union-attr]
        {name: np.ravel(x) if np.ndim(x) else x for name, x in columns.items()}
    )  # type: ignore[union-attr]
    return figure


def estimates(energies: xr.Dataset) -> dict[str, Any]:
    """The columns of a prediction or of some differences, with their unit."""
    return {str(name): each.to_numpy() for name, each in energies.items()} | {
        "unit": energies.attrs["units"]
    }


def boxed_legend(axes: Axes, **options: Any) -> None:
    """In a frame, or its markers would pass for data."""
    style: Any = {"fontsize": 8.5, "facecolor": "0.96", "edgecolor": "0.6", "framealpha": 1}
    axes.legend(**style | options)


def canvas(figure: Canvas | None, width: float, height: float) -> Canvas:
    """The caller's figure, or a new one of this size in inches.

    Axes are placed by hand, because a layout engine draws everything twice.
    """
    if figure is None:
        figure = _Figure(figsize=(width, height))
        figure.set_layout_engine("none")
    return figure


def panel(figure: Canvas, box: tuple[float, float, float, float], **options: Any) -> Axes:
    """Axes for curves, in a box of (left, bottom, width, height) as fractions of the figure."""
    axes = figure.add_axes(box, **options)
    axes.tick_params(labelsize=9, length=3)
    axes.ticklabel_format(useOffset=False)
    axes.xaxis.label.set_fontsize(10)
    axes.yaxis.label.set_fontsize(10)
    return axes


def literal(text: str) -> str:
    """A user's text, which must not be set as mathematics. Letters that no font in use has are
    given by their numbers, so that two names stay apart."""
    paths = (findfont(FontProperties(family=[name])) for name in rcParams["font.family"])
    known = set().union(*(get_font(path).get_charmap() for path in paths))
    letters = (each if ord(each) in known else f"[{ord(each):X}]" for each in text)
    return "".join(letters).replace("$", r"\$")


def typeset(label: str) -> str:
    """Set barred indices as mathematics: in small type a combining bar runs into its digit."""
    return re.sub("(\\d)\N{COMBINING OVERLINE}", r"$\\bar{\1}$", label)


def title(misorientation: Misorientation, lattice: Lattice) -> str:
    ratio = f", c/a = {lattice.c_over_a:.4g}" if lattice.has_c_axis else ""
    return typeset(misorientation.label) + ratio


def mark_angles(axes: Axes, period: float, marks: dict[float, str], gap: float) -> None:
    """Set the angle's axis, and name along the top as many marks as have room, in their order."""
    axes.set(xlim=(0, period), xticks=np.arange(0, period + 1, 30 if period > 90 else 15))
    placed: list[float] = []
    for angle, label in marks.items():
        if all(abs(angle - other) > gap * period for other in placed):
            placed.append(angle)
            above = axes.get_xaxis_transform()
            axes.text(angle, 1.025, typeset(label), transform=above, ha="center", fontsize=8.5)
    axes.vlines(placed, 0, 1, "0.88", linewidth=0.7, zorder=0, transform=axes.get_xaxis_transform())


def energy_label(energies: xr.Dataset) -> str:
    return "energy (J/m²)" if energies.attrs.get("units") == ABSOLUTE else "energy over the mean"


def has_intervals(energies: xr.Dataset) -> bool:
    return bool(np.isfinite(energies["upper"]).all())
