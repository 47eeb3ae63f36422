"""Would the file make more sense if it were read another way?"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from gbe_jax.crystal.conventions import PAIRINGS, Conventions
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.crystal.symmetry import CUBIC
from gbe_jax.data.comparison import Comparison
from gbe_jax.data.junctions import Junctions
from gbe_jax.evaluation.checks.quick_fit import (
    constant_losses,
    crystal_features,
    held_out_losses,
    sample_features,
)

FEWEST_LINES = 30
_MOST_LINES, _MOST_JUNCTIONS = 2000, 4000
# A dozen readings get a chance, so each must clear a higher bar than one alone would.
_STANDARD_ERRORS, LEAST_GAIN = 3.5, 0.02
_OTHER_SYMMETRY = {CUBIC: "6/mmm", "6/mmm": CUBIC}


class Ruling(NamedTuple):
    """Quick fits in the crystal and in the sample frame, each against a constant energy.

    If the junctions were misread, `reading` holds them as they should be, and `advice` says how.
    """

    held_out: Comparison | None = None
    sample_frame: Comparison | None = None
    advice: str | None = None
    reading: Junctions | None = None


def compare_readings(junctions: Junctions, triplets: Int[np.ndarray, "junction"]) -> Ruling:
    """Fit a sample of usable junctions under each reading, and score each on held-out lines."""
    chosen, lines = sample_lines(triplets)
    base, advice, held_out, sample_frame = junctions, None, None, None
    if in_radians(junctions[chosen]).mean() > 0.9:
        read_as = replace(junctions.read_as, radians=True)
        orientations = read_as.from_angles(_as_written(junctions), junctions.groups)
        base = replace(junctions, orientations=orientations, read_as=read_as)
        advice = (
            "no Bunge angle exceeds 2π, so they look like radians, but were read as degrees. "
            "Read the file with"
        )
    if lines.max(initial=0) + 1 >= FEWEST_LINES:
        sample = junctions[chosen]
        constant = constant_losses(sample, lines)
        held_out = Comparison.of(held_out_losses(sample, lines, crystal_features), constant)
        blind = held_out_losses(sample, lines, sample_features)
        sample_frame = Comparison.of(blind, constant)
        readings = [base[chosen], *other_readings(base[chosen])]
        losses = [held_out_losses(r, lines, crystal_features, sample_features) for r in readings]
        best = int(np.argmin(np.mean(losses, axis=1)))
        gains = [Comparison.of(losses[best], rival) for rival in (losses[0], blind)]
        if all(gain.is_better(_STANDARD_ERRORS) and gain.ratio < 1 - LEAST_GAIN for gain in gains):
            base = reread(base, readings[best].read_as, readings[best].symmetry)
            advice = advice or (
                "read another way, the junctions fit better: a quick fit's held-out residual "
                f"falls by {1 - gains[0].ratio:.0%} ± {gains[0].standard_error:.0%}. Check how "
                "the file was written; it probably needs"
            )
    if advice is None:
        return Ruling(held_out, sample_frame)
    return Ruling(held_out, sample_frame, f"{advice} {name_options(base, junctions)}.", base)


def sample_lines(triplets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The records of some lines drawn at random, and those lines numbered from 0."""
    lines = np.unique(triplets, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    lines = rng.permutation(lines.max() + 1)[lines]
    chosen = rng.permutation(np.flatnonzero(lines < _MOST_LINES))[:_MOST_JUNCTIONS]
    return chosen, np.unique(lines[chosen], return_inverse=True)[1]


def in_radians(junctions: Junctions) -> Bool[np.ndarray, "junction"]:
    """The junctions that were read as degrees, though none of their angles exceeds 2π."""
    # Φ alone clears most junctions, and costs far less than all three angles.
    written = junctions.read_as.to_matrices(junctions.orientations, junctions.groups)
    found = (written[..., 2, 2].min(axis=1) > 0.99) & (not junctions.read_as.radians)
    angles = np.abs(_as_written(junctions[found]))
    angles[..., 0] /= 1 + (angles[..., 1] == 0)  # at Φ = 0, φ1 comes back as φ1 + φ2
    found[found] = angles.max(axis=(1, 2)) < 2 * np.pi + 0.01
    return found


def other_readings(junctions: Junctions, *, any_symmetry: bool = True) -> Iterator[Junctions]:
    """The junctions under each other sense and pairing, and perhaps the other common symmetry."""
    current, symmetries = junctions.read_as, [junctions.symmetry]
    if any_symmetry and not junctions.has_phases and junctions.symmetry in _OTHER_SYMMETRY:
        symmetries.append(_OTHER_SYMMETRY[junctions.symmetry])
    for symmetry, active, pairing in product(symmetries, (False, True), PAIRINGS):
        axis = current.hexagonal_x if symmetry == junctions.symmetry else "a"
        other = replace(current, active=active, pairing=pairing, hexagonal_x=axis)
        if (symmetry, other) != (junctions.symmetry, current):
            yield reread(junctions, other, symmetry)


def _as_written(junctions: Junctions) -> np.ndarray:
    return (
        to_bunge(junctions.read_as.to_matrices(junctions.orientations, junctions.groups)) + 180
    ) % 360 - 180


def reread(junctions: Junctions, other: Conventions, symmetry: str) -> Junctions:
    current, errors, groups = junctions.read_as, junctions.standard_errors, junctions.groups
    shift = PAIRINGS[current.pairing] - PAIRINGS[other.pairing]
    return replace(
        junctions,
        orientations=other.from_matrices(
            current.to_matrices(junctions.orientations, groups), groups
        ),
        normals_sample=np.roll(junctions.normals_sample, shift, axis=1),
        symmetry=symmetry,
        read_as=other,
        standard_errors=None if errors is None else np.roll(errors, shift, axis=1),
    )


def name_options(wanted: Junctions, current: Junctions) -> str:
    """The options that lead from one reading to the other."""
    new, old = wanted.read_as, current.read_as
    changes = {
        "--radians": new.radians != old.radians,
        "--active" if new.active else "no --active": new.active != old.active,
        f"--pairing {new.pairing}": new.pairing != old.pairing,
        f"--symmetry {wanted.symmetry}": wanted.symmetry != current.symmetry,
        "no --hexagonal-x": new.hexagonal_x != old.hexagonal_x,
    }
    return " and ".join(option for option, differs in changes.items() if differs)
