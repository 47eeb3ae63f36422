"""Would the file make more sense if it were read another way?"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from gbe_jax.crystal.conventions import PAIRINGS, Conventions
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.crystal.symmetry import CUBIC
from gbe_jax.data.junctions import Junctions
from gbe_jax.evaluation.checks.quick_fit import (
    Comparison,
    constant_losses,
    crystal_features,
    held_out_losses,
    sample_features,
)

FEWEST_LINES = 30
_MOST_LINES, _MOST_JUNCTIONS = 2000, 4000
# A dozen readings get a chance, so each must clear a higher bar than one alone would.
_STANDARD_ERRORS, _LEAST_GAIN = 3.5, 0.02
_OTHER_SYMMETRY = {CUBIC: "6/mmm", "6/mmm": CUBIC}


class Verdict(NamedTuple):
    """Quick fits in the crystal and in the sample frame, each against a constant energy."""

    held_out: Comparison | None = None
    sample_frame: Comparison | None = None
    advice: str | None = None


def compare_readings(junctions: Junctions, triplets: Int[np.ndarray, "junction"]) -> Verdict:
    """Fit a sample of usable junctions under each reading, and score each on held-out lines."""
    chosen, lines = _sample(triplets)
    sample = junctions[chosen]
    base, advice = sample, None
    if (angles := _as_radians(sample)) is not None:
        read_as = replace(sample.read_as, radians=True)
        base = replace(sample, orientations=read_as.from_angles(angles), read_as=read_as)
        advice = (
            "no Bunge angle exceeds 2π, so they look like radians, but were read as degrees. "
            "Read the file with"
        )
    if lines.max(initial=0) + 1 < FEWEST_LINES:
        return Verdict(None, None, advice and f"{advice} {_options(base, sample)}.")

    constant = constant_losses(sample, lines)
    held_out = Comparison.of(held_out_losses(sample, lines, crystal_features), constant)
    blind = held_out_losses(sample, lines, sample_features)
    readings = [base, *_other_readings(base)]
    losses = [held_out_losses(each, lines, crystal_features, sample_features) for each in readings]
    best = int(np.argmin(np.mean(losses, axis=1)))
    gains = [Comparison.of(losses[best], rival) for rival in (losses[0], blind)]
    if all(gain.is_better(_STANDARD_ERRORS) and gain.ratio < 1 - _LEAST_GAIN for gain in gains):
        base = readings[best]
        advice = advice or (
            "read another way, the junctions fit better: a quick fit's held-out residual falls "
            f"by {1 - gains[0].ratio:.0%} ± {gains[0].standard_error:.0%}. Check how the file was "
            "written; it probably needs"
        )
    sample_frame = Comparison.of(blind, constant)
    return Verdict(held_out, sample_frame, advice and f"{advice} {_options(base, sample)}.")


def _sample(triplets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The records of some lines drawn at random, and those lines numbered from 0."""
    lines = np.unique(triplets, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    lines = rng.permutation(lines.max() + 1)[lines]
    chosen = rng.permutation(np.flatnonzero(lines < _MOST_LINES))[:_MOST_JUNCTIONS]
    return chosen, np.unique(lines[chosen], return_inverse=True)[1]


def _as_radians(junctions: Junctions) -> np.ndarray | None:
    """The angles as they were written, if they were read as degrees and are all tiny."""
    angles = (to_bunge(junctions.read_as.to_matrices(junctions.orientations)) + 180) % 360 - 180
    tiny = np.abs(angles).max(axis=-1) < 2 * np.pi + 0.01
    # Not quite all, since at Φ = 0 the other two angles come back as their sum.
    return angles if tiny.mean() > 0.9 and not junctions.read_as.radians else None


def _other_readings(junctions: Junctions) -> Iterator[Junctions]:
    current = junctions.read_as
    written = current.to_matrices(junctions.orientations)
    symmetries = dict.fromkeys(
        [junctions.symmetry, _OTHER_SYMMETRY.get(junctions.symmetry, junctions.symmetry)]
    )
    for symmetry, active, pairing in product(symmetries, (False, True), PAIRINGS):
        axis = current.hexagonal_x if symmetry == junctions.symmetry else "a"
        other = Conventions(current.radians, active, pairing, axis)
        if (symmetry, other) != (junctions.symmetry, current):
            shift = PAIRINGS[current.pairing] - PAIRINGS[pairing]
            normals = np.roll(junctions.normals_sample, shift, axis=1)
            errors = junctions.standard_errors
            yield replace(
                junctions,
                orientations=other.from_matrices(written),
                normals_sample=normals,
                symmetry=symmetry,
                read_as=other,
                standard_errors=None if errors is None else np.roll(errors, shift, axis=1),
            )


def _options(wanted: Junctions, current: Junctions) -> str:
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
