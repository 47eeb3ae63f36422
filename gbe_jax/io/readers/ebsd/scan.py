"""What every format of EBSD map comes down to, and the steps from there to a map."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.phases import Material, Phase
from gbe_jax.crystal.space_groups import two_fold_axis
from gbe_jax.crystal.symmetry import HEXAGONAL_LATTICES
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.points import are_crystals
from gbe_jax.data.selection import NOT_INDEXED, Selection
from gbe_jax.errors import InputError, warn
from gbe_jax.io.options import ReadOptions

FULL_TURN = 2 * np.pi + 0.01
_MOST_PHASE_NUMBER = 254  # 255 is no phase
_MOST_SLICES = 5000


class Scan(NamedTuple):
    """A file's points, with Bunge angles in radians.

    Attributes:
        numbers: each point's key in `phases`, or negative. So is 0, unless `phases` has it.
        hexagonal_x: the direction along X in the vendor's hexagonal crystals, with a ? if unsure.
        z: if the points may fill a volume.
        stated_points, stated_step: the header's count and step along x, if it has them.
        stated_frame: as `--frame` names it. Only a stack relies on it.
        stated_turn: as in `EBSDMap`.
    """

    x: Float[np.ndarray, "point"]
    y: Float[np.ndarray, "point"]
    angles: Float[np.ndarray, "point 3"]
    numbers: Int[np.ndarray, "point"]
    phases: dict[int, Phase]
    hexagonal_x: str
    z: Float[np.ndarray, "point"] | None = None
    stated_points: float | None = None
    stated_step: float | None = None
    stated_frame: str | None = None
    stated_turn: tuple[float, ...] = ()

    def slices(self) -> Iterator[Self]:
        """Itself, or a scan for each z, in rising order. Each has the z of its first point."""
        if self.z is None or not np.ptp(z := np.nan_to_num(self.z, posinf=0, neginf=0)):
            yield self._replace(z=None)
            return
        order = np.argsort(z, kind="stable")
        starts = np.flatnonzero(np.diff(z[order])) + 1
        if len(starts) >= min(_MOST_SLICES, len(z) / 9):
            raise InputError("the values of z make no slices: correct that column, or remove it")
        for rows in np.split(order, starts):
            own = {name: getattr(self, name)[rows] for name in ("x", "y", "angles", "numbers")}
            yield self._replace(**own, z=z[rows[:1]], stated_points=None)

    def to_map(self, selection: Selection, options: ReadOptions) -> EBSDMap:
        """The map of the chosen phases. The points' own coordinates overrule the header."""
        placed = np.isfinite(self.x) & np.isfinite(self.y)
        numbers, phases = self._indexed()[placed], self.phases
        if selection.symmetry == "-3m" and options.hexagonal_x:  # the user has settled the axes
            phases = {
                n: x._replace(symmetry=x.symmetry.replace("31", "3")) for n, x in phases.items()
            }
        points = self.x[placed], self.y[placed], self.angles[placed]
        ebsd = EBSDMap.chosen(*points, numbers, phases, selection)
        if self.stated_points and self.stated_points != len(self.x):
            short = ", so it omits some or was cut short" * (len(self.x) < self.stated_points)
            warn(
                f"the header has {self.stated_points:,.0f} points, but the file has "
                f"{len(self.x):,}{short}."
            )
        is_whole = ebsd.grid.size > 0.9 * len(numbers)  # and no coarser than its points
        if self.stated_step and is_whole and abs(self.stated_step / ebsd.grid.step[0] - 1) > 0.02:
            warn(
                f"the header gives the step as {self.stated_step:g}, but the points are "
                f"{ebsd.grid.step[0]:g} apart. The points are followed."
            )
        along_x = options.hexagonal_x or self._along_x(ebsd.material)
        two_fold = options.monoclinic_axis or _two_fold(ebsd.material)
        ebsd = ebsd.read_as(Conventions(False, options.active, "opposite", along_x, two_fold))
        return replace(ebsd, stated_turn=self.stated_turn if any(self.stated_turn) else ())

    def _indexed(self) -> Int[np.ndarray, "point"]:
        is_sound = np.isfinite(self.angles).all(axis=1) & (self.numbers <= _MOST_PHASE_NUMBER)
        is_sound &= (self.numbers > 0) | ((self.numbers == 0) & (0 in self.phases))
        return np.where(is_sound, self.numbers, NOT_INDEXED)

    def _along_x(self, material: Material) -> str:
        if not any(phase.symmetry in HEXAGONAL_LATTICES for phase in material):
            return "a"
        if (along := self.hexagonal_x.removesuffix("?")) != self.hexagonal_x:
            warn(
                f"the file does not say how its hexagonal crystals lie, so X ∥ {along} is "
                "assumed. Give --hexagonal-x: EDAX has a, and Oxford a*."
            )
        return along


def as_numbers(column: np.ndarray) -> Int[np.ndarray, "point"]:
    """A column of phases. What cannot be one is `NOT_INDEXED`."""
    return np.where((column >= 0) & (column <= _MOST_PHASE_NUMBER), column, NOT_INDEXED).astype(int)


def in_radians(angles: np.ndarray, *, degrees: bool) -> np.ndarray:
    """Bunge angles whose format has them in `degrees` or not. Their range overrules that."""
    largest = np.abs(angles[np.isfinite(angles).all(axis=1)]).max(axis=1)
    largest = largest[largest > 0]
    could_be_radians = (largest <= FULL_TURN) | (abs(largest - 4 * np.pi) < 1e-3)
    if degrees and len(largest) and could_be_radians.all():
        warn("no Euler angle exceeds 2π, so they are read as radians.")
        return angles
    if not degrees and np.sum(largest > 2 * FULL_TURN) > len(largest) / 2:
        warn("the Euler angles are too large for radians, and are read as degrees.")
        degrees = True
    return np.radians(angles) if degrees else angles


def counted_from_zero(angles: np.ndarray, numbers: np.ndarray) -> bool:
    """Whether 0 is a phase, and not the mark of a point that was not indexed."""
    return not (numbers > 0).any() or are_crystals(angles, numbers == 0)


def _two_fold(material: Material) -> str:
    cells = [phase.cell for phase in material if phase.symmetry == "2/m"]
    if len(axes := {two_fold_axis(cell) for cell in cells if cell}) > 1 or None in axes:
        raise InputError(
            "the cells of the monoclinic phases do not agree on a two-fold axis along Y or Z: give "
            "--monoclinic-axis, or leave a phase out with --phase"
        )
    if cells and not axes:
        warn("the two-fold axis is taken along Z. Say which it is with --monoclinic-axis.")
    return next(iter(axes), None) or "z"
