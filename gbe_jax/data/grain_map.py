"""A three-dimensional map of grains on a regular grid."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import ndimage

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.orientations import guess_form, is_rotation, own_symmetry, to_passive, unwrap
from gbe_jax.crystal.phases import NAMELESS, Material, Symmetries
from gbe_jax.crystal.rotations import nearest_rotation
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle, laue_name, laue_rotations
from gbe_jax.data.phases import Phased, phase_fields
from gbe_jax.data.selection import Selection, phases_in_table
from gbe_jax.errors import InputError, warn

UNINDEXED, OTHER_PHASE = 0, -1
FEWEST_LAYERS = 5
"""Along each axis, to show how boundaries are inclined."""

PORE_REACH = 3
"""Steps from the core of a pore to its tips. Fewer would blunt its corners, and so its angles."""

_VOXELS_A_GRAIN = 100
_STRAY_DEGREES = 15.0


@dataclass(frozen=True, eq=False)
class GrainMap(Phased):
    """Grains on a grid. Build it with `from_arrays`.

    Attributes:
        grain_ids: each voxel's row in `orientations`, or `UNINDEXED`, or `OTHER_PHASE`.
        orientations: passive matrices.
        spacing: the size of a voxel along x, y and z.
        origin: the centre of the first voxel.
        read_as: the conventions of its file, from which the orientations have been converted.
        phases, phase_ids: as in `Junctions`, with a number for each row of `orientations`.
    """

    grain_ids: Int[np.ndarray, "x y z"]
    orientations: Float[np.ndarray, "grain 3 3"]
    spacing: Float[np.ndarray, "3"]
    symmetry: str = CUBIC
    origin: Float[np.ndarray, "3"] = field(default_factory=lambda: np.zeros(3))
    read_as: Conventions = field(default_factory=Conventions)
    phases: Material = NAMELESS
    phase_ids: Int[np.ndarray, "grain"] | None = None

    @classmethod
    def from_arrays(
        cls,
        grain_ids: ArrayLike,
        orientations: Any,
        spacing: ArrayLike = (1.0, 1.0, 1.0),
        *,
        axes: str = "zyx",
        symmetry: Symmetries | None = None,
        form: str | None = None,
        active: bool | None = None,
        to_matrices: Callable[[np.ndarray], np.ndarray] | None = None,
        phases: ArrayLike | None = None,
    ) -> Self:
        """Check a grain map and give each grain one orientation.

        Args:
            grain_ids: a whole number a voxel: 0 if it is not indexed, negative in other phases.
            orientations: Bunge angles in degrees, passive matrices, or SciPy or orix rotations.
                Either a table whose row i belongs to grain i (row 0 is not used), or one for
                each voxel, to be averaged.
            spacing: the size of a voxel along x, y and z, in that order and in any unit.
            axes: the directions along which the three indices of the arrays run.
            symmetry: the crystal's Laue group; or each phase's, as in 'alpha=6/mmm,melt=none'.
                By default that of an orix `Orientation`, or else cubic.
            form: as for `Junctions.from_arrays`.
            active: likewise.
            to_matrices: turns n orientations in any other form into passive matrices (n, 3, 3).
            phases: the name or the number of each grain's phase, as a table whose entry i belongs
                to grain i, or for each voxel.

        Examples:
            >>> ids = 1 + (np.indices((4, 5, 6))[2] > 2)
            >>> angles = [(0, 0, 0), (10, 20, 30), (200, 80, 45)]
            >>> gbe_jax.GrainMap.from_arrays(ids, angles).grain_ids.shape
            (6, 5, 4)
        """
        ids, symmetry = _as_ids(grain_ids), symmetry or own_symmetry(orientations)
        values, form, active = unwrap("orientations", orientations, form, active)
        to_matrices = to_matrices or partial(_to_matrices, form=form, active=active)
        material, places = Material.of(symmetry), np.zeros(ids.shape, np.int8)
        if phases is not None or material[0].name:
            labels = np.asarray(phases)
            if labels.shape != ids.shape and (labels.ndim != 1 or len(labels) <= ids.max()):
                raise InputError(
                    f"phases needs an entry for each grain id from 0 to {ids.max()}, or for each "
                    f"of the {ids.shape} voxels"
                )
            own = labels[ids[ids > 0]] if labels.ndim == 1 else labels[ids > 0]
            material, places[ids > 0] = phases_in_table(own, symmetry)
        return cls.of(ids, values, spacing, axes, lambda x, _: to_matrices(x), material, places)

    @classmethod
    def of(
        cls,
        grain_ids: ArrayLike,
        values: np.ndarray,
        spacing: ArrayLike,
        axes: str,
        to_matrices: Callable[[np.ndarray, Any], np.ndarray],
        material: Material,
        places: Int[np.ndarray, "..."],
    ) -> Self:
        """The same, with the place of each voxel's phase in the `material`.

        `to_matrices` also gets the Laue group of each orientation, or of them all.
        """
        ids = _as_ids(grain_ids)
        if sorted(axes) != ["x", "y", "z"]:
            raise InputError(f"axes must be an order of x, y and z, such as 'zyx', not {axes!r}")

        if values.ndim > 3 and values.shape[:3] == ids.shape:
            if ids.max() > ids.size:  # sparse ids would make the table huge
                ids = np.where(ids > 0, np.searchsorted(np.unique(ids[ids > 0]), ids) + 1, ids)
            phases, voxels = _majority(ids, places), values.reshape(ids.size, *values.shape[3:])
            groups = [material[at].laue for at in phases]
            table = _average(ids.ravel(), voxels, to_matrices, groups)
        elif values.ndim in (2, 3) and len(values) > ids.max():
            phases = np.resize(_majority(ids, places), len(values))
            table = to_matrices(values.astype(float), [material[at].laue for at in phases])
        else:
            raise InputError(
                f"orientations has shape {values.shape}, but needs a row for each grain id from 0 "
                f"to {ids.max()}, or an orientation for each of the {ids.shape} voxels"
            )

        table[~np.array([phase.is_crystal for phase in material])[phases]] = np.eye(3)
        if _zero_is_a_grain(ids):
            warn(
                "id 0 fills one compact region as large as a grain, but 0 means no grain, so it is "
                "left out. Unless it is a pore, add 1 to the ids, and keep grain i in row i of the "
                "orientations."
            )
        lacking = (ids > 0) & ~is_rotation(table)[np.maximum(ids, 0)]
        if lacking.any():
            warn(
                f"{len(np.unique(ids[lacking]))} grains (first: {ids[lacking].min()}) have no "
                "valid orientation, and are left out."
            )
        ids = np.where(lacking | (ids < 0), OTHER_PHASE, ids).astype(np.int32)
        ids = np.ascontiguousarray(ids.transpose([axes.index(axis) for axis in "xyz"]))
        return cls(ids, table, _as_spacing(spacing)).in_material(material, phases)

    def in_material(self, material: Material, ids: Int[np.ndarray, "grain"]) -> Self:
        """With its grains in these phases, and without those that are `NOT_CHOSEN`."""
        voxels = self.grain_ids
        if (ids < 0).any():
            voxels = np.where((voxels > 0) & (ids[np.maximum(voxels, 0)] < 0), OTHER_PHASE, voxels)
        return replace(self, grain_ids=voxels, **phase_fields(material, np.maximum(ids, 0)))

    def with_pores(self, phase: int) -> Self:
        """With each body of unindexed voxels as a grain of this phase. Thin gaps are no bodies."""
        cores = ndimage.binary_erosion(is_lost := self.grain_ids == UNINDEXED, np.ones((3, 3, 3)))
        pores, count = ndimage.label(
            ndimage.binary_dilation(cores, np.ones((3, 3, 3)), PORE_REACH, is_lost)
        )
        ids = np.where(pores > 0, pores + len(self.orientations) - 1, self.grain_ids)
        orientations = np.concatenate([self.orientations, np.tile(np.eye(3), (count, 1, 1))])
        phases = np.append(self.grain_phases, [phase] * count).astype(np.int8)
        return replace(self, grain_ids=ids, orientations=orientations, phase_ids=phases)

    def select(self, selection: Selection) -> Self:
        """With only the chosen phases, and their symmetries."""
        if not self.phases:
            return replace(self, symmetry=laue_name(str(selection.symmetry or self.symmetry)))
        return self.in_material(*selection.among(self.material, self.grain_phases))

    @property
    def grain_phases(self) -> Int[np.ndarray, "grain"]:
        return np.zeros(len(self.orientations), int) if self.phase_ids is None else self.phase_ids

    def between(self, pairs: Int[np.ndarray, "n 2"], normals: Any = (0, 0, 1)) -> Boundaries:
        """The boundaries between pairs of its grains."""
        a, b = self.orientations[pairs.T]
        names = self.material.names[self.grain_phases[pairs]] if self.has_phases else None
        return Boundaries(a, b, np.broadcast_to(normals, (len(a), 3)), names)

    @property
    def num_at_other_phases(self) -> int:
        """The pairs of grains whose boundary ends at a phase that was left out."""
        if not (is_other := self.grain_ids == OTHER_PHASE).any():
            return 0
        is_beside, pairs = ndimage.binary_dilation(is_other), []
        for axis in range(3):
            ids, near = (np.moveaxis(each, axis, 0) for each in (self.grain_ids, is_beside))
            faces = near[1:] & near[:-1] & (ids[1:] != ids[:-1]) & (ids[1:] > 0) & (ids[:-1] > 0)
            pairs.append(np.sort([ids[1:][faces], ids[:-1][faces]], axis=0))
        return np.unique(np.hstack(pairs), axis=1).shape[1]

    @property
    def grain_size(self) -> float:
        """The diameter of the sphere as large as the typical voxel's grain, in voxels."""
        volumes = np.sort(np.bincount(self.grain_ids[self.grain_ids > 0]))
        typical = volumes[np.searchsorted(np.cumsum(volumes), volumes.sum() / 2)]
        return float(np.cbrt(6 / np.pi * typical))


