"""What EDAX's formats share: codes for symmetry, and marks for points that are not indexed."""

import re

import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.crystal.space_groups import LAUE_CLASSES, Cell, settle
from gbe_jax.data.selection import NOT_INDEXED
from gbe_jax.errors import warn
from gbe_jax.io.readers.ebsd.scan import Scan, as_numbers, counted_from_zero, in_radians

# A code has the digits of a Laue group's rotations, or counts the point groups from 100.
_LAUE_CODES = {
    **LAUE_CLASSES,
    **{"20": "2/m", "22": "mmm", "42": "4/mmm", "62": "6/mmm", "43": "m-3m", "m3m": "m-3m"},
    **{str(code): laue for code, laue in enumerate(LAUE_CLASSES.values(), start=100)},
}
_NO_POSITION = -1111111.0


def edax_phase(name: str, codes: list[object], space_group: int = 0, cell: Cell = ()) -> Phase:
    """By the first of its `codes` that is known. One may be a name, as 'Cubic (Oh) [m3m]' is."""
    words = (re.sub(r".*\[|\].*|\.0+$", "", str(each).strip().lower()) for each in codes)
    laue = next((_LAUE_CODES[word] for word in words if word in _LAUE_CODES), "")
    return Phase(name, settle(laue, space_group, cell), cell=cell)


def edax_scan(
    x: np.ndarray,
    y: np.ndarray,
    angles: np.ndarray,
    confidence: np.ndarray,
    numbers: np.ndarray,
    phases: dict[int, Phase],
) -> Scan:
    """Unindexed points have an angle of 4π, a negative confidence index or a negative phase."""
    marked = (np.abs(angles - 4 * np.pi) < 1e-3).sum(axis=1) > 1
    is_lost = marked | (confidence < 0) | ((confidence == 0) & ~angles.any(axis=1))
    angles = in_radians(np.where(is_lost[:, None], np.nan, angles), degrees=False)
    is_lost |= ~(np.abs(angles) < 4 * np.pi - 1e-3).all(axis=1)
    numbers = np.where(is_lost, NOT_INDEXED, as_numbers(numbers))
    # A map of one phase numbers it 0, whatever its header says. So do some programs the first of
    # several, and then no point has the last number.
    is_short = numbers.max() < max(phases, default=1)
    if 0 not in phases and is_short and counted_from_zero(angles, numbers):
        first = min(phases, default=1)
        numbers = np.where(numbers < 0, numbers, numbers + first)
        if len(phases) > 1:
            warn(
                f"the rows count the phases from 0, but the header from {first}, so phase 0 is "
                f"read as {first}, and so on. Check that against your map."
            )
    return Scan(np.where(x == _NO_POSITION, np.nan, x), y, angles, numbers, phases, "a")
