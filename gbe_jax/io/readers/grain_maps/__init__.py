"""Three-dimensional grain maps in files: DREAM.3D, LabDCT, Neper and NumPy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.phases import Material, Phase
from gbe_jax.crystal.symmetry import CUBIC
from gbe_jax.data.grain_map import OTHER_PHASE, UNINDEXED, GrainMap
from gbe_jax.data.sections.frame import in_own_frame
from gbe_jax.data.selection import NOT_INDEXED, UNINDEXED_PHASE, Selection
from gbe_jax.errors import InputError, warn
from gbe_jax.io.naming import naming
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.grain_maps.contents import Contents
from gbe_jax.io.readers.grain_maps.dream3d import read_dream3d
from gbe_jax.io.readers.grain_maps.labdct import read_labdct
from gbe_jax.io.readers.grain_maps.neper import is_tesr, read_tesr
from gbe_jax.io.readers.grain_maps.npz import is_npz, read_npz
from gbe_jax.io.readers.text import HDF5_SIGNATURE, read_bytes

__all__ = [
    "is_hdf5",
    "is_map",
    "is_npz",
    "is_tesr",
    "read_grain_map",
    "require_map",
]


def is_hdf5(path: PathLike) -> bool:
    return read_bytes(path, len(HDF5_SIGNATURE)) == HDF5_SIGNATURE or h5py.is_hdf5(path)


def is_map(path: PathLike) -> bool:
    return Path(path).is_file() and (is_hdf5(path) or is_tesr(path) or is_npz(path))


def require_map(path: PathLike) -> None:
    read_bytes(path, 0)  # names a file that is missing
    if not is_map(path):
        raise InputError(
            f"{path} is not an HDF5 file, a Neper raster or a NumPy .npz. Give a 3-D grain map, "
            "and unpack it first if it is compressed."
        )


def read_grain_map(path: PathLike, **options: Any) -> GrainMap:
    """Read a grain map: by default its most abundant phase, with the file's symmetry.

    The `options` are those of `ReadOptions`. The orientations come back in our conventions.
    """
    require_map(path)
    chosen = ReadOptions(**options)
    with naming(path), _explained(), _opened(path, chosen) as contents:
        ids, material, places = _select_phases(
            contents, Selection.of(chosen.phase, chosen.symmetry)
        )
        conventions, orientations = _conventions(contents, material, chosen), contents.orientations
        values, to_matrices = np.asarray(orientations.values[()]), orientations.to_matrices
        grain_map = GrainMap.of(
            ids,
            values,
            contents.spacing,
            contents.axes,
            lambda values, group: conventions.from_matrices(to_matrices(values), group),
            material,
            places,
        )
        if UNINDEXED_PHASE in material.names:
            grain_map = grain_map.with_pores(material.find(UNINDEXED_PHASE))
        centre = contents.corner + grain_map.spacing / 2
    return in_own_frame(replace(grain_map, origin=centre, read_as=conventions), chosen.frame)


@contextmanager
def _opened(path: PathLike, options: ReadOptions) -> Iterator[Contents]:
    if is_tesr(path):
        yield read_tesr(Path(path), options)
    elif is_npz(path):
        yield read_npz(path, options)
    else:
        with h5py.File(path, "r") as file:
            yield (read_labdct if "LabDCT" in file else read_dream3d)(file, options)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except BlockingIOError as error:
        raise InputError("another program has the file open for writing: close it") from error
    except (OSError, EOFError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"the grain map is damaged or incomplete ({error}). Copy or export it again"
        ) from error


def _select_phases(
    contents: Contents, selection: Selection
) -> tuple[np.ndarray, Material, np.ndarray]:
    """The grain ids, with none in other phases; the phases; and each voxel's place among them."""
    ids, phases = contents.grain_ids, contents.phases
    if ids.dtype.kind == "u":
        ids = ids.astype(np.promote_types(ids.dtype, np.int8) if ids.itemsize < 8 else np.int64)
    if phases is None:
        if len(contents.symmetries) > 1:
            raise InputError("there are several phases, but no array says which grain is in which")
        phases = np.broadcast_to(np.int16(next(iter(contents.symmetries), 1)), ids.shape)
    ids = np.where(ids < 0, contents.negative, ids)
    if not (inside := (ids > 0) & (phases > 0)).any():
        raise InputError("no voxel belongs to a grain of a known phase: segment the grains first")
    listed = {
        number: Phase(contents.names.get(number, ""), symmetry or "")
        for number, symmetry in contents.symmetries.items()
    }
    numbers, assumed = np.where(inside, phases, NOT_INDEXED), CUBIC * contents.may_be_cubic
    material, places = selection.choose(numbers, listed, assumed)
    if assumed and not (selection.symmetry or any(contents.symmetries.values())):
        warn(f"no symmetry is stated, so {CUBIC} is assumed. Give it with --symmetry.")
    ids = np.where(phases <= 0, UNINDEXED, ids)
    return np.where(inside & (places < 0), OTHER_PHASE, ids), material, np.maximum(places, 0)


def _conventions(contents: Contents, material: Material, options: ReadOptions) -> Conventions:
    """The readers have dealt with the unit of angles, so `radians` is only on record here."""
    if any(phase.symmetry == "2/m" for phase in material) and not options.monoclinic_axis:
        options = replace(options, monoclinic_axis=contents.monoclinic_axis)
        if not options.monoclinic_axis:
            warn("the two-fold axis is taken along Z. Say which it is with --monoclinic-axis.")
    options.conventions.require_lattice(material)
    return options.conventions
