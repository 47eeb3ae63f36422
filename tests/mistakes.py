"""Junctions as they are read from a file that was written by other conventions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gbe_jax.crystal.rotations import from_bunge, to_bunge
from gbe_jax.data.junctions import Junctions
from gbe_jax.evaluation.checks.readings import compare_readings


def _pair_with_next(junctions: Junctions) -> Junctions:
    return replace(junctions, normals_sample=np.roll(junctions.normals_sample, 1, axis=1))


# What the default reading makes of a file that is written in another way.
MISTAKES: dict[str, Callable[[Junctions], Junctions]] = {
    "--radians": lambda j: replace(
        j, orientations=from_bunge(to_bunge(j.orientations, degrees=False))
    ),
    "--active": lambda j: replace(j, orientations=j.orientations.mT),
    "--pairing next": _pair_with_next,
    "--symmetry": lambda j: replace(j, symmetry="6/mmm" if j.symmetry == "m-3m" else "m-3m"),
}


def named_options(junctions: Junctions) -> str:
    """The options that the check recommends; empty if it recommends none."""
    advice = compare_readings(junctions, junctions.triplets()).advice or ""
    return advice[advice.find("--") :].rstrip(".")


def join(first: Junctions, second: Junctions) -> Junctions:
    """Two sets as one file would hold them, with no mark at the joint."""
    joined = Junctions.concatenate([first, replace(second, symmetry=first.symmetry)])
    return replace(joined, sources=None)
