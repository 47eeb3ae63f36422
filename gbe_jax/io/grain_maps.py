"""Grain maps in HDF5: DREAM.3D 7 and 8, and LabDCT."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.rotations import from_bunge
from gbe_jax.data.grain_map import OTHER_PHASE, UNINDEXED, GrainMap
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.text import HDF5_SIGNATURE, PathLike, read_bytes
from gbe_jax.io.triples import choose_symmetry

# None where programs disagree on the direction of the two-fold axis, so that the user must say.
_DREAM3D_STRUCTURES = dict(
    enumerate(["6/mmm", "m-3m", "6/m", "m-3", "-1", None, "mmm", "4/m", "4/mmm", "-3", None])
)
_LAST_SPACE_GROUPS = {
    2: "-1", 15: None, 74: "mmm", 88: "4/m", 142: "4/mmm", 148: "-3", 167: None, 176: "6/m",
    194: "6/mmm", 206: "m-3", 230: "m-3m",
}  # fmt: skip


class _Contents(NamedTuple):
    grain_ids: np.ndarray
    orientations: np.ndarray
    to_matrices: Callable[[np.ndarray], np.ndarray]
    spacing: np.ndarray
    phases: np.ndarray | None
    symmetries: dict[int, str | None]


def read_grain_map(
    path: PathLike, *, phase: int | None = None, symmetry: str | None = None
) -> GrainMap:
    """Read one phase of a grain map: by default the most abundant, with the file's symmetry."""
    if read_bytes(path, len(HDF5_SIGNATURE)) != HDF5_SIGNATURE and not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file. Give a DREAM.3D or LabDCT grain map.")
    try:
        with h5py.File(path, "r") as file:
            contents = _read_labdct(file) if "LabDCT" in file else _read_dream3d(file)
        ids, phase = _select_phase(contents, phase, path)
        stated = contents.symmetries.get(phase)
        if not (symmetry or stated):
            raise InputError(
                f"the file does not settle the symmetry of phase {phase}: give it with --symmetry"
            )
        return GrainMap.from_arrays(
            ids,
            contents.orientations,
            contents.spacing,
            symmetry=choose_symmetry(symmetry, stated, path),
            to_matrices=contents.to_matrices,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}.") from error
    except (OSError, KeyError, IndexError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: the grain map is damaged or incomplete ({error}). Copy or export it again."
        ) from error


def _select_phase(contents: _Contents, phase: int | None, path: PathLike) -> tuple[np.ndarray, int]:
    ids = np.maximum(contents.grain_ids.astype(np.int64), UNINDEXED)
    phases = contents.phases
    if phases is None:
        if len(contents.symmetries) > 1:
            raise InputError("there are several phases, but no array says which grain is in which")
        phases = np.full(ids.shape, next(iter(contents.symmetries), 1))
    voxels = np.bincount(phases[ids > 0], minlength=2)
    present = np.flatnonzero(voxels[1:]) + 1
    if not len(present):
        raise InputError("no voxel belongs to a grain of a known phase: segment the grains first")
    listing = "; ".join(
        f"{each}: {contents.symmetries.get(int(each)) or 'unknown symmetry'}, "
        f"{voxels[each] / voxels.sum():.0%} of the volume"
        for each in present
    )
    if phase is None:
        phase = int(present[voxels[present].argmax()])
        if len(present) > 1:
            warnings.warn(
                f"{path} has several phases ({listing}). Phase {phase} is used; "
                "choose another with --phase.",
                DataWarning,
                stacklevel=3,
            )
    elif phase not in present:
        raise InputError(f"there is no phase {phase}: choose among those present ({listing})")
    ids = np.where(phases == 0, UNINDEXED, ids)
    return np.where((phases == phase) | (ids == UNINDEXED), ids, OTHER_PHASE), phase


