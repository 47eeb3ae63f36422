"""Grain boundary energies from a table that `gbe-jax export` wrote. It needs NumPy alone.

Every table holds a copy of this file, which you may take into your own code.

    table = dict(np.load("energy.npz"))
    gamma = evaluate(table, g_a @ g_b.T, g_a @ normal)

Here g takes sample coordinates to crystal coordinates, as Bunge angles do.
"""

from collections.abc import Mapping

import numpy as np

GUIDE = np.array([3, 1, 0.5])  # of all equivalent axes, the standard one is nearest to this


def evaluate(
    table: Mapping[str, np.ndarray],
    misorientations: np.ndarray,
    normals: np.ndarray,
    quantity: str = "energy",
) -> np.ndarray:
    """'energy', 'stable_energy' or 'stiffness' at M (..., 3, 3) and normals n_a (..., 3)."""
    if quantity not in table:
        raise ValueError(
            f"this table has no {quantity!r}; a misorientation fit gives only 'energy'"
        )
    turns, polar, azimuth = coordinates(table["group"], misorientations, normals)
    cell, shares = _bracket(table["turn_knots"], turns)
    i, u = _bracket(table["polar_knots"], polar)
    j, v = _bracket(table["azimuth_knots"], azimuth)

    # Of the six tetrahedra in a cell, take the one reached by stepping along the axes in the order
    # of their shares. Between the normals, the interpolation is bilinear.
    order = np.argsort(-shares, axis=-1, kind="stable")
    weights = -np.diff(np.take_along_axis(shares, order, -1), prepend=1, append=0)
    values, total = table[quantity], np.zeros(u.shape)
    for corner in range(4):
        node = cell + (np.argsort(order, axis=-1) < corner)
        row = table["rows"][node[..., 0], node[..., 1], node[..., 2]]
        near, far = ((1 - v) * values[row, k, j] + v * values[row, k, j + 1] for k in (i, i + 1))
        total += weights[..., corner] * ((1 - u) * near + u * far)
    return total


def coordinates(
    group: np.ndarray, misorientations: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rotation vector, polar angle and azimuth of each boundary's standard form, in degrees."""
    m, n = np.asarray(misorientations, float), np.asarray(normals, float)
    if not (np.isfinite(n).all() and n.any(axis=-1).all()):
        raise ValueError("a normal is zero or not finite")
    if not np.allclose(np.linalg.det(m), 1, atol=0.03):
        raise ValueError("a misorientation is not a rotation matrix")

    # Relabel crystal b so that the angle is least.
    m = m @ group[np.einsum("...ij,tji->...t", m, group).argmax(axis=-1)]
    turns = _rotation_vectors(m)
    # Relabel both crystals, and perhaps exchange them, so that the axis is the standard one.
    signed = np.concatenate([group, -group])
    best = (turns @ (GUIDE @ signed).T).argmax(axis=-1)
    n = np.where((best >= len(group))[..., None], np.einsum("...ji,...j->...i", m, n), n)
    turns, n = (np.einsum("...ij,...j->...i", signed[best], each) for each in (turns, n))

    x, y, z = np.moveaxis(np.where(n[..., 2:] < 0, -n, n), -1, 0)
    return turns, np.degrees(np.arctan2(np.hypot(x, y), z)), np.degrees(np.arctan2(y, x)) % 360


def _rotation_vectors(m: np.ndarray) -> np.ndarray:
    """By the longest row of 4qqᵀ, q being the quaternion, which keeps its digits at any angle."""
    trace = np.einsum("...ii", m)
    outer = np.empty((*trace.shape, 4, 4))
    outer[..., 0, 0] = 1 + trace
    outer[..., 0, 1:] = outer[..., 1:, 0] = (
        m[..., [2, 0, 1], [1, 2, 0]] - m[..., [1, 2, 0], [2, 0, 1]]
    )
    outer[..., 1:, 1:] = m + np.swapaxes(m, -1, -2) + (1 - trace)[..., None, None] * np.eye(3)
    longest = np.einsum("...ii->...i", outer).argmax(axis=-1)
    q = np.take_along_axis(outer, longest[..., None, None], -2)[..., 0, :]
    q = np.where(q[..., :1] < 0, -q, q)
    sine = np.linalg.norm(q[..., 1:], axis=-1, keepdims=True)
    return q[..., 1:] * np.degrees(2 * np.arctan2(sine, q[..., :1])) / np.maximum(sine, 1e-300)


def _bracket(knots: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knot below each x, and the share of the way to the next."""
    below = np.clip(np.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
    return below, (x - knots[below]) / (knots[below + 1] - knots[below])
