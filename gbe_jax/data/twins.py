"""Find a material's twins, as the half turns at which misorientations pile up."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.spatial import KDTree

from gbe_jax.crystal import cusps
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.proximity import beside, from_misorientation
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import disorientation_angle, laue_rotations

_RADII = np.radians([0.3, 0.6, 1.2, 2.4, 4.0])  # that a pile of misorientations may have
_CHANCE = 1e-6  # that a texture's fibre piles misorientations up as much
_LEAST_TWIN_DEGREES = 12.0  # below this lie subgrain boundaries, which are common but no twins
_MOST_MISORIENTATIONS = 5
_MOST_SEEDS = 12_000
_REFERENCE = unit((1, 2, 4))  # on no mirror of any group


def common_twins(
    misorientations: np.ndarray, weights: np.ndarray, symmetry: str
) -> Iterator[tuple[Float[np.ndarray, "3"], float]]:
    """The axis of each half turn at which misorientations pile up, and the pile's radius.

    The axis is measured, so a hexagonal twin needs no c/a.
    """
    is_high = disorientation_angle(misorientations, symmetry) > _LEAST_TWIN_DEGREES
    misorientations, weights = misorientations[is_high], weights[is_high]
    for _ in range(_MOST_MISORIENTATIONS):
        rows, axes = cusps.half_turn_axes(misorientations[:_MOST_SEEDS], symmetry, 2.0)
        if not len(rows):
            return
        axis = densest_pole(axes, weights[rows], symmetry, np.radians(0.8))
        for _ in range(3):  # the mean of the half turns about this axis, on all the data
            rows, axes = _near_half_turn(misorientations, axis, symmetry)
            axis = unit(weights[rows] @ axes + 1e-9 * axis)
        axis = cusps.idealise(axis, symmetry)
        shared = Cusp("", cusps.half_turn(axis), None)
        angles = from_misorientation(shared, misorientations, symmetry)
        # Even a sharp fibre, the narrowest texture, has only a third of a ball in its inner third.
        inner, whole = (weights @ (angles[:, None] < scale * _RADII) for scale in (1, 3))
        chances = special.betainc(inner + 1e-9, whole - inner + 1, 1 / 3)
        if chances.min() > _CHANCE:
            return
        core = _RADII[np.argmax(inner - whole / 3)]
        radius = min(3 * _weighted_median(angles, weights * (angles < 2 * core)), _RADII[-1] * 1.25)
        yield axis, max(radius, _RADII[0])
        rest = angles > 3 * core
        misorientations, weights = misorientations[rest], weights[rest]


def _near_half_turn(
    misorientations: np.ndarray, axis: np.ndarray, symmetry: str
) -> tuple[np.ndarray, np.ndarray]:
    """(row, its own axis, brought beside `axis`) for the misorientations near that half turn."""
    shared = Cusp("", cusps.half_turn(axis), None)
    near = np.flatnonzero(from_misorientation(shared, misorientations, symmetry) < _RADII[-1])
    rows, axes = cusps.half_turn_axes(misorientations[near], symmetry, np.degrees(_RADII[-1]))
    axes = beside(axes, axis, symmetry)
    is_close = axes @ axis > np.cos(_RADII[-1] / 2)
    return near[rows[is_close]], axes[is_close]


def densest_pole(
    poles: np.ndarray, weights: np.ndarray, symmetry: str, radius: float
) -> np.ndarray:
    """Where poles crowd most, counting each with all its equivalents."""
    folded = beside(poles, _REFERENCE, symmetry)
    _, first, cells = np.unique(np.round(2 * folded / radius) @ [1, 1e3, 1e6], True, True)
    totals, seeds = np.bincount(cells, weights), folded[first]
    images = (seeds @ laue_rotations(symmetry).mT).reshape(-1, 3)
    tree = KDTree(np.concatenate([images, -images]), balanced_tree=False)
    best = np.argsort(-totals, kind="stable")[:50]
    near = tree.query_ball_point(seeds[best], radius)
    return seeds[best[np.argmax([totals[np.array(each) % len(seeds)].sum() for each in near])]]


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
