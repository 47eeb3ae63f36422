"""What every format of grain map comes down to, and how its arrays are found and understood."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from gbe_jax.crystal.orientations import (
    FORMS,
    MOST_DEGREES,
    MOST_RADIANS,
    looks_like_radians,
    to_passive,
)
from gbe_jax.data.grain_map import UNINDEXED
from gbe_jax.errors import InputError, warn
from gbe_jax.io.limits import MOST_VOXELS, require_voxels
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.readers.columns import key

# An array that is still on disk, as h5py has them: a shape and a dtype, and its numbers at [()].
Stored = Any

_ID_NAMES = ("grainids", "grainid", "featureid", "grains", "ids", "labels")
_NOT_IDS = ("phases", "phaseid", "phase", "mask", "goodvoxels")
# EBSD software writes 4π for a point that it could not index.
_UNINDEXED_RADIANS = 4 * np.pi - 1e-3


class Orientations(NamedTuple):
    """A row for each grain id, or an orientation for each voxel, with the way to read them."""

    name: str
    values: Stored
    to_matrices: Callable[[np.ndarray], np.ndarray]


class Contents(NamedTuple):
    """A map as its file has it.

    Attributes:
        phases: each voxel's, or None if the file has one phase.
        symmetries: each phase's Laue group, or None where the file does not settle its axes.
        corner: where the first voxel begins.
        negative: what a negative grain id means.
        may_be_cubic: whether files of this format commonly leave the symmetry out.
        monoclinic_axis: the two-fold axis of 2/m, if the format fixes it.
        names: of the phases that have one.
    """

    grain_ids: np.ndarray
    orientations: Orientations
    spacing: np.ndarray
    phases: np.ndarray | None
    symmetries: dict[int, str | None]
    corner: np.ndarray = np.zeros(3)
    axes: str = "zyx"
    negative: int = UNINDEXED
    may_be_cubic: bool = False
    monoclinic_axis: str | None = None
    names: Mapping[int, str] = MappingProxyType({})


def base_name(path: str) -> str:
    return path.rpartition("/")[2]


def find_named(arrays: Mapping[str, Stored], name: str, option: str) -> str:
    """The one array whose path is `name`, or ends in it."""
    found = [path for path in arrays if f"/{path}".endswith(f"/{name.strip('/')}")]
    if len(found) != 1:
        cause = f"{len(found)} arrays have" if found else "no array of the right shape has"
        raise InputError(
            f"{cause} the name {name!r}: give {option} one of {listing(found or arrays)}"
        )
    return found[0]


def listing(paths: Collection[str]) -> str:
    shown = ", ".join(map(repr, list(paths)[:8])) or "(there is none)"
    return shown + f" and {len(paths) - 8} more" * (len(paths) > 8)


def is_grid(array: Stored) -> bool:
    """Whether an array has one number for each voxel."""
    return len(array.shape) >= 3 and array.shape[3:] in ((), (1,)) and array.dtype.kind in "iuf"


def find_grain_ids(arrays: Mapping[str, Stored], name: str | None, usual: str) -> str:
    """The array that was named, or else the only one with the format's name or the like."""
    grids = {path: array for path, array in arrays.items() if is_grid(array)}
    if name:
        return find_named(grids, name, "--grain-ids")
    whole = [path for path in grids if grids[path].dtype.kind in "iu"]
    for names in ([key(usual)], _ID_NAMES):
        if found := [path for path in grids if key(base_name(path)) in names]:
            break
    else:
        found = whole if len(whole) == 1 and key(base_name(whole[0])) not in _NOT_IDS else []
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"there are several grain maps: give --grain-ids one of {listing(found)}")
    raise InputError(
        f"there is no {usual} array on a three-dimensional grid, the only layout that is "
        "supported. "
        + (
            f"Segment the grains, or give --grain-ids one of {listing(whole)}"
            if whole
            else "Segment the grains, and save their ids voxel by voxel"
        )
    )


