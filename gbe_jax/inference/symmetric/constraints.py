"""γ ≥ 0 at the observed boundaries, with as few walls as the posterior can feel.

Twins give thousands of walls that are nearly one. Each would cost its share of every bounce.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import linalg, optimize

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision

NUM_WALLS = 128
_NUM_CANDIDATES = 768  # of a batch
_MARGIN = 0.01  # posterior deviations between the mode and a wall
_IMPLIED = 5.0  # a wall is dropped if another keeps the draws this many deviations clear of it


class Region(NamedTuple):
    """Coefficients β with rows·β ≥ 0, and the white z of the most probable among them."""

    rows: Float[Array, "wall coefficient"]
    anchor: Float[Array, "dimension"]


@quick_jit
@full_precision()
def nearest_to_zero(
    entries: Float[Array, "row derivative coefficient"],
    mode: Float[Array, "coefficient"],
    deviations: Float[Array, "coefficient draw"],
) -> Float[Array, "candidate coefficient"]:
    """The basis at the boundaries whose energy is the fewest deviations above zero."""
    # Sliced after the product, which is cheaper than a copy of the basis.
    energies = (entries @ jnp.column_stack([mode, deviations]).astype(entries.dtype))[:, 0]
    scores = energies[:, 0] / (jnp.linalg.norm(energies[:, 1:], axis=1) + 1e-20)
    scores, rows = jax.lax.top_k(
        jnp.where(entries[:, 0, 0] > 0, -scores, -jnp.inf), _NUM_CANDIDATES
    )
    return entries[jnp.where(jnp.isfinite(scores), rows, rows[0]), 0]  # zeros are only padding


def confine(
    candidates: Float[Array, "candidate coefficient"],
    origin: Float[Array, "coefficient"],
    factor: Float[Array, "coefficient dimension"],
) -> tuple[Region, Float[np.ndarray, "coefficient"]]:
    """The walls that matter for β = origin + factor·z with z ~ N(0, I), and the mode of β."""
    candidates, normals, *small = _whiten(candidates, origin, factor)
    scores, cosines = jax.device_get(small)
    pushes = _pushes(cosines, _MARGIN - scores)
    clearances = scores + cosines @ pushes
    ranking = np.lexsort((clearances, ~_is_needed(cosines, clearances, pushes > 0)))
    region, mode = _gather(candidates, normals, ranking[:NUM_WALLS], pushes, origin, factor)
    return region, np.asarray(mode)


@quick_jit
@full_precision()
def _whiten(candidates: Array, origin: Array, factor: Array) -> tuple[Array, Array, Array, Array]:
    """The candidates, their unit normals, the origin's distance from each, and their cosines."""
    candidates = candidates.astype(origin.dtype)
    normals = candidates @ factor
    lengths = jnp.linalg.norm(normals, axis=1) + 1e-30
    scores, nearest = jax.lax.top_k(-(candidates @ origin) / lengths, _NUM_CANDIDATES)
    normals = (normals / lengths[:, None])[nearest]
    return candidates[nearest], normals, -scores, normals @ normals.T


@quick_jit
@full_precision()
def _gather(
    candidates: Array, normals: Array, kept: Array, pushes: Array, origin: Array, factor: Array
) -> tuple[Region, Array]:
    anchor = pushes @ normals
    return Region(candidates[kept], anchor), origin + factor @ anchor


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
