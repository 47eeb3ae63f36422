"""What Oxford's formats share: numbered Laue groups, phase 0 for no phase, and X ∥ a*."""

from collections.abc import Iterable

import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.data.selection import NOT_INDEXED
from gbe_jax.io.ebsd.scan import Scan, as_cell, header_number, two_fold_axis
from gbe_jax.io.grain_maps import laue_of_space_group

# Monoclinic groups and -3m are missing, since programs disagree on their two-fold axes.
_LAUE_GROUPS = {
    1: "-1", 3: "mmm", 4: "4/m", 5: "4/mmm", 6: "-3", 8: "6/m", 9: "6/mmm", 10: "m-3", 11: "m-3m",
}  # fmt: skip
_MONOCLINIC = 2


def oxford_phase(
    name: str, laue_group: object, space_group: object, cell: Iterable[object] = ()
) -> Phase:
    """A phase by the number of its Laue group or, if that is blank, of its space group."""
    laue, space = (int(header_number(str(each)) or 0) for each in (laue_group, space_group))
    symmetry, edges = _LAUE_GROUPS.get(laue) if laue else laue_of_space_group(space), as_cell(cell)
    is_settled = laue == _MONOCLINIC and two_fold_axis(edges)
    return Phase(name, "2/m" if is_settled else symmetry or "", cell=edges)


def oxford_scan(
    x: np.ndarray, y: np.ndarray, angles: np.ndarray, numbers: np.ndarray, phases: dict[int, Phase]
) -> Scan:
    return Scan(x, y, angles, np.where(numbers > 0, numbers, NOT_INDEXED).astype(int), phases, "a*")


def without_guesses(numbers: np.ndarray, bands: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Phase numbers, with 0 for the points that a clean-up copied from their neighbours.

    Those keep their error code and have no bands. Taken as measured, they would pass off the
    clean-up's rounded junctions as real.
    """
    guessed = (bands == 0) & (errors != 0)
    return np.where(guessed, 0, numbers) if (numbers[~guessed] > 0).any() else numbers
