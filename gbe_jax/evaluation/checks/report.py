"""What the checks found, for a person and for a program."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gbe_jax.data.comparison import Comparison
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import name_junctions, warn
from gbe_jax.evaluation.checks import mistakes
from gbe_jax.evaluation.checks.blocks import describe_blocks, find_blocks
from gbe_jax.evaluation.checks.coverage import NEAR_DEGREES, shares_covered
from gbe_jax.evaluation.checks.readings import FEWEST_LINES, Ruling, compare_readings
from gbe_jax.evaluation.phases import count_junctions
from gbe_jax.threads import single_threaded_blas

_PERCENTILES = (0, 5, 50, 95, 100)


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `check`. Print it to read it. Junctions are given by their index from 0.

    Attributes:
        num_lines: distinct triplets of grains among the usable junctions.
        left_out: for each fault that occurs, the junctions that a fit will leave out.
        repeated: junctions that repeat an earlier one, geometry and all.
        reflex: junctions with a dihedral angle over 180°.
        dihedral_degrees: the least, the 5th, 50th and 95th percentiles, and the greatest.
        tilt_degrees: the same for the angle by which a normal is off perpendicular to its line.
        coverage: the share of all boundaries that have a measured one within 5°, and within 10°.
        held_out: a quick fit against a constant energy, or None if the lines are too few.
        sample_frame: the same for a fit that sees only the normals, in the sample frame.
        warnings: likely mistakes, each with its remedy.
        misreadings: those of the warnings which mean that the input was probably read wrongly.
        junction_kinds: the number of usable junctions at which each three phases meet.
    """

    symmetry: str
    num_junctions: int
    num_usable: int
    num_lines: int
    left_out: dict[str, list[int]]
    repeated: list[int]
    reflex: list[int]
    dihedral_degrees: list[float]
    tilt_degrees: list[float]
    coverage: dict[int, float]
    held_out: Comparison | None
    sample_frame: Comparison | None
    warnings: list[str]
    misreadings: list[str]
    junction_kinds: dict[str, int] = field(default_factory=dict)

    @property
    def has_signal(self) -> bool:
        """Whether the quick fit predicts held-out junctions better than a constant energy."""
        return self.held_out is not None and self.held_out.is_better()

    def warn(self) -> None:
        """Issue each warning as a `DataWarning`."""
        for message in self.warnings:
            warn(message)

    def summary(self) -> dict[str, Any]:
        """The findings as JSON values, with counts in place of lists of junctions."""
        held_out = self.held_out and self.held_out._asdict() | {"has_signal": self.has_signal}
        return vars(self) | {
            "left_out": {fault: len(found) for fault, found in self.left_out.items()},
            "repeated": len(self.repeated),
            "reflex": len(self.reflex),
            "held_out": held_out,
            "sample_frame": self.sample_frame
            and self.sample_frame._asdict() | {"is_distorted": self.sample_frame.is_better()},
        }

    def __repr__(self) -> str:
        faults = [f"{name_junctions(found)}: {fault}" for fault, found in self.left_out.items()]
        near = " and ".join(f"{share:.0%} lie within {at}°" for at, share in self.coverage.items())
        rows = [
            ("junctions", f"{self.num_junctions:,}, of which {self.num_usable:,} are usable"),
            ("triple lines", f"{self.num_lines:,} (records of the same three grains count once)"),
            ("symmetry", self.symmetry),
            *(("phases", f"{kind}: {count:,}") for kind, count in self.junction_kinds.items()),
            *(("degenerate", fault) for fault in faults or ["none"]),
            ("repeated", _listing(self.repeated)),
            ("dihedral angles", _spread(self.dihedral_degrees)),
            ("over 180°", _listing(self.reflex)),
            ("off perpendicular", _spread(self.tilt_degrees)),
            ("coverage", f"of all boundaries, {near} of a measured one"),
            ("signal", self._signal()),
            ("sample frame", self._distortion()),
        ]
        return "\n".join(f"{label:<19}{text}" for label, text in rows)

    def _signal(self) -> str:
        if self.held_out is None:
            return f"not tested: that takes {FEWEST_LINES} triple lines"
        return (
            f"{'yes' if self.has_signal else 'none found'}: a quick fit leaves "
            f"{self.held_out.ratio:.1%} ± {self.held_out.standard_error:.1%} of a constant "
            "energy's held-out residual"
        )

    def _distortion(self) -> str:
        if self.sample_frame is None:
            return "not tested"
        if not self.sample_frame.is_better():
            return "no distortion found"
        return (
            f"directions in the sample explain {1 - self.sample_frame.ratio:.1%} ± "
            f"{self.sample_frame.standard_error:.1%} of the residual, as with a wrong layer "
            "spacing, elongated grains or a sharp texture"
        )


