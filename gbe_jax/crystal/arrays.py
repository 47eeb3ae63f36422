"""Check users' orientations and directions once, on the way in."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbe_jax.crystal.orientations import (
    FORMS,
    MOST_RADIANS,
    guess_form,
    is_rotation,
    to_passive,
    unwrap,
)
from gbe_jax.crystal.rotations import unit
from gbe_jax.errors import InputError


def as_directions(name: str, vectors: ArrayLike, shape: tuple[int, ...], record: str) -> np.ndarray:
    """Unit vectors of shape (records, *shape, 3). Errors name the `record`, counted from 1."""
    array = _finite(name, vectors, [(*shape, 3)], record)
    _refuse(np.linalg.norm(array, axis=-1) < 1e-12, record, f"{name} has a vector of length 0")
    return unit(array)


def as_orientations(
    name: str,
    orientations: Any,
    shape: tuple[int, ...],
    record: str,
    *,
    degrees: bool = True,
    form: str | None = None,
    active: bool | None = None,
) -> np.ndarray:
    """Passive matrices of shape (records, *shape, 3, 3), from orientations in any form.

    Args:
        name: the argument, for messages.
        orientations: an array, a SciPy `Rotation`, or an orix `Rotation` or `Orientation`.
        shape: of the orientations in one record. If it is (), a lone orientation is one record.
        record: what a row is called in messages, which count from 1.
        degrees: whether Bunge angles are in degrees.
        form: 'bunge' or 'matrix', which the shape tells by default; 'wxyz' or 'xyzw' for
            quaternions with the scalar first or last; or 'rodrigues'.
        active: whether they take the crystal to the sample. See `to_passive`.
    """
    array, form, active = unwrap(name, orientations, form, active)
    # Three rows of Bunge angles have the shape of one matrix, but are never orthonormal.
    if form is None and array.shape[-2:] == (3, 3) and array.size and is_rotation(array).all():
        form = "matrix"
    if not shape and (array.ndim == 1 or (form and array.shape == FORMS[form])):
        array = array[None]
    form = form or guess_form(name, array, 1 + len(shape))
    forms = [form] if form else ["bunge", "matrix"]
    array = _finite(name, array, [(*shape, *FORMS[each]) for each in forms], record)
    if form == "bunge" and not degrees:
        _refuse(np.abs(array) > MOST_RADIANS, record, f"{name} is too large for radians")
    if form in ("wxyz", "xyzw"):
        lengths = np.linalg.norm(array, axis=-1)
        _refuse(np.abs(lengths - 1) > 0.05, record, f"{name} is not a unit quaternion")
    matrices = to_passive(array, forms[0], active=active, degrees=degrees)
    _refuse(np.isnan(matrices), record, f"{name} is not a rotation matrix")
    return matrices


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
