"""The direction of each trace at its junction, with a standard error.

A chord points away from the tangent by half the arc's turn, and smoothing pulls angles toward
120°, as the microscope itself has done. So the map's `rounding` is learned, and then `arcs` with
its `hooks` are fitted to the unsmoothed `arms`, within their `windows`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from gbe_jax.data.sections.arcs import WEDGES, Arcs, Windows, fit_arcs
from gbe_jax.data.sections.arms import Arms
from gbe_jax.data.sections.rounding import Rounding, learn_rounding
from gbe_jax.data.sections.windows import Mirrors, find_windows

FATES = ("measured", "a grain is too small", "a boundary is too short", "no arcs fit")
"""What may become of a junction. The first that holds is the reason why it is left out."""

_FEWEST_STEPS, _FEWEST_RADII = 2.0, 1.5  # of an arm
_TIP_STEPS = 1.0  # the least radius of a grain, beyond that of the rounding
_LAMELLA_STEPS = 5  # a grain with so long a twin is a lamella, and is real however thin
_MOST_ERROR_DEGREES = 55.0
_UNSEEN_DEGREES = 2.0  # the error of an angle from changes of curvature too slight to see
_THIRD = 2 * np.pi / 3
# Just before a junction a boundary bends toward its true angle, and no hook restores what the probe
# and the grid hide of that. In simulated maps it is the share radius/length of an angle's distance
# from 120°, give or take a half or the grid's own share. A twin causes no such bend.
_GRID_RADIUS, _MOST_LOST = 0.4, 0.3


class Traces(NamedTuple):
    """Places are in steps, and angles in degrees.

    Attributes:
        places: where the three arcs meet.
        directions: unit tangents, pointing away from the junction.
        angles, errors: the angle inside grain k, between traces k + 1 and k + 2, and its standard
            error.
        fates: each junction's place in `FATES`.
        contrast_errors: the share by which its angles may lie too far from 120°, or too near,
            for each of the two errors of the rounding.
    """

    places: Complex[np.ndarray, "junction"]
    directions: Complex[np.ndarray, "junction 3"]
    angles: Float[np.ndarray, "junction 3"]
    errors: Float[np.ndarray, "junction 3"]
    fates: Int[np.ndarray, "junction"]
    rounding: Rounding
    contrast_errors: Float[np.ndarray, "junction 2"]

    @property
    def measured(self) -> Bool[np.ndarray, "junction"]:
        return self.fates == 0


def measure_traces(arms: Arms, mirrors: Mirrors, areas: Int[np.ndarray, "junction"]) -> Traces:
    """Fit every junction's arms. `areas` counts the measured points in its smallest grain."""
    has_twin, arcs = mirrors.has_twin, Arcs.guess(arms)
    arcs = fit_arcs(arms, find_windows(arms, arcs, mirrors), arcs).arcs
    rounding = learn_rounding(arms, arcs, mirrors)
    radii = rounding.radii
    for _ in range(3):
        windows = find_windows(arms, arcs := arcs._replace(radii=radii), mirrors)
        arcs, covariance, _ = fit_arcs(arms, windows, arcs)

    def lost(radii: np.ndarray) -> np.ndarray:
        return ~has_twin * np.minimum(np.hypot(radii, _GRID_RADIUS) / arms.usual_length, _MOST_LOST)

    def excess(arcs: Arcs) -> np.ndarray:
        return (arcs.angles - _THIRD) / (1 - lost(arcs.radii))[:, None]

    opened, variances = excess(arcs), np.vecdot(WEDGES @ covariance, WEDGES)
    errors = np.degrees(np.sqrt(variances)) / (1 - lost(radii))[:, None]
    is_fit = (opened > -_THIRD).all(axis=1) & (errors.max(axis=1) < _MOST_ERROR_DEGREES)
    fates = _fates(arms, windows, arcs, areas, is_fit)

    # What the doubt about the radius does to the angles is seen by trying a larger one.
    more = max(rounding.error, 0.1)
    changes = excess(fit_arcs(arms, windows, arcs._replace(radii=radii + more)).arcs) - opened
    gains = _typical(np.vecdot(changes, opened) / np.vecdot(opened, opened), has_twin, fates) / more
    bends = np.hypot(lost(radii) / 2, lost(0 * radii))
    doubts = gains * rounding.own_error, np.hypot(gains * rounding.shared_error, bends)
    headings = arcs.headings + (opened + _THIRD - arcs.angles) @ WEDGES / 3
    return Traces(
        places=arcs.places,
        directions=np.exp(1j * headings),
        angles=120 + np.degrees(opened),
        errors=np.hypot(errors, _UNSEEN_DEGREES),
        fates=fates,
        rounding=rounding,
        contrast_errors=np.minimum(np.column_stack(doubts), _MOST_LOST),
    )


def _fates(
    arms: Arms, windows: Windows, arcs: Arcs, areas: np.ndarray, is_fit: np.ndarray
) -> Int[np.ndarray, "junction"]:
    lengths, is_coherent = arms.lengths.reshape(-1, 3), windows.is_coherent.reshape(-1, 3)
    is_lamella = (is_coherent & (windows.lengths.reshape(-1, 3) >= _LAMELLA_STEPS)).any(axis=1)
    is_long = lengths >= np.maximum(_FEWEST_STEPS, _FEWEST_RADII * arcs.radii)[:, None]
    faults = [
        (areas < np.pi * (_TIP_STEPS + arcs.radii) ** 2) & ~is_lamella,
        ~(is_long | is_coherent).all(axis=1),
        ~(is_fit & arcs.is_sound(arms) & arcs.lies_behind(windows.within(arms))),
    ]
    return np.select(faults, range(1, len(FATES)))


def _typical(values: np.ndarray, kinds: np.ndarray, fates: np.ndarray) -> np.ndarray:
    """For each junction, the size of the median over the measured ones of its kind."""
    medians = np.zeros(len(values))
    for kind in np.unique(kinds[fates == 0]):
        medians[kinds == kind] = np.abs(np.median(values[(kinds == kind) & (fates == 0)]))
    return medians
