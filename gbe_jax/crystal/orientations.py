"""Orientations in the forms that people have them, turned into passive matrices."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.rotations import from_bunge, nearest_rotation
from gbe_jax.crystal.symmetry import CUBIC, group_with
from gbe_jax.errors import InputError, require_choice

# The shape of one orientation in each form. Quaternions are named by the order of their parts.
FORMS = {"bunge": (3,), "matrix": (3, 3), "wxyz": (4,), "xyzw": (4,), "rodrigues": (3,)}
# Two turns. A larger Bunge angle is in another unit, or has lost its decimal point.
MOST_DEGREES, MOST_RADIANS = 720, 4 * np.pi + 0.01


def unwrap(
    name: str, orientations: Any, form: str | None, active: bool | None
) -> tuple[np.ndarray, str | None, bool | None]:
    """The numbers in an array or in a SciPy or orix object, with what it says of form and sense."""
    if form is not None:
        require_choice("form of orientations", form, FORMS)
    if _is_rotation_object(orientations):
        if isinstance(orientations, Rotation):
            return orientations.as_quat(), "xyzw", active
        # orix takes the sample to the crystal. An improper part is lost in any Laue group.
        return np.asarray(orientations.data)[..., :4], "wxyz", bool(active)
    is_list = isinstance(orientations, list | tuple) and len(orientations)
    if is_list and _is_rotation_object(_first(orientations)):
        arrays, forms, senses = zip(
            *(unwrap(name, each, None, active) for each in orientations), strict=True
        )
        if len(set(forms)) > 1 or len({each.shape for each in arrays}) > 1:
            raise InputError(f"{name} must hold rotations of one library and one shape")
        # orix has no single rotations, only arrays of one.
        is_single = forms[0] == "wxyz" and arrays[0].shape == (1, 4)
        return np.concatenate(arrays) if is_single else np.stack(arrays), forms[0], senses[0]
    try:
        return np.asarray(orientations, dtype=_float_type(orientations)), form, active
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error


def own_symmetry(orientations: Any) -> str:
    """The Laue group of an orix `Orientation`. Anything that has none is taken as cubic."""
    is_list = isinstance(orientations, list | tuple) and len(orientations)
    group: Any = getattr(_first(orientations) if is_list else orientations, "symmetry", None)
    if not hasattr(group, "laue") or group.size == 1:
        return CUBIC
    if name := group_with(to_passive(np.asarray(group.data)[..., :4], "wxyz", active=False)):
        return name
    raise InputError(
        f"the axes of the orientations' symmetry, {group.name}, are not those of gbe-jax: turn "
        "the crystals as its conventions ask, and give the symmetry"
    )


def to_passive(
    values: np.ndarray, form: str, *, active: bool | None = None, degrees: bool = True
) -> Float[np.ndarray, "... 3 3"]:
    """Passive matrices from an array in one of `FORMS`. What is no orientation becomes NaN.

    A quaternion or a Rodrigues vector stands for the matrix that turns vectors right-handedly
    about its axis, as in SciPy. It is `active` if that matrix takes crystal coordinates to sample
    coordinates. Programs differ in this, so it has no default. Bunge angles and matrices are
    passive unless `active` says that they give the inverse.
    """
    values = np.asarray(values, dtype=float)
    if values.shape[-len(FORMS[form]) :] != FORMS[form]:
        raise InputError(
            f"in the form {form!r} an orientation has shape {FORMS[form]}, "
            f"but the array has shape {values.shape}"
        )
    with np.errstate(invalid="ignore", over="ignore"):
        if form == "bunge":
            matrices = from_bunge(values, degrees=degrees)
        elif form == "matrix":
            matrices = _nearest_rotations(values)
        elif active is None:
            raise InputError(
                "quaternions, Rodrigues vectors and SciPy rotations need their sense: pass "
                "active=True if they take crystal coordinates to sample coordinates, as "
                "Rotation.from_euler('ZXZ', bunge_angles) does, or active=False for the inverse"
            )
        elif form == "rodrigues":
            quaternions = np.concatenate([values, np.ones_like(values[..., :1])], axis=-1)
            matrices = _from_quaternions(quaternions)
        else:
            matrices = _from_quaternions(np.roll(values, -1, -1) if form == "wxyz" else values)
    return matrices.mT if active else matrices


def guess_form(name: str, array: np.ndarray, leading: int) -> str | None:
    """The form that an array's shape implies after its `leading` axes, if it implies one."""
    shape = array.shape[leading:]
    if shape == (4,):
        raise InputError(
            f"{name} has shape {array.shape}. For quaternions, pass form='wxyz' if the scalar "
            "part is first or form='xyzw' if it is last, and their sense as active=True or False"
        )
    return next((form for form in ("bunge", "matrix") if FORMS[form] == shape), None)


def is_rotation(matrices: Float[np.ndarray, "... 3 3"]) -> Bool[np.ndarray, "..."]:
    """Whether matrices are proper rotations, up to rounding at two or three decimals."""
    with np.errstate(invalid="ignore", over="ignore"):
        skew = np.abs(matrices @ matrices.mT - np.eye(3)).max(axis=(-2, -1))
        return (skew <= 1e-2) & (np.linalg.det(matrices) > 0)


def looks_like_radians(angles: np.ndarray) -> bool:
    """Whether Bunge angles stay within 2π, and are not just small turns away from zero."""
    return bool(1 < np.abs(angles[np.isfinite(angles)]).max(initial=0) <= 2 * np.pi + 0.01)


def _is_rotation_object(value: Any) -> bool:
    # orix is under the GPL, so its objects are recognised without importing it.
    is_orix = any(base.__module__.startswith("orix.quaternion") for base in type(value).__mro__)
    return is_orix or isinstance(value, Rotation)


def _first(nested: Any) -> Any:
    return _first(nested[0]) if isinstance(nested, list | tuple) and nested else nested


def _float_type(values: Any) -> type:
    """A map's single-precision orientations are not copied: there may be gigabytes of them."""
    return np.float32 if getattr(values, "dtype", None) == np.float32 else np.float64


def _nearest_rotations(matrices: np.ndarray) -> np.ndarray:
    """Rounded entries would break the symmetry slightly."""
    valid = is_rotation(matrices)[..., None, None]
    return np.where(valid, nearest_rotation(np.where(valid, matrices, np.eye(3))), np.nan)


def _from_quaternions(xyzw: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(xyzw, axis=-1)
    valid = np.isfinite(lengths) & (lengths > 0.1)
    matrices = np.full((*valid.shape, 3, 3), np.nan)
    matrices[valid] = Rotation.from_quat(xyzw[valid]).as_matrix()
    return matrices
