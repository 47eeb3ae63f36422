"""What every format holds, and the steps from there to a map."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.crystal.conventions import HEXAGONAL_LATTICES, Conventions
from gbe_jax.crystal.phases import Phase
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.selection import NOT_INDEXED, Selection
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.text import split_numbers

FULL_TURN = 2 * np.pi + 0.01


class Scan(NamedTuple):
    """A file's points, with Bunge angles in radians.

    Attributes:
        numbers: each point's key in `phases`, or `NOT_INDEXED`.
        hexagonal_x: the direction along X in the vendor's hexagonal crystals.
        stated_points, stated_step: the header's count and step along x, if it has them.
    """

    x: Float[np.ndarray, "point"]
    y: Float[np.ndarray, "point"]
    angles: Float[np.ndarray, "point 3"]
    numbers: Int[np.ndarray, "point"]
    phases: dict[int, Phase]
    hexagonal_x: str
    stated_points: float | None = None
    stated_step: float | None = None

    def to_map(
        self,
        selection: Selection,
        active: bool,
        hexagonal_x: str | None,
        monoclinic_axis: str | None,
    ) -> EBSDMap:
        """The map of the chosen phases. The points' own coordinates overrule the header."""
        placed = np.isfinite(self.x) & np.isfinite(self.y)
        numbers = np.where(np.isfinite(self.angles).all(axis=1), self.numbers, NOT_INDEXED)[placed]
        points = self.x[placed], self.y[placed], self.angles[placed]
        ebsd = EBSDMap.chosen(*points, numbers, self.phases, selection)
        if self.stated_points and self.stated_points != len(self.x):
            short = ", so it may have been cut short" * (len(self.x) < self.stated_points)
            warn(
                f"the header has {self.stated_points:,.0f} points, but the file has "
                f"{len(self.x):,}{short}."
            )
        if self.stated_step and abs(self.stated_step / ebsd.grid.step[0] - 1) > 0.02:
            warn(
                f"the header gives the step as {self.stated_step:g}, but the points are "
                f"{ebsd.grid.step[0]:g} apart. The points are followed."
            )
        is_hexagonal = any(phase.symmetry in HEXAGONAL_LATTICES for phase in ebsd.material)
        axes = {two_fold_axis(x.cell) or "z" for x in ebsd.material if x.symmetry == "2/m"}
        if len(axes) > 1 and not monoclinic_axis:
            raise InputError(
                "the cells of the monoclinic phases do not agree on their two-fold axis: give "
                "--monoclinic-axis, or leave a phase out with --phase"
            )
        along_x = hexagonal_x or (self.hexagonal_x if is_hexagonal else "a")
        two_fold = monoclinic_axis or max(axes, default="z")
        return ebsd.read_as(Conventions(False, active, "opposite", along_x, two_fold))


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def as_cell(words: Iterable[object]) -> tuple[float, ...]:
    """Three edges and three angles, or nothing if a header lacks one of them."""
    cell = tuple(header_number(str(word)) or 0.0 for word in words)
    return cell if len(cell) == 6 and all(0 < each < np.inf for each in cell) else ()


def two_fold_axis(cell: tuple[float, ...]) -> str | None:
    """Of a monoclinic cell, if one oblique angle shows it to be along Y or Z."""
    oblique = [abs(angle - 90) > 0.01 for angle in cell[3:]]
    return {(False, True, False): "y", (False, False, True): "z"}.get(tuple(oblique))  # type: ignore[arg-type]


def header_number(word: str | None) -> float | None:
    """A number with a decimal point or comma, or None for anything else."""
    try:
        return float((word or "").replace(",", "."))
    except ValueError:
        return None


def read_rows(text: str, start: int, least: int) -> Float[np.ndarray, "point column"]:
    """The rows from character `start` on, of `least` numbers or more. A broken last row goes."""
    lines, above = split_numbers(text[start:]), text.count("\n", 0, start)
    if not len(lines.widths):
        raise InputError("there is a header, but no rows of numbers: export the map again")
    width = int(np.bincount(lines.widths).argmax())
    if width < least:
        raise InputError(f"a row needs at least {least} numbers, but most have {width}")
    faulty = sorted([*lines.line_numbers[lines.widths != width], *lines.worded])
    if faulty and faulty[0] < lines.line_numbers[-1]:
        raise InputError(
            f"line {above + faulty[0]} should hold {width} numbers, like the others: "
            "correct or remove it"
        )
    if faulty:
        warn(f"line {above + faulty[0]}, at the end, is not a whole row, and is left out.")
    return lines.without(lines.widths != width).values.reshape(-1, width)
