"""What Oxford's formats share: numbered Laue groups, phase 0 for no phase, and X ∥ a*."""

from collections.abc import Iterable

import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.crystal.space_groups import settle
from gbe_jax.crystal.symmetry import LAUE_GROUPS
from gbe_jax.data.selection import NOT_INDEXED
from gbe_jax.io.readers.ebsd.rows import as_cell, whole
from gbe_jax.io.readers.ebsd.scan import Scan, as_numbers


def oxford_phase(
    name: str, laue_group: object, space_group: object, cell: Iterable[object] = ()
) -> Phase:
    """A phase by the number of its Laue group or, if that is blank, of its space group."""
    laue, edges = dict(enumerate(LAUE_GROUPS, start=1)).get(whole(laue_group), ""), as_cell(cell)
    return Phase(name, settle(laue, whole(space_group), edges), cell=edges)


def oxford_scan(
    x: np.ndarray, y: np.ndarray, angles: np.ndarray, numbers: np.ndarray, phases: dict[int, Phase]
) -> Scan:
    return Scan(x, y, angles, np.where(numbers > 0, as_numbers(numbers), NOT_INDEXED), phases, "a*")


def without_guesses(numbers: np.ndarray, is_guessed: np.ndarray) -> np.ndarray:
    """Phase numbers, with 0 for the points that a clean-up copied from their neighbours.

    Taken as measured, they would pass off the clean-up's rounded junctions as real.
    """
    return np.where(is_guessed, 0, numbers) if (numbers[~is_guessed] > 0).any() else numbers