def _as_ids(grain_ids: ArrayLike) -> np.ndarray:
    ids = np.asarray(grain_ids)
    if ids.ndim != 3 or not ids.size:
        raise InputError(
            f"the grain ids must have three dimensions, but have shape {ids.shape}. "
            "A single section does not show how boundaries are inclined"
        )
    if ids.dtype.kind == "f" and np.isfinite(ids).all() and (ids == np.round(ids)).all():
        ids = ids.astype(np.int64)
    if ids.dtype.kind not in "iu":
        raise InputError("the grain ids must be whole numbers, with 0 for a voxel in no grain")
    if ids.max() <= 0:
        raise InputError("the map holds no grain of this phase: no grain id is above 0")
    return ids if ids.dtype.kind == "i" else ids.astype(np.int64)


def _majority(ids: np.ndarray, places: np.ndarray) -> Int[np.ndarray, "grain"]:
    """The phase of most of each grain's voxels."""
    count, inside = int(places.max()) + 1, ids > 0
    if count == 1:
        return np.zeros(ids.max() + 1, int)
    keys = ids[inside].astype(np.int64) * count + places[inside]
    return np.bincount(keys, minlength=(ids.max() + 1) * count).reshape(-1, count).argmax(axis=1)


def _as_spacing(spacing: ArrayLike) -> np.ndarray:
    sizes = np.asarray(spacing, dtype=float)
    if sizes.shape not in ((), (3,)) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError(f"the spacing must be three positive lengths (x, y, z), not {sizes}")
    return sizes * np.ones(3)


