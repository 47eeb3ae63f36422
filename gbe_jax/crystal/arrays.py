"""Check users' orientations and directions once, on the way in."""

import numpy as np
from numpy.typing import ArrayLike

from gbe_jax.crystal.rotations import from_bunge, unit
from gbe_jax.errors import InputError


def as_directions(name: str, vectors: ArrayLike, shape: tuple[int, ...], record: str) -> np.ndarray:
    """Unit vectors of shape (records, *shape, 3). Errors name the `record`, counted from 1."""
    array = _finite(name, vectors, [(*shape, 3)], record)
    _refuse(np.linalg.norm(array, axis=-1) < 1e-12, record, f"{name} has a vector of length 0")
    return unit(array)


def as_orientations(
    name: str, orientations: ArrayLike, shape: tuple[int, ...], record: str, *, degrees: bool
) -> np.ndarray:
    """Passive matrices of shape (records, *shape, 3, 3), from matrices or Bunge angles."""
    array = _finite(name, orientations, [(*shape, 3), (*shape, 3, 3)], record)
    if array.ndim == len(shape) + 2:
        return from_bunge(array, degrees=degrees)
    skew = np.abs(array @ array.mT - np.eye(3)).max(axis=(-2, -1))
    _refuse((skew > 1e-2) | (np.linalg.det(array) < 0), record, f"{name} is not a rotation matrix")
    left, _, right = np.linalg.svd(array)  # rounded entries would break the symmetry slightly
    return left @ right


def require_equal_lengths(**arrays: np.ndarray) -> None:
    """Raise an `InputError` unless every array has a row for each record."""
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the arrays must be equally long, but their lengths are {lengths}")


def _finite(name: str, values: ArrayLike, shapes: list[tuple[int, ...]], record: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.shape[1:] not in shapes:
        expected = " or ".join(f"(n, {', '.join(map(str, shape))})" for shape in shapes)
        raise InputError(f"{name} must have shape {expected}, but has shape {array.shape}")
    _refuse(~np.isfinite(array), record, f"{name} holds a NaN or an infinity")
    return array


def _refuse(faulty: np.ndarray, record: str, cause: str) -> None:
    if faulty.any():
        raise InputError(f"{record} {np.argwhere(faulty)[0, 0] + 1}: {cause}; correct or remove it")
