"""What EDAX's formats share: codes for symmetry, and marks for points that are not indexed."""

import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.data.selection import NOT_INDEXED
from gbe_jax.io.ebsd.scan import FULL_TURN, Scan, warn

# Monoclinic groups and -3m are missing, since programs disagree on their two-fold axes.
LAUE_GROUPS = {
    "1": "-1", "22": "mmm", "4": "4/m", "42": "4/mmm", "3": "-3", "6": "6/m", "62": "6/mmm",
    "23": "m-3", "43": "m-3m", "432": "m-3m", "m3m": "m-3m", "m-3m": "m-3m", "622": "6/mmm",
    "6/mmm": "6/mmm",
}  # fmt: skip
_NO_POSITION = -1111111.0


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
    indexed = ~marked & ~(confidence < 0) & (numbers >= 0) & ~((confidence == 0) & ~angles.any(1))
    if (np.abs(angles[indexed]) > 2 * FULL_TURN).any(axis=1).sum() > indexed.sum() / 2:
        warn("the Euler angles are too large for radians, and are read as degrees.")
        angles = np.radians(angles)
    indexed &= (np.abs(angles) < 4 * np.pi - 1e-3).all(axis=1)
    # A map of one phase numbers it 0, whatever its header says. Otherwise 0 is no phase.
    if len(phases) <= 1 and not (numbers[indexed] > 0).any():
        numbers = np.full(len(x), next(iter(phases), 1))
    elif 0 not in phases:
        indexed &= numbers != 0
    x = np.where(x == _NO_POSITION, np.nan, x)
    return Scan(x, y, angles, np.where(indexed, numbers, NOT_INDEXED).astype(int), phases, "a")
