"""B-spline expansions at several resolutions, over any number of inputs."""

import jax
import numpy as np
from jaxtyping import Float

from gbe_jax.paper.additive.field import spline_basis

_FINEST = 128  # intervals along an input

_spline_basis = jax.jit(spline_basis, static_argnums=1)


def level_covariances(
    points: Float[np.ndarray, "set point input"], num_basis: int | None
) -> Float[np.ndarray, "set level point point"]:
    """B Bᵀ for each level of a field whose coefficients are independent, scaled to variance 1.

    The first level is a constant and the last is white, for detail that no spline resolves.
    Between them is the additive expansion with `num_basis` splines an input; or, by default,
    additive expansions with 1, 2, 4, … intervals, and the tensor products of the coarser ones.
    """
    sets, count, inputs = points.shape
    spans = np.ptp(points, axis=1, keepdims=True)
    fractions = (points - points.min(axis=1, keepdims=True)) / np.where(spans > 0, spans, 1)
    distinct = max(len(np.unique(values)) for values in points[0].T)
    doublings = int(np.log2(np.clip(distinct / 2, 1, _FINEST)))
    sizes = [3 + 2**step for step in range(doublings + 1)] if num_basis is None else [num_basis]

    levels = [np.ones((sets, count, count))]
    for size in sizes:
        basis = np.asarray(_spline_basis(fractions, size)).swapaxes(1, 2)
        by_input = basis @ basis.mT
        levels.append(by_input.sum(axis=1))
        if num_basis is None and inputs > 1 and (size - 3) ** inputs <= count:
            levels.append(by_input.prod(axis=1))
    stacked = np.stack([*levels, np.broadcast_to(np.eye(count), (sets, count, count))], axis=1)
    return stacked / np.einsum("slpp->sl", stacked)[..., None, None] * count
