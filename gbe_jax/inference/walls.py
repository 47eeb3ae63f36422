"""γ ≥ 0 at the observed boundaries, with as few walls as the posterior can feel.

Twins give thousands of walls that are nearly one. Each would cost its share of every bounce.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import linalg, optimize

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.crystal.phases import Located
from gbe_jax.mcmc.walls import Walls

NUM_WALLS = 128
_NUM_CANDIDATES = 768
_MARGIN = 0.01  # posterior deviations between the mode and a wall
_FELT = 2.0  # posterior deviations within which no wall may be left out
_IMPLIED = 5.0  # a wall is dropped if another keeps the draws this many deviations clear of it


class Region(NamedTuple):
    """Coefficients β with rows·β ≥ 0, and the white z of the most probable among them."""

    rows: Float[Array, "wall coefficient"]
    anchor: Float[Array, "white"]


def nearest_to_zero(
    sites: Located, places: Int[np.ndarray, "junction read"], clearances: np.ndarray
) -> tuple[Located, np.ndarray]:
    """The sites whose energy is the fewest deviations above zero, and those clearances."""
    by_site = np.full(len(sites[1]) + 1, np.inf)
    by_site[places] = clearances
    nearest = np.resize(np.argsort(by_site[:-1]), _NUM_CANDIDATES)
    return sites.take(nearest), by_site[nearest]


def lowest_of(batches: list[tuple[Located, np.ndarray]]) -> Located:
    """The nearest among what `nearest_to_zero` gave."""
    sites, clearances = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    return sites.take(np.argsort(clearances)[:_NUM_CANDIDATES])


def confine(
    candidates: Float[np.ndarray, "candidate coefficient"],
    origin: Float[Array, "coefficient"],
    factor: Float[Array, "coefficient white"],
) -> Region:
    """The walls that matter for β = origin + factor·z with z ~ N(0, I)."""
    normals, scores, cosines = jax.device_get(_whiten(candidates, origin, factor))
    pushes = _pushes(cosines, _MARGIN - scores)
    clearances = scores + cosines @ pushes
    is_needed = _is_needed(cosines, clearances, pushes > 0)
    # One of two sizes, so that like data compile nothing new.
    count = NUM_WALLS if np.sum(clearances[is_needed] < _FELT) <= NUM_WALLS else len(candidates)
    ranking = np.lexsort((clearances, ~is_needed))
    return Region(*jax.device_put((candidates[ranking[:count]], pushes @ normals)))


@quick_jit
@full_precision()
def _whiten(candidates: Array, origin: Array, factor: Array) -> tuple[Array, Array, Array]:
    """The walls' unit normals, the origin's distance from each, and their cosines."""
    normals = candidates @ factor
    lengths = jnp.linalg.norm(normals, axis=1) + 1e-30
    normals /= lengths[:, None]
    return normals, candidates @ origin / lengths, normals @ normals.T


def step_inside(walls: Walls, anchor: Array, step: Array) -> Array:
    """From a point inside the walls, the longest of a step's halvings that stays inside."""
    lengths = jnp.append(0.5 ** jnp.arange(12, dtype=step.dtype), 0.0)
    candidates = anchor[None] + jnp.outer(lengths, step)
    is_inside = jax.vmap(lambda point: walls.clearance(walls.read(point)) > 0)(candidates)
    return candidates[jnp.argmax(is_inside | (lengths == 0))]


def _pushes(cosines: np.ndarray, shortfalls: np.ndarray) -> np.ndarray:
    """The multipliers of the shortest z with normals·z ≥ shortfalls: min ½ xᵀG x − hᵀx, x ≥ 0."""
    if shortfalls.max() <= 0:
        return np.zeros_like(shortfalls)
    root = linalg.cholesky(cosines + 1e-8 * np.eye(len(cosines)))
    return optimize.nnls(root, linalg.solve_triangular(root, shortfalls, trans="T"))[0]


def _is_needed(
    cosines: np.ndarray, clearances: np.ndarray, is_active: Bool[np.ndarray, "candidate"]
) -> Bool[np.ndarray, "candidate"]:
    """Nearest first, keep each wall that no kept wall shields."""
    is_kept = is_active.copy()
    for wall in np.argsort(clearances):
        near = cosines[wall, is_kept]
        gaps = clearances[wall] - near * clearances[is_kept]
        is_kept[wall] |= not np.any(gaps > _IMPLIED * np.sqrt(np.maximum(1 - near**2, 0)) - _MARGIN)
    return is_kept
