"""A two-dimensional map of orientations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.phases import NAMELESS, Material, Phase, Symmetries, as_labels
from gbe_jax.crystal.space_groups import LAUE_CLASSES, settle
from gbe_jax.crystal.symmetry import CUBIC, laue_name
from gbe_jax.data.grain_map import OTHER_PHASE, UNINDEXED, GrainMap
from gbe_jax.data.phases import NOT_CHOSEN, Phased, phase_fields
from gbe_jax.data.sections import points, quaternions
from gbe_jax.data.sections.grid import Grid
from gbe_jax.data.selection import NOT_INDEXED, Selection, phases_in_table
from gbe_jax.errors import InputError, warn

INDEXED, OUTSIDE = 1, -2

_CELL = "a", "b", "c", "alpha", "beta", "gamma"
_MOST_REPEATED = 0.05
_NO_TURN = 1e-5


@dataclass(frozen=True, eq=False)
class EBSDMap(Phased):
    """A section. Build it with `from_arrays` or `from_crystal_map`, or read a file.

    Attributes:
        grid: where the nodes lie, in the map's own axes.
        quaternions: each node's orientation in the Euler frame, with hexagonal X ∥ a.
        status: `INDEXED`, `UNINDEXED`, `OTHER_PHASE`, or `OUTSIDE` where nothing was scanned.
        phases, phase_ids: as in `Junctions`, with a number for each node.
        stated_turn: Bunge angles in degrees, if its file says that its Euler frame is turned so
            from the surface. Programs differ on whether the orientations still have that turn.
    """

    grid: Grid
    quaternions: Float[np.ndarray, "node 4"]
    status: Int[np.ndarray, "node"]
    symmetry: str = CUBIC
    phases: Material = NAMELESS
    phase_ids: Int[np.ndarray, "node"] | None = None
    stated_turn: tuple[float, ...] = ()

    @classmethod
    def from_arrays(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        orientations: ArrayLike,
        *,
        symmetry: Symmetries = CUBIC,
        degrees: bool = True,
        other_phase: ArrayLike | None = None,
        phases: ArrayLike | None = None,
    ) -> Self:
        """Place points, in any order, on the square or hexagonal grid that they form.

        Args:
            x: coordinates, of any shape.
            y: the same, in the same unit.
            orientations: Bunge angles (..., 3) or passive matrices (..., 3, 3), NaN where a point
                is not indexed.
            symmetry: the crystal's Laue group; or each phase's, as in 'alpha=6/mmm,melt=none'.
            degrees: whether Bunge angles are in degrees.
            other_phase: a mask of the points that belong to phases that are left out.
            phases: the name or the number of each point's phase. Those of an amorphous phase
                need no orientation.

        Examples:
            >>> y, x = np.indices((40, 60))
            >>> gbe_jax.EBSDMap.from_arrays(x, y, np.where(x[..., None] < 30, [10, 20, 30], 45))
            <EBSDMap: 60 × 40, square grid, symmetry m-3m>
        """
        try:
            x, y, values = (np.asarray(each, dtype=float) for each in (x, y, orientations))
        except (TypeError, ValueError) as error:
            raise InputError(f"x, y and orientations must be arrays of numbers: {error}") from error
        others = np.zeros(x.shape, bool) if other_phase is None else np.asarray(other_phase, bool)
        fits = values.shape in ((*x.shape, 3), (*x.shape, 3, 3))
        if not (fits and x.shape == y.shape == others.shape):
            raise InputError(
                f"x has shape {x.shape}, so y and other_phase need that shape too, and "
                f"orientations that shape followed by (3,) or (3, 3), not {values.shape}"
            )
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise InputError("x or y holds a NaN or an infinity: leave those points out")
        values = values.reshape(x.size, *values.shape[x.ndim :])
        material, ids = Material.of(symmetry), np.zeros(x.size, np.int8)
        if phases is not None or material[0].name:
            if np.shape(phases) != x.shape:  # type: ignore[arg-type]
                raise InputError(
                    f"phases must name each point's phase, and so have shape {x.shape}"
                )
            labels = as_labels(np.asarray(phases).ravel())
            is_lost = np.isnan(values).reshape(x.size, -1).any(axis=1)
            is_given = ~is_lost | np.isin(labels, [x.name for x in material if not x.is_crystal])
            material, ids[is_given] = phases_in_table(labels[is_given], symmetry)
        ids[others.ravel()] = NOT_CHOSEN
        return cls.of(x.ravel(), y.ravel(), values, material, ids, degrees=degrees)

    @classmethod
    def of(
        cls,
        x: Float[np.ndarray, "point"],
        y: Float[np.ndarray, "point"],
        values: Float[np.ndarray, "point ..."],
        material: Material,
        ids: Int[np.ndarray, "point"],
        *,
        degrees: bool,
    ) -> Self:
        """From sound arrays, with each point's place in the `material`, or `NOT_CHOSEN`."""
        is_kept = points.without_strays(x, y)
        grid, nodes = Grid.through(x[is_kept], y[is_kept])
        values = values[is_kept]
        ids = ids[is_kept]
        others, is_crystal = ids < 0, np.array([phase.is_crystal for phase in material])[ids]
        indexed = np.isfinite(values).reshape(len(ids), -1).all(axis=1) & ~others & is_crystal
        if not indexed.any():
            raise InputError("no point of this phase has an orientation")

        status = np.full(grid.size, OUTSIDE, np.int8)
        status[nodes] = np.where(others, OTHER_PHASE, UNINDEXED)
        _check_repeats(len(nodes), int((status != OUTSIDE).sum()))
        is_own, own = indexed | ~(is_crystal | others), np.zeros(grid.size, np.int8)
        status[nodes[is_own]], own[nodes[is_own]] = INDEXED, ids[is_own]
        table = np.tile(np.array([0, 0, 0, 1], np.float32), (grid.size, 1))
        table[nodes[indexed]] = _as_quaternions(values[indexed], degrees)

        is_identity = np.zeros(grid.size, bool)
        is_identity[nodes[indexed]] = np.abs(table[nodes[indexed], :3]).max(axis=1) < _NO_TURN
        status[points.placeholders(grid, is_identity)] = UNINDEXED
        grid, kept = points.originals(grid, table)
        return cls(
            grid, table[kept], _bounded(grid, status[kept]), **phase_fields(material, own[kept])
        )

    @classmethod
    def from_crystal_map(
        cls, crystal_map: Any, *, phase: int | str | None = None, symmetry: Symmetries | None = None
    ) -> Self:
        """From orix's `CrystalMap`: its most abundant phase, or those of `phase`, such as 'all'.

        orix keeps a file's Euler angles as they are. For a hexagonal phase from an Oxford file,
        follow this with `.read_as(Conventions(hexagonal_x="a*"))`.
        """
        if crystal_map.x is None or crystal_map.y is None:
            raise InputError("the CrystalMap has one dimension: give a 2-D map")
        numbers = np.asarray(crystal_map.phase_id)
        phases = {number: _orix_phase(each) for number, each in crystal_map.phases}
        best = crystal_map.rotations.to_euler().reshape(len(numbers), -1, 3)[:, 0]
        selection = Selection.of(phase, symmetry)
        return cls.chosen(crystal_map.x, crystal_map.y, best, numbers, phases, selection)

    @classmethod
    def chosen(
        cls,
        x: Float[np.ndarray, "point"],
        y: Float[np.ndarray, "point"],
        radians: Float[np.ndarray, "point 3"],
        numbers: Int[np.ndarray, "point"],
        listed: Mapping[int, Phase],
        selection: Selection,
    ) -> Self:
        """The selected phases of a scan. Points with a negative number are not indexed."""
        material, ids = selection.choose(np.maximum(numbers, NOT_INDEXED), listed)
        points.doubt_speckle(radians, numbers, ids, listed)
        is_lost = (numbers < 0) & (ids < 0)
        angles = np.where(is_lost[:, None], np.nan, radians)
        x, y = np.asarray(x, float), np.asarray(y, float)
        return cls.of(x, y, angles, material, np.where(is_lost, 0, ids), degrees=False)

    @classmethod
    def from_layer(cls, grain_map: GrainMap, axis: int, index: int) -> Self:
        """A layer of a 3-D map across x, y or z (0, 1, 2), turned to lie in the Euler x–y plane."""
        axes = np.roll([0, 1, 2], 2 - axis)
        ids = grain_map.grain_ids.transpose(axes)[:, :, index].T
        grains, which = np.unique(ids.ravel(), return_inverse=True)
        matrices = grain_map.orientations[np.maximum(grains, 0)]
        matrices[grains <= 0] = np.eye(3)
        table = quaternions.from_matrices(matrices[:, :, axes]).astype(np.float32)
        dx, dy = grain_map.spacing[axes[:2]].tolist()
        status = np.sign(ids).astype(np.int8).ravel()
        phases = phase_fields(
            grain_map.material, grain_map.grain_phases[np.maximum(ids, 0).ravel()]
        )
        return cls(Grid(ids.shape, (dx, dy)), table[which], status, **phases)

    def select(self, selection: Selection) -> Self:
        """With only the chosen phases, and their symmetries."""
        if not self.phases:
            return replace(self, symmetry=laue_name(str(selection.symmetry or self.symmetry)))
        ids = np.where(self.status == INDEXED, self.node_phases, NOT_CHOSEN)
        material, chosen = selection.among(self.material, ids)
        status = np.where((ids >= 0) & (chosen < 0), OTHER_PHASE, self.status).astype(np.int8)
        return replace(self, status=status, **phase_fields(material, np.maximum(chosen, 0)))

    @property
    def node_phases(self) -> Int[np.ndarray, "node"]:
        return np.zeros(len(self.status), np.int8) if self.phase_ids is None else self.phase_ids

    def read_as(self, conventions: Conventions) -> Self:
        """The map in our conventions, if its orientations were active or had X ∥ a*."""
        conventions.require_lattice(self.material)
        table = quaternions.inverse(self.quaternions) if conventions.active else self.quaternions
        groups = [phase.symmetry for phase in self.material]
        turns = quaternions.from_matrices(conventions.from_matrices(np.eye(3), groups))
        own = turns.astype(np.float32)[[0] if self.phase_ids is None else self.phase_ids]
        return replace(self, quaternions=quaternions.multiply(table, own))

    def __repr__(self) -> str:
        rows, columns = self.grid.shape
        kind = "hexagonal" if self.grid.stagger else "square"
        return f"<EBSDMap: {columns} × {rows}, {kind} grid, symmetry {self.material.describe()}>"


