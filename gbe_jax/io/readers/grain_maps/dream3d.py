"""DREAM.3D's file versions 7 and 8, and any HDF5 file whose arrays are laid out alike."""

import re

import h5py
import numpy as np

from gbe_jax.crystal.phases import AMORPHOUS, by_phase
from gbe_jax.errors import InputError
from gbe_jax.io.limits import MOST_VOXELS
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.readers.grain_maps.contents import (
    Contents,
    Orientations,
    base_name,
    by_shape,
    euler_angles,
    find_grain_ids,
    find_named,
    in_form,
    is_grid,
    listing,
    load_grid,
    stated_spacing,
)
from gbe_jax.io.readers.grain_maps.hdf5 import numeric_arrays, readable, texts
from gbe_jax.io.readers.grain_maps.tying import tie

# The last is -3m, whose two-fold axes DREAM.3D puts along X in some filters and Y in others.
_STRUCTURES = dict(
    enumerate(["6/mmm", "m-3m", "6/m", "m-3", "-1", "2/m", "mmm", "4/m", "4/mmm", "-3", None])
)
# Groups that hold the file's own, whichever way its two-fold axes lie.
_SUPERGROUPS = {"2/m": "mmm", None: "6/mmm"}
_NAMES = ("AvgEulerAngles", "AvgQuats", "EulerAngles", "Quats")

Arrays = dict[str, h5py.Dataset]


def read_dream3d(file: h5py.File, options: ReadOptions) -> Contents:
    everything = numeric_arrays(file)
    stored = everything[find_grain_ids(everything, options.grain_ids, "FeatureIds")]
    container = stored.parent.parent
    arrays = numeric_arrays(container)
    ids = load_grid(readable(stored))
    spacing, corner = _geometry(container, arrays, options)
    symmetries = _symmetries(arrays) or _symmetries(everything)

    # Arrays in the container that lie on the same grid, and those that have a row for each grain.
    cells = {path: each for path, each in arrays.items() if each.shape[:3] == ids.shape}
    cells = dict(sorted(cells.items(), key=lambda item: item[1].parent != stored.parent))
    rows = {
        path: each
        for path, each in arrays.items()
        if path not in cells and each.ndim <= 3 and len(each) < MOST_VOXELS // 100
    }
    shaped = {
        path: each
        for path, each in (cells | rows).items()
        if each.shape[3 if path in cells else 1 :] in ((3,), (4,), (3, 3))
    }
    if options.orientations:
        path = find_named(shaped, options.orientations, "--orientations")
        orientations = _orientations(path, shaped[path], options)
    else:
        known = [path for name in _NAMES for path in shaped if base_name(path) == name]
        if not known:
            raise InputError(
                f"there are no orientations named {', '.join(_NAMES)}: save one of those, or "
                f"give --orientations one of {listing(shaped)}"
            )
        stated = by_phase(options.symmetry).values()
        groups = [*symmetries.values(), *(group for group in stated if group != AMORPHOUS)]
        groups = [options.symmetry] if options.symmetry and not stated else groups
        voxels = next((path for path in known if path in cells), None)
        orientations = tie(
            ids,
            [_orientations(path, rows[path], options) for path in known if path in rows],
            _orientations(voxels, cells[voxels], options) if voxels else None,
            {_SUPERGROUPS.get(each, each or "") for each in groups},
            [each for each in cells.values() if is_grid(each) and each.dtype.kind in "iu"],
        )
    phases = _phases(ids, orientations.values.parent, cells, rows)
    contents = Contents(ids, orientations, spacing, phases, symmetries, corner)
    return contents._replace(monoclinic_axis="y", names=_names(arrays) or _names(everything))


def _names(arrays: Arrays) -> dict[int, str]:
    """They stand beside the symmetries, under one name if measured and another if synthetic."""
    tables = (
        each.parent for path, each in arrays.items() if base_name(path) == "CrystalStructures"
    )
    found = (texts(table.get(name)) for table in tables for name in ("MaterialName", "PhaseName"))
    return dict(enumerate(next(filter(None, found), [])))


