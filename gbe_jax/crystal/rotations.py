"""Rotation matrices and Bunge angles. Orientations are passive: sample to crystal."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike


def from_bunge(angles: ArrayLike, *, degrees: bool = True) -> Float[np.ndarray, "... 3 3"]:
    """Passive orientation matrices g from Bunge angles (φ1, Φ, φ2) on the last axis."""
    radians = np.asarray(angles, dtype=float) * (np.pi / 180 if degrees else 1.0)
    c1, c, c2 = np.moveaxis(np.cos(radians), -1, 0)
    s1, s, s2 = np.moveaxis(np.sin(radians), -1, 0)
    rows = [
        [c1 * c2 - s1 * s2 * c, s1 * c2 + c1 * s2 * c, s2 * s],
        [-c1 * s2 - s1 * c2 * c, -s1 * s2 + c1 * c2 * c, c2 * s],
        [s1 * s, -c1 * s, c],
    ]
    return np.stack([np.stack(row, axis=-1) for row in rows], axis=-2)


def to_bunge(orientations: ArrayLike, *, degrees: bool = True) -> Float[np.ndarray, "... 3"]:
    """Bunge angles of passive orientation matrices. At Φ = 0 or 180°, φ2 is 0."""
    g = np.asarray(orientations, dtype=float)
    sine = np.hypot(g[..., 2, 0], g[..., 2, 1])
    locked = sine < 1e-8
    first = np.where(
        locked, np.arctan2(g[..., 0, 1], g[..., 0, 0]), np.arctan2(g[..., 2, 0], -g[..., 2, 1])
    )
    last = np.where(locked, 0.0, np.arctan2(g[..., 0, 2], g[..., 1, 2]))
    radians = np.stack([first, np.arctan2(sine, g[..., 2, 2]), last], axis=-1) % (2 * np.pi)
    return np.degrees(radians) if degrees else radians


def from_axis_angle(
    axis: ArrayLike, angle: ArrayLike, *, degrees: bool = True
) -> Float[np.ndarray, "... 3 3"]:
    """Matrices that turn vectors right-handedly by `angle` about `axis`."""
    radians = np.asarray(angle, dtype=float)[..., None, None] * (np.pi / 180 if degrees else 1.0)
    cross = np.cross(np.eye(3), unit(axis)[..., None, :])
    return np.eye(3) + np.sin(radians) * cross + (1 - np.cos(radians)) * (cross @ cross)


def random_rotations(rng: np.random.Generator, *shape: int) -> Float[np.ndarray, "... 3 3"]:
    """Rotations drawn uniformly, from uniformly drawn quaternions."""
    quaternions = unit(rng.normal(size=(*shape, 4)))
    return from_axis_angle(quaternions[..., 1:], 2 * np.arccos(quaternions[..., 0]), degrees=False)


def unit(vectors: ArrayLike) -> np.ndarray:
    """Vectors on the last axis, scaled to length 1."""
    array = np.asarray(vectors, dtype=float)
    return array / np.linalg.norm(array, axis=-1, keepdims=True)
