"""Measures of whether a map can give energies, and what to say when it may not.

A section's angles average to the true ones only if triple lines point in all directions, and
Young's equation holds only where boundaries have had time to settle.
"""

from typing import NamedTuple

import numpy as np

from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.data.sections import quaternions
from gbe_jax.data.sections.ebsd_map import OUTSIDE
from gbe_jax.data.sections.grains import Grains
from gbe_jax.data.sections.labels import covariances
from gbe_jax.data.sections.network import Network
from gbe_jax.data.sections.traces import Traces

_FEWEST_STEPS_ACROSS = 15.0
_MOST_FILLED = 0.15
_MOST_SPREAD_DEGREES = 1.5
_MOST_ASPECT_RATIO = 1.3
_MOST_TEXTURE_INDEX = 2.5
_TEXTURE_DEGREES = 3.0, 15.0  # nearer pairs are mostly pieces of one twinned grain
_TEXTURE_GRAINS = 30, 500


class Quality(NamedTuple):
    """Measures of one map. A typical grain is the one that holds the median point.

    Attributes:
        num_found: junctions in the map; `num_measured` of them had arms long enough to measure.
        filled: the share of the scanned points that were unindexed or wild.
        grain_size: the diameter of the circle as large as the typical grain, in steps.
        spread: the typical grain's spread of orientations, less the noise, in degrees.
        aspect_ratio: the stretch of the map that would leave the grains with no common long axis.
        texture_index: pairs of grains 3° to 15° apart, over their number if there were no texture.
        rounding, rounding_error: the mean radius by which its junctions were rounded, in steps.
        num_at_other_phases: junctions, not among those found, at which two grains meet a phase
            that was left out.
    """

    num_grains: int
    num_found: int
    num_measured: int
    filled: float
    grain_size: float
    spread: float
    aspect_ratio: float
    texture_index: float
    rounding: float
    rounding_error: float
    num_at_other_phases: int = 0

    def concerns(self) -> dict[str, str]:
        """A sentence for each measure that is out of bounds, under the measure's name."""
        found = {}
        if self.grain_size < _FEWEST_STEPS_ACROSS:
            found["grain_size"] = (
                f"the grains are only about {self.grain_size:.0f} steps across, so angles are "
                f"pulled toward 120° and energies toward each other; {self.num_measured} of "
                f"{self.num_found} junctions could be measured. Aim for 20 steps or more."
            )
        if self.filled > _MOST_FILLED:
            found["filled"] = (
                f"{self.filled:.0%} of the points are unindexed or wild, which pulls angles "
                "toward 120°. Index the patterns again, or polish and map again."
            )
        if self.spread > _MOST_SPREAD_DEGREES:
            found["spread"] = (
                f"orientations spread by {self.spread:.1f}° within the typical grain, as in a "
                "deformed sample. Its junctions need not be in equilibrium: map an annealed one."
            )
        # Chance alone aligns a few grains.
        if np.log(self.aspect_ratio) > max(np.log(_MOST_ASPECT_RATIO), 3 / self.num_grains**0.5):
            found["aspect_ratio"] = (
                f"the grains are elongated, {self.aspect_ratio:.1f} to 1, so triple lines do not "
                "point in all directions and the section's angles may be biased. Check the tilt "
                "correction, or add maps of perpendicular sections."
            )
        if self.texture_index > _MOST_TEXTURE_INDEX and self.num_grains >= _TEXTURE_GRAINS[0]:
            found["texture_index"] = (
                f"the sample is textured (index {self.texture_index:.1f}), so boundaries of one "
                "misorientation may meet the section at a preferred angle, which biases their "
                "energy. Add maps of perpendicular sections."
            )
        return found


def assess(grains: Grains, network: Network, traces: Traces, undistort: np.ndarray) -> Quality:
    sizes = grains.sizes

    def typical(values: np.ndarray) -> float:
        return float(np.quantile(values, 0.5, weights=sizes, method="inverted_cdf"))

    return Quality(
        num_grains=len(grains),
        num_found=len(traces.measured),
        num_measured=int(traces.measured.sum()),
        filled=float((grains.depths > 0).sum() / (grains.ids != OUTSIDE).sum()),
        grain_size=float(np.sqrt(4 / np.pi * typical(sizes))),
        # Two noisy points differ by √2 times what each differs from the truth.
        spread=float(np.sqrt(max(typical(grains.spreads) ** 2 - grains.noise**2 / 2, 0))),
        aspect_ratio=_aspect_ratio(grains, undistort),
        texture_index=_texture_index(grains),
        rounding=float(traces.rounding.radii.mean()),
        rounding_error=traces.rounding.error,
        num_at_other_phases=network.num_at_other_phases,
    )


def _aspect_ratio(grains: Grains, undistort: np.ndarray) -> float:
    """Tyler's estimate of a common shape: S ∝ Σ Cᵢ / tr(S⁻¹Cᵢ), which no thin twin dominates."""
    nodes = np.flatnonzero(grains.ids > 0)
    shapes = covariances(grains.grid.positions(nodes), grains.ids[nodes])[1:]
    shapes += np.diag(np.square(grains.grid.step)) / 12  # each point's own extent
    shapes, common = undistort @ shapes @ undistort.T, np.eye(2)
    for _ in range(30):
        common = np.tensordot(1 / np.tensordot(shapes, np.linalg.inv(common)), shapes, 1)
        common /= np.trace(common)
    least, most = np.linalg.eigvalsh(common)
    return float(np.sqrt(most / least))


def _texture_index(grains: Grains) -> float:
    own = grains.orientations[1:][grains.grain_phases[1:] == 0]  # of the main phase
    if len(sample := own[:: len(own) // _TEXTURE_GRAINS[1] + 1]) < 2:
        return 0.0
    pairs = np.column_stack(np.triu_indices(len(sample), 1))
    angles = quaternions.disorientations(quaternions.from_matrices(sample), pairs, grains.symmetry)
    share = np.mean((angles > _TEXTURE_DEGREES[0]) & (angles < _TEXTURE_DEGREES[1]))
    # A share (θ − sin θ)/π of all rotations is smaller than θ.
    limits = np.radians(_TEXTURE_DEGREES)
    uniform = len(laue_rotations(grains.symmetry)) * np.diff(limits - np.sin(limits))[0] / np.pi
    return float(share / uniform)
