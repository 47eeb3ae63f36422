"""Rotation matrices and Bunge angles. Orientations are passive: sample to crystal."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation


def from_bunge(angles: ArrayLike, *, degrees: bool = True) -> Float[np.ndarray, "... 3 3"]:
    """Passive orientation matrices g from Bunge angles (φ1, Φ, φ2) on the last axis."""
    return Rotation.from_euler("ZXZ", np.array(angles, float), degrees=degrees).inv().as_matrix()


def to_bunge(orientations: ArrayLike, *, degrees: bool = True) -> Float[np.ndarray, "... 3"]:
    """Bunge angles of passive orientation matrices. At Φ = 0 or 180°, φ2 is 0."""
    rotations = Rotation.from_matrix(np.array(orientations, float).mT, assume_valid=True)
    angles = rotations.as_euler("ZXZ", degrees=degrees, suppress_warnings=True)
    return angles % (360 if degrees else 2 * np.pi)


def from_axis_angle(
    axis: ArrayLike, angle: ArrayLike, *, degrees: bool = True
) -> Float[np.ndarray, "... 3 3"]:
    """Matrices that turn vectors right-handedly by `angle` about `axis`."""
    # Rodrigues' formula. SciPy's rounding would leave errors of 1e-15 in the cubic groups' zeros.
    radians = np.asarray(angle, dtype=float)[..., None, None] * (np.pi / 180 if degrees else 1.0)
    cross = np.cross(np.eye(3), unit(axis)[..., None, :])
    return np.eye(3) + np.sin(radians) * cross + (1 - np.cos(radians)) * (cross @ cross)


def random_rotations(rng: np.random.Generator, *shape: int) -> Float[np.ndarray, "... 3 3"]:
    """Rotations drawn uniformly, from uniformly drawn quaternions."""
    return Rotation.from_quat(rng.normal(size=(*shape, 4)), scalar_first=True).as_matrix()


def nearest_rotation(matrices: Float[np.ndarray, "... 3 3"]) -> Float[np.ndarray, "... 3 3"]:
    """In the Frobenius norm. That of a sum of rotations is their mean."""
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def unit(vectors: ArrayLike) -> np.ndarray:
    """Vectors on the last axis, scaled to length 1."""
    array = np.asarray(vectors, dtype=float)
    return array / np.linalg.norm(array, axis=-1, keepdims=True)


def even_normals(count: int) -> Float[np.ndarray, "count 3"]:
    """Unit vectors spread evenly over the upper hemisphere, on Fibonacci's spiral."""
    z, azimuths = (np.arange(count) + 0.5) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - z**2)
    return np.column_stack([radii * np.cos(azimuths), radii * np.sin(azimuths), z])