def load_grid(array: Stored) -> np.ndarray:
    """The whole numbers in an array that `is_grid`."""
    require_voxels(array.shape[:3])
    values = array[()].reshape(array.shape[:3])
    if values.dtype.kind == "f":
        if not (np.abs(values) < MOST_VOXELS).all() or (values != values.round()).any():
            raise InputError("the grain ids must be whole numbers, with 0 for a voxel in no grain")
        return values.astype(np.int32)
    return values


def in_form(name: str, values: Stored, form: str, *, active: bool) -> Orientations:
    return Orientations(name, values, partial(to_passive, form=form, active=active))


def in_stated_form(name: str, values: Stored, stated: str) -> Orientations:
    """Orientations whose form and sense the user gave, as in 'wxyz:passive'."""
    form, _, sense = stated.partition(":")
    if form not in FORMS or form == "bunge" or sense not in ("active", "passive"):
        raise InputError(
            f"--form cannot be {stated!r}. Give wxyz or xyzw (quaternions with the scalar first or "
            "last), rodrigues or matrix, and then :active if the rotation takes crystal "
            "coordinates to sample coordinates, or :passive for the inverse"
        )
    return in_form(name, values, form, active=sense == "active")


def by_shape(name: str, values: Stored, options: ReadOptions, *, degrees: bool) -> Orientations:
    """Orientations of no prescribed form: Bunge angles or passive matrices, or else `--form`."""
    if options.form:
        return in_stated_form(name, values, options.form)
    if values.shape[-1] == 4 or "rodrigues" in name.lower():
        raise InputError(
            f"{name!r} holds quaternions or Rodrigues vectors, whose conventions differ between "
            "programs: give --form, such as wxyz:passive, xyzw:active or rodrigues:active"
        )
    if len(values.shape) in (3, 5):
        return in_form(name, values, "matrix", active=False)
    return euler_angles(name, values, options, degrees=degrees)


def euler_angles(
    name: str,
    values: Stored,
    options: ReadOptions,
    *,
    degrees: bool,
    offset_degrees: tuple[float, float, float] = (0, 0, 0),
) -> Orientations:
    """Bunge angles less an offset. The format's unit is `degrees`, but their range has a say."""
    if options.degrees and options.radians:
        raise InputError("give either --degrees or --radians, not both")
    sample = _sample(values).reshape(-1, 3)
    sample = sample[np.isfinite(sample).all(axis=1) & sample.any(axis=1)]
    exceeds = (np.abs(sample).max(axis=1) > MOST_RADIANS).sum() > len(sample) / 2
    if options.radians and exceeds:
        raise InputError(f"the angles in {name!r} are too large for radians: leave out --radians")
    if options.degrees or options.radians:
        degrees = options.degrees
    elif exceeds and not degrees:
        degrees = True
        warn(
            f"the angles in {name!r} are too large for the format's radians, and are read as "
            "degrees. Confirm that with --degrees."
        )
    elif degrees and looks_like_radians(sample):
        raise InputError(f"no angle in {name!r} exceeds 2π: say --radians or --degrees")

    def to_matrices(angles: np.ndarray) -> np.ndarray:
        limit = MOST_DEGREES if degrees else _UNINDEXED_RADIANS
        angles = np.where(np.abs(angles) <= limit, angles, np.nan)
        return to_passive((angles if degrees else np.degrees(angles)) + offset_degrees, "bunge")

    return Orientations(name, values, to_matrices)


def layers(count: int) -> slice:
    """A few evenly spaced layers, which are enough to judge a map by."""
    step = count // 8 + 1
    return slice(step // 2, None, step)


def stated_spacing(options: ReadOptions) -> np.ndarray | None:
    """The voxel size that the user gave, as numbers or as '1,1,2.5'."""
    if (spacing := options.spacing) is None:
        return None
    try:
        return np.squeeze(
            np.array(spacing.split(",") if isinstance(spacing, str) else spacing, float)
        )
    except ValueError:
        raise InputError(
            f"--spacing must be three lengths, as in 1,1,2.5, not {spacing!r}"
        ) from None


def _sample(values: Stored) -> np.ndarray:
    return values[layers(values.shape[0])] if len(values.shape) > 3 else values[:100_000]