def _read_labdct(file: h5py.File) -> _Contents:
    data = file["LabDCT/Data"]
    symmetries = {
        int(name.removeprefix("Phase")): laue_of_space_group(int(np.ravel(group["SpaceGroup"])[0]))
        for name, group in file.get("PhaseInfo", {}).items()
        if name.removeprefix("Phase").isdigit() and "SpaceGroup" in group
    }
    phases = data["PhaseId"][()].astype(np.int16) if "PhaseId" in data else None
    spacing = np.ravel(file["LabDCT/Spacing"])
    return _Contents(
        data["GrainId"][()], data["Rodrigues"][()], _from_rodrigues, spacing, phases, symmetries
    )


def laue_of_space_group(space_group: int) -> str | None:
    """The Laue group of a numbered space group, or None if its axes are open to doubt."""
    return next((n for last, n in _LAST_SPACE_GROUPS.items() if 0 < space_group <= last), None)


def _read_dream3d(file: h5py.File) -> _Contents:
    maps = [each for each in _named(file, "FeatureIds") if each.ndim >= 3]
    if not maps:
        raise InputError(
            "there is neither a FeatureIds array on a grid (DREAM.3D) nor a LabDCT group: "
            "segment the grains, and save their ids under that name"
        )
    if len(maps) > 1:
        warnings.warn(
            f"{file.filename} has {len(maps)} grain maps; {maps[0].name} is used.",
            DataWarning,
            stacklevel=3,
        )
    cells, container = maps[0].parent, maps[0].parent.parent
    grid = maps[0].shape[:3]
    ids = maps[0][()].reshape(grid)

    def find(*names: str) -> tuple[str, np.ndarray] | None:
        """The first of these that is given for each grain, or else for each voxel."""
        for name in names:
            for each in _named(container, name):
                if each.parent != cells and each.ndim <= 2 and len(each) > ids.max():
                    return name, each[()]
        return next(((name, cells[name][()]) for name in names if name in cells), None)

    if not (found := find("AvgEulerAngles", "AvgQuats", "EulerAngles", "Quats")):
        raise InputError(
            "there are no orientations: save AvgEulerAngles, EulerAngles, AvgQuats or Quats too"
        )
    name, orientations = found
    phases = None
    if found := find("Phases"):
        each = found[1].astype(np.int16)
        phases = each.reshape(grid) if each.ndim >= 3 else each.ravel()[np.maximum(ids, 0)]

    structures = _named(container, "CrystalStructures") or _named(file, "CrystalStructures")
    codes = structures[0][()].ravel().tolist() if structures else []
    symmetries = {at: _DREAM3D_STRUCTURES.get(code) for at, code in enumerate(codes) if at}
    if "_SPACING" in container.attrs:
        spacing = container.attrs["_SPACING"]
    else:
        spacing = container["_SIMPL_GEOMETRY/SPACING"]
    to_matrices = _from_quaternions if name.endswith("Quats") else _from_radians
    return _Contents(ids, orientations, to_matrices, np.ravel(spacing), phases, symmetries)


def _named(group: h5py.Group, name: str) -> list[h5py.Dataset]:
    paths: list[str] = []
    group.visit(paths.append)
    found = (group[path] for path in paths if path.rpartition("/")[2] == name)
    return [each for each in found if isinstance(each, h5py.Dataset)]


def _from_radians(angles: np.ndarray) -> np.ndarray:
    if (np.abs(angles) > 4 * np.pi + 0.01).mean() > 0.5:
        raise InputError("its Euler angles are in degrees: convert them to radians in DREAM.3D")
    return from_bunge(angles, degrees=False)


def _from_quaternions(quaternions: np.ndarray) -> np.ndarray:
    """Passive matrices, from DREAM.3D's quaternions, which are passive too (scalar last)."""
    lengths = np.linalg.norm(quaternions, axis=1)
    valid = np.isfinite(lengths) & (lengths > 0.1)
    matrices = np.full((len(quaternions), 3, 3), np.nan)
    matrices[valid] = Rotation.from_quat(quaternions[valid]).as_matrix()
    return matrices


def _from_rodrigues(vectors: np.ndarray) -> np.ndarray:
    return _from_quaternions(np.column_stack([vectors, np.ones(len(vectors))])).mT  # active
