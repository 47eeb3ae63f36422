"""Score a fit against true energies: its error, and how often its intervals hold the truth."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

import gbe_jax
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.embedding import embed, misorientation_zone

_MOST_SAMPLED = 10_000  # boundaries


class Score(NamedTuple):
    """A root mean square error, the slope of estimate on truth, and the 95% intervals' record."""

    error: float
    slope: float
    coverage: float
    half_width: float


class Coverage(NamedTuple):
    """The share of truths between the draws' 2.5% and 97.5% quantiles.

    `near` and `far` are for differences between two boundaries. The median near pair is
    `near_degrees` apart, over the five parameters.
    """

    energies: float
    lowest_tenth: float
    near: float
    far: float
    near_degrees: float


def estimate(
    idata: Any, boundaries: Boundaries, unit: np.ndarray | slice = slice(None)
) -> Float[np.ndarray, "3 boundary"]:
    """The energy and the ends of its interval, with a mean energy of 1 over the rows `unit`."""
    predicted = gbe_jax.predict(idata, boundaries, capillarity=False)
    table = np.stack([predicted[name] for name in ("energy", "lower", "upper")])
    return table / table[0, unit].mean()


def score(table: Float[np.ndarray, "3 boundary"], truth: Float[np.ndarray, "boundary"]) -> Score:
    """For what `estimate` gives, and truths on the same scale."""
    energy, lower, upper = table
    return Score(
        error=np.sqrt(np.mean((energy - truth) ** 2)),
        slope=np.mean((energy - energy.mean()) * (truth - truth.mean())) / (truth.var() or np.nan),
        coverage=np.mean((lower <= truth) & (truth <= upper)),
        half_width=np.mean(upper - lower) / 2,
    )


def cover(
    idata: Any,
    boundaries: Boundaries,
    truth: Float[np.ndarray, "boundary"],
    rows: Int[np.ndarray, "row"],
    symmetry: str,
) -> Coverage:
    """By joint draws at `rows`, for truths on the fit's scale.

    A row's near partner is the nearest of all the boundaries, and its far one is a random row.
    """
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_SAMPLED]
    points = embed(boundaries.misorientations, boundaries.normals_crystal)
    points = misorientation_zone(symmetry).reduce(points)
    distances, partners = KDTree(points).query(points[rows], [2])
    asked = np.concatenate([rows, partners[:, 0]])
    own, near = np.split(gbe_jax.sample_energies(idata, boundaries[asked]).to_numpy(), 2, axis=1)
    true_own, true_near = np.split(truth[asked], 2)

    def holds(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        return (lower <= truth) & (truth <= upper)

    covered = holds(own, true_own)
    return Coverage(
        energies=covered.mean(),
        lowest_tenth=covered[true_own <= np.quantile(true_own, 0.1)].mean(),
        near=holds(own - near, true_own - true_near).mean(),
        far=holds(np.diff(own), np.diff(true_own)).mean(),
        near_degrees=np.degrees(np.median(distances) / np.sqrt(2)),
    )
