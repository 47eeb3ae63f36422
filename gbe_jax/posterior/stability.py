"""Whether a boundary is stable against faceting, and its energy once it has faceted.

The stiffness is the least of γ + γ″ over the directions in which the normal can turn. Where it is
negative, a flat boundary lowers its energy by breaking into facets, and motion by curvature is
ill-posed. The faceted boundary has the convex envelope of γ as its energy.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull

from gbe_jax.crystal.rotations import unit

Energies = Callable[[Float[np.ndarray, "n 3 3"], Float[np.ndarray, "n 3"]], Float[np.ndarray, "n"]]

_STEP = np.radians(0.5)
_LEAST_SHARE = 1e-3  # of the greatest energy, which keeps the hull of 1/γ bounded


def stiffness(
    energies: Energies,
    misorientations: Float[np.ndarray, "n 3 3"],
    normals: Float[np.ndarray, "n 3"],
) -> Float[np.ndarray, "n"]:
    """By second differences over 0.5°, so the tip of a cusp gets a large but finite value."""
    headings = np.radians([0, 60, 120, 180, 240, 300])
    tangents = np.column_stack([np.cos(headings), np.sin(headings)]) @ _tangents(normals)
    stencil = np.concatenate(
        [normals[:, None], np.cos(_STEP) * normals[:, None] + np.sin(_STEP) * tangents], axis=1
    )
    values = energies(misorientations.repeat(7, axis=0), stencil.reshape(-1, 3)).reshape(-1, 7)
    bends = (values[:, 1:4] + values[:, 4:] - 2 * values[:, :1]) / _STEP**2
    # Along the heading φ, γ″ = a + b cos 2(φ − φ₀), and three headings give a and b.
    return values[:, 0] + bends.mean(axis=1) - 2 / 3 * np.abs(bends @ np.exp(2j * headings[:3]))


def stiffness_on_grid(
    values: Float[np.ndarray, "row normal"], normals: Float[np.ndarray, "normal 3"], degrees: float
) -> Float[np.ndarray, "row normal"]:
    """The same from energies on a hemisphere of normals about `degrees` apart.

    A quadratic through each value is fitted to its neighbours, which needs no regular grid.
    """
    step, rows, columns, weights = np.radians(degrees), [], [], []
    for index, (normal, frame) in enumerate(zip(normals, _tangents(normals), strict=True)):
        cosines = normals @ normal
        near = np.flatnonzero(np.abs(cosines) > np.cos(2.3 * step))
        x, y = frame @ normals[near].T * np.sign(cosines[near])
        roots = np.exp(-(x * x + y * y) / step**2)
        terms = np.column_stack([x * x / 2, x * y, y * y / 2, x, y]) * roots[:, None]
        fitted = np.linalg.pinv(terms)[:3] * roots
        fitted[:, near == index] -= fitted.sum(axis=1, keepdims=True)
        rows.append(np.full(len(near), index))
        columns.append(near)
        weights.append(fitted)
    places = np.concatenate(rows), np.concatenate(columns)
    xx, xy, yy = ((csr_array((each, places)) @ values.T).T for each in np.hstack(weights))
    return values + (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)


def convexify(
    values: Float[np.ndarray, "normal"], normals: Float[np.ndarray, "normal 3"]
) -> Float[np.ndarray, "normal"]:
    """The least energy of any mixture of facets on these normals, for each mean normal.

    The faces of the convex hull of n/γ are the corners x of the Wulff shape, and the envelope is
    the greatest x·n.
    """
    if values.max() <= 0:
        return values
    points = normals / np.maximum(values / values.max(), _LEAST_SHARE)[:, None]
    hull = ConvexHull(np.concatenate([points, -points]))
    corners = values.max() * hull.equations[:, :3] / -hull.equations[:, 3:]
    is_inside = ~np.isin(np.arange(len(values)), hull.vertices)
    envelope = values.copy()
    envelope[is_inside] = (normals[is_inside] @ corners.T).max(axis=1)
    return np.minimum(envelope, values)


def _tangents(normals: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 2 3"]:
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    return np.stack([first, np.cross(normals, first)], axis=1)