def _orientations(path: str, array: h5py.Dataset, options: ReadOptions) -> Orientations:
    readable(array)
    if options.form or not re.search("Quats$|EulerAngles$", path):
        return by_shape(path, array, options, degrees=False)
    if path.endswith("Quats"):
        return in_form(path, array, "xyzw", active=False)
    return euler_angles(path, array, options, degrees=False)


def _phases(ids: np.ndarray, table: h5py.Group, cells: Arrays, rows: Arrays) -> np.ndarray | None:
    """From beside the orientations, or else from the voxels, or else from a table that fits."""
    count = int(ids.max()) + 1
    tables = [a for path, a in rows.items() if base_name(path) == "Phases" and len(a) >= count]
    grids = [each for path, each in cells.items() if base_name(path) == "Phases"]
    beside = [each for each in tables if each.parent == table]
    if grids and not beside:
        return load_grid(readable(grids[0])).astype(np.int16)
    fitting = beside or [each for each in tables if len(each) == count] or tables
    columns = [readable(each)[:count].ravel().astype(np.int16) for each in fitting]
    if not columns or any((each != columns[0]).any() for each in columns):
        return None
    return columns[0][np.maximum(ids, 0)]


def _symmetries(arrays: Arrays) -> dict[int, str | None]:
    """Each phase's group, or None where several tables disagree about it."""
    found: dict[int, set[str | None]] = {}
    for path, array in arrays.items():
        if base_name(path) == "CrystalStructures":
            for phase, code in enumerate(array[1:1000].ravel().tolist(), start=1):
                found.setdefault(phase, set()).add(_STRUCTURES.get(code))
    return {phase: groups.pop() if len(groups) == 1 else None for phase, groups in found.items()}


def _geometry(
    container: h5py.Group, arrays: Arrays, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The size of a voxel and the corner of the first."""
    geometry = container.get("_SIMPL_GEOMETRY", {})
    spacing, corner = (
        container.attrs.get(f"_{name}", geometry.get(name)) for name in ("SPACING", "ORIGIN")
    )
    bounds = [_bounds(axis, container, arrays) for axis in "xyz"]
    if spacing is None and all(len(each) > 1 for each in bounds):
        steps = [np.diff(each) for each in bounds]
        spacing, corner = [each.mean() for each in steps], [each[0] for each in bounds]
        for axis, step in zip("xyz", steps, strict=True):
            if np.ptp(step) > 0.01 * step.mean():
                raise InputError(
                    f"this is a rectilinear grid whose steps along {axis} run from "
                    f"{step.min():.4g} to {step.max():.4g}, and uneven steps are not supported. "
                    "Resample it to an image geometry in DREAM.3D"
                )
    if (stated := stated_spacing(options)) is not None:
        spacing = stated
    elif spacing is None:
        names = [container.attrs.get("ObjectType"), *getattr(geometry, "attrs", {}).values()]
        kind = "a rectilinear grid without its bounds" if "Rect" in str(names) else "incomplete"
        raise InputError(
            f"the geometry is {kind}, and gives no size of a voxel. Resample the map to an image "
            "geometry, or give --spacing"
        )
    return np.squeeze(spacing), np.zeros(3) if corner is None else np.ravel(corner)


def _bounds(axis: str, container: h5py.Group, arrays: Arrays) -> np.ndarray:
    """The faces of a rectilinear grid's cells: named in version 7, and linked by id in 8."""
    link = np.ravel(container.attrs.get(f"{axis.upper()} Bounds ID", []))
    for path, array in arrays.items():
        is_linked = np.isin(array.attrs.get("ObjectId", -1), link).any()
        if is_linked or re.fullmatch(f"{axis}.?bounds", base_name(path).lower()):
            return array[: 10**6].ravel().astype(float)
    return np.zeros(0)