def _bounded(grid: Grid, status: np.ndarray) -> np.ndarray:
    """Files may leave unindexed points out, and may list points that were never scanned."""
    is_void, is_short = np.isin(status, (UNINDEXED, OUTSIDE)), np.zeros(grid.shape, bool)
    is_short[:, [0, -1]] = bool(grid.stagger)  # every second row may lack its end
    is_outside = points.outside_of(grid, is_void) | (is_short.ravel() & (status == OUTSIDE))
    return np.where(is_outside, OUTSIDE, np.where(is_void, UNINDEXED, status)).astype(np.int8)


def _as_quaternions(values: np.ndarray, degrees: bool) -> np.ndarray:
    if values.ndim == 2:
        return quaternions.from_radians(np.radians(values) if degrees else values)
    if np.abs(values @ values.mT - np.eye(3)).max() > 1e-2 or (np.linalg.det(values) < 0).any():
        raise InputError("an orientation is not a rotation matrix: mark unindexed points with NaN")
    return quaternions.from_matrices(values)


def _check_repeats(num_points: int, num_places: int) -> None:
    cause = f"{num_points - num_places:,} of {num_points:,} points repeat another's coordinates"
    if num_places < (1 - _MOST_REPEATED) * num_points:
        raise InputError(f"{cause}: give each map or slice apart, with enough digits in x and y")
    if num_places < num_points:
        warn(f"{cause}; the last indexed one is used.")


def _orix_phase(phase: Any) -> Phase:
    laue = phase.point_group.laue.name if phase.point_group else ""
    cell = tuple(float(getattr(phase.structure.lattice, name)) for name in _CELL)
    cell = () if cell[:3] == (1, 1, 1) else cell  # orix's default
    group = settle(LAUE_CLASSES.get(laue, ""), getattr(phase.space_group, "number", 0), cell)
    return Phase(phase.name, "" if group == "2/m" else group)
