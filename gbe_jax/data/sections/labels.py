"""Put items into groups, and measure the groups."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array, csgraph


def components(pairs: Int[np.ndarray, "pair 2"], count: int) -> Int[np.ndarray, "count"]:
    """Labels from 0, in order of appearance, equal for the items that pairs connect."""
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return csgraph.connected_components(links, directed=False)[1]


def covariances(points: Float[np.ndarray, "n 2"], labels: np.ndarray) -> Float[np.ndarray, "l 2 2"]:
    """The covariance of the points with each label from 0."""
    sizes = np.maximum(np.bincount(labels), 1)
    x, y = (each - (np.bincount(labels, each) / sizes)[labels] for each in points.T)
    xx, xy, yy = (np.bincount(labels, a * b) / sizes for a, b in ((x, x), (x, y), (y, y)))
    return np.stack([xx, xy, xy, yy], axis=-1).reshape(-1, 2, 2)