def _to_matrices(values: np.ndarray, form: str | None, active: bool | None) -> np.ndarray:
    if not (form := form or guess_form("orientations", values, 1)):
        raise InputError(
            f"an orientation must be 3 Bunge angles or a 3×3 matrix, not shape {values.shape[1:]}"
        )
    return to_passive(values, form, active=active)


def _zero_is_a_grain(ids: np.ndarray) -> bool:
    """Unindexed voxels are scattered or thin, and the outside of a sample goes all round it."""
    ids = ids[(slice(None, None, 1 + round(ids.size ** (1 / 3)) // 150),) * 3]
    zero = ids == UNINDEXED
    if not zero.any() or not (ids > 0).any():
        return False
    volumes = np.unique(ids[ids > 0], return_counts=True)[1]
    if not np.median(volumes) / 20 < zero.sum() < 2 * volumes.max():
        return False
    # In a periodic map, a grain may leave on one side and come back on the other.
    gaps = [np.flatnonzero(~zero.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if any(size > 10 and not len(each) for size, each in zip(ids.shape, gaps, strict=True)):
        return False
    zero = np.roll(zero, [-each[0] if len(each) else 0 for each in gaps], axis=(0, 1, 2))
    pieces = np.bincount(ndimage.label(zero)[0][zero])
    is_whole, core = pieces.max() > 0.95 * zero.sum(), ndimage.binary_erosion(zero)
    box = np.prod([size - len(each) for size, each in zip(zero.shape, gaps, strict=True)])
    return bool(is_whole and core.sum() > 0.2 * zero.sum() and zero.sum() > 0.2 * box)


def _average(
    ids: np.ndarray,
    values: np.ndarray,
    to_matrices: Callable[[np.ndarray, Any], np.ndarray],
    groups: list[str],
) -> np.ndarray:
    """Each grain's mean orientation, over voxels spread through it, less any that stray."""
    voxels = np.flatnonzero(ids > 0)
    voxels = voxels[np.argsort(ids[voxels], kind="stable")]
    table = np.full((ids.max() + 1, 3, 3), np.nan)
    for members in np.split(voxels, np.flatnonzero(np.diff(ids[voxels])) + 1):
        group = laue_rotations(symmetry := groups[ids[members[0]]])
        some = members[:: len(members) // _VOXELS_A_GRAIN + 1]
        matrices = to_matrices(values[some].astype(float), symmetry)
        matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
        if not len(matrices):
            continue
        candidates = matrices[:: len(matrices) // 5 + 1]
        near = disorientation_angle(candidates[:, None] @ matrices.mT, symmetry) < _STRAY_DEGREES
        best = near.sum(axis=1).argmax()
        images = group @ matrices[near[best], None]
        closest = np.einsum("nsij,ij->ns", images, candidates[best]).argmax(axis=1)
        table[ids[members[0]]] = nearest_rotation(images[np.arange(len(images)), closest].sum(0))
    return table


def occupied_layers(grain_map: GrainMap) -> list[Int[np.ndarray, "layer"]]:
    """Along z, y and x, those that hold a grain."""
    inside = grain_map.grain_ids > 0
    return [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