@single_threaded_blas()
def check(junctions: Junctions) -> Report:
    """What `gbe_jax.check` gives for junctions with normals."""
    faults = junctions.faults()
    is_usable = ~np.any(list(faults.values()), axis=0)
    usable, indices = junctions[is_usable], np.flatnonzero(is_usable)
    dihedrals, tilts = junctions.dihedral_angles, junctions.tilts
    widest = np.where(is_usable, dihedrals.max(axis=1), 0)

    ruling, num_lines, repeated = Ruling(), 0, indices[:0]
    misreadings: list[str] = []
    doubts: list[str] = []
    coverage = dict.fromkeys(NEAR_DEGREES, 0.0)
    if len(usable):
        triplets = usable.triplets()
        ruling = compare_readings(usable, triplets)
        misreadings += _misreadings(junctions, indices, triplets, ruling)
        misreadings += mistakes.sectioned(junctions)
        misreadings += [] if ruling.reading else mistakes.turned_frame(usable)
        doubts += mistakes.ids_in_conflict(usable, triplets)
        if len(own := usable.boundaries[usable.interfaces.ravel() == 0]):  # the main phase's
            coverage = shares_covered(own, usable.symmetry)
        num_lines, repeated = int(triplets.max()) + 1, indices[mistakes.repeats(usable, triplets)]

    doubts += mistakes.tilted(junctions)
    if len(repeated):
        doubts.append(
            f"{name_junctions(repeated)}: a repeat of an earlier junction. Repeats add nothing; "
            "check whether a file was joined twice."
        )
    return Report(
        symmetry=junctions.material.describe(),
        num_junctions=len(junctions),
        num_usable=len(usable),
        num_lines=num_lines,
        left_out={why: np.flatnonzero(mask).tolist() for why, mask in faults.items() if mask.any()},
        repeated=repeated.tolist(),
        reflex=np.flatnonzero(widest > 180).tolist(),
        dihedral_degrees=np.percentile(dihedrals, _PERCENTILES).tolist(),
        tilt_degrees=np.percentile(tilts, _PERCENTILES).tolist(),
        coverage=coverage,
        held_out=ruling.held_out,
        sample_frame=ruling.sample_frame,
        warnings=misreadings + doubts,
        misreadings=misreadings,
        junction_kinds=count_junctions(usable),
    )


def _misreadings(
    junctions: Junctions, usable: np.ndarray, triplets: np.ndarray, ruling: Ruling
) -> list[str]:
    """Advice for the whole set, or else for its parts where those differ."""
    best = ruling.reading or junctions[usable]
    if not best.read_as.radians and (found := list(mistakes.partly_in_radians(junctions))):
        return found
    if blocks := find_blocks(best, triplets):
        return [describe_blocks(blocks, best, junctions, usable)]
    return [ruling.advice] if ruling.advice else []


def _listing(indices: list[int]) -> str:
    return name_junctions(indices, 5) if indices else "none"


def _spread(percentiles: list[float]) -> str:
    least, low, median, high, most = (f"{value:.1f}°" for value in percentiles)
    return f"median {median}; 90% from {low} to {high}; all from {least} to {most}"
