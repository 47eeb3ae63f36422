"""Triple junctions known by their three angles, from sections, tables or 3-D junctions."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from gbe_jax.crystal.arrays import as_orientations, require_equal_lengths
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.phases import NAMELESS, Material, Symmetries
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import CUBIC
from gbe_jax.data.junction_set import (
    FROM,
    INTO,
    OPTIONAL,
    JunctionSet,
    as_numbers,
    as_optional,
    unknown,
)
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.sections.labels import components
from gbe_jax.errors import InputError, name_junctions

CLOSURE_DEGREES = 10.0
_PARALLEL_DEGREES = 1.0
_FEWEST_PARALLEL = 5
_SAME_DEGREES = 0.06  # more than a table's rounding
_MOST_CHANCE_REPEATS = 0.005  # of junctions; so few count only if they agree to the last digit


@dataclass(frozen=True, eq=False)
class Dihedrals(JunctionSet):
    """Junctions known by their angles. Build them with `from_arrays` or `from_junctions`.

    Boundary k lies opposite grain k, and runs from grain k + 1 to grain k + 2. Every array has a
    row for each junction, so that any sets can be joined. What a source does not give is NaN (−1
    for ids): only `misorientations`, `angles`, `sectioned` and `sources` are always known.

    Attributes:
        misorientations: M = g_a g_bᵀ of each boundary, in any of its equivalent forms.
        angles: the degrees that each grain fills. They sum to 360, and one may exceed 180.
        sectioned: whether the angles were seen in a plane section, rather than about the line.
        standard_errors: of each angle as measured, in degrees. The scatter of about 20° between
            a section's angles and the true ones is not included.
        orientations: the grains' passive matrices.
        traces: unit vectors in the Euler frame that leave the junction along each boundary, in
            the section, or else across the line. A map's traces are known up to a common sign.
        normals: the boundaries' normals in the Euler frame, which no section shows.
        planes: normals in crystal a that tell coherent twins from the rest. A fit fills them in.
        positions: (x, y, z) in the source's own axes and unit; z is 0 in a map.
        grain_ids, lengths, sources, contrast_errors, phases, phase_ids: as in `Junctions`.
    """

    misorientations: Float[np.ndarray, "junction 3 3 3"]
    angles: Float[np.ndarray, "junction 3"]
    sectioned: Bool[np.ndarray, "junction"]
    standard_errors: Float[np.ndarray, "junction 3"]
    orientations: Float[np.ndarray, "junction 3 3 3"]
    traces: Float[np.ndarray, "junction 3 3"]
    normals: Float[np.ndarray, "junction 3 3"]
    planes: Float[np.ndarray, "junction 3 3"]
    grain_ids: Int[np.ndarray, "junction 3"]
    positions: Float[np.ndarray, "junction 3"]
    lengths: Float[np.ndarray, "junction"]
    sources: Int[np.ndarray, "junction"]
    contrast_errors: Float[np.ndarray, "junction"]
    symmetry: str = CUBIC
    phases: Material = NAMELESS
    phase_ids: Int[np.ndarray, "junction 3"] | None = None
    read_as: ClassVar[Conventions] = Conventions()  # every reader converts to ours

    @classmethod
    def from_arrays(
        cls,
        angles: ArrayLike,
        *,
        sectioned: ArrayLike,
        orientations: ArrayLike | None = None,
        misorientations: ArrayLike | None = None,
        symmetry: Symmetries = CUBIC,
        standard_errors: ArrayLike | None = None,
        traces: ArrayLike | None = None,
        normals: ArrayLike | None = None,
        grain_ids: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        contrast_errors: ArrayLike | None = None,
        phases: ArrayLike | None = None,
    ) -> Self:
        """Check junctions given as the attributes describe them.

        Give `orientations` or `misorientations`, as Bunge angles in degrees (n, 3, 3) or as
        matrices (n, 3, 3, 3). Angles that miss 360° by up to 10° share the difference equally.
        """
        closed = _close(as_numbers("angles", angles, (None, 3)))
        count = len(closed)
        if (orientations is None) == (misorientations is None):
            raise InputError("give either the grains' orientations or the misorientations")
        if misorientations is not None:
            grains = np.full((count, 3, 3, 3), np.nan)
            between = as_orientations(
                "misorientations", misorientations, (3,), "junction", degrees=True
            )
        elif orientations is not None:
            grains = as_orientations("orientations", orientations, (3,), "junction", degrees=True)
            between = grains[:, FROM] @ grains[:, INTO].mT
        require_equal_lengths(angles=closed, orientations=between)
        traces, normals = (
            as_numbers(name, each, (count, 3, 3))
            for name, each in [("traces", traces), ("normals", normals)]
        )
        _refuse(np.isinf([traces, normals]).any(axis=(0, 2, 3)), "a trace or a normal is infinite")
        known = as_optional(
            count,
            standard_errors=standard_errors,
            grain_ids=grain_ids,
            positions=positions,
            lengths=lengths,
            contrast_errors=contrast_errors,
        )
        optional: dict[str, Any] = {name: unknown(name, count) for name in OPTIONAL} | known
        return cls(
            misorientations=between,
            angles=closed,
            sectioned=np.full(count, sectioned, bool),
            orientations=grains,
            traces=traces,
            normals=normals,
            planes=np.full((count, 3, 3), np.nan),
            **optional,
        ).labelled(phases, symmetry)

    def in_material(self, material: Material, ids: Int[np.ndarray, "junction 3"]) -> Self:
        made = super().in_material(material, ids)
        if np.isnan(self.orientations).all():
            return replace(made, orientations=self.orientations)
        between = made.orientations[:, FROM] @ made.orientations[:, INTO].mT
        is_known = np.isfinite(between)
        return replace(made, misorientations=np.where(is_known, between, self.misorientations))

    @classmethod
    def from_junctions(cls, junctions: Junctions) -> Self:
        """The angles of junctions that are `usable()`. They are `sectioned` if `is_section`."""
        _refuse(~junctions.usable(), "it has one of `Junctions.faults`")
        sectioned = is_section(junctions)
        angles = cls.from_arrays(
            junctions.dihedral_angles,
            sectioned=sectioned,
            orientations=junctions.orientations,
            symmetry=junctions.symmetry,
            traces=unit(np.cross(junctions.normals_sample, junctions.lines_sample[:, None])),
            normals=None if sectioned else junctions.normals_sample,
        )
        optional: dict[str, Any] = {name: junctions.filled(name) for name in OPTIONAL}
        optional["standard_errors"] = angle_errors(optional["standard_errors"])
        return replace(angles, **optional, phases=junctions.phases, phase_ids=junctions.phase_ids)

    @property
    def boundaries(self) -> Boundaries:
        """Three for each junction of a fit, in the frame of crystal a, with `planes` as normals."""
        if np.isnan(self.planes).any():
            raise InputError(
                "dihedral angles do not give their boundaries' planes: use the junctions of a "
                "fit, or gbe_jax.Boundaries.from_crystal(misorientations, normals)"
            )
        own = np.broadcast_to(np.eye(3), (3 * len(self), 3, 3))
        others, normals = self.misorientations.reshape(-1, 3, 3).mT, self.planes.reshape(-1, 3)
        return Boundaries(own, others, normals, self.boundary_phases)

    def faults(self) -> dict[str, Bool[np.ndarray, "junction"]]:
        """As `Junctions.faults`."""
        return {
            "it is faulty in the input": np.isnan(self.angles).any(axis=1)
        } | self._phase_faults()

    def usable(self) -> Bool[np.ndarray, "junction"]:
        return ~np.any(list(self.faults().values()), axis=0)

    def with_gaps(self, kept: Bool[np.ndarray, "record"]) -> Self:
        """These junctions in the `kept` places among faulty ones, so that each keeps its number."""
        spread = self[np.maximum(np.cumsum(kept) - 1, 0)]
        for values in (spread.angles, spread.positions, spread.lengths):
            values[~kept] = np.nan
        spread.grain_ids[~kept] = -1
        return spread

    def triplets(self) -> Int[np.ndarray, "junction"]:
        """As `Junctions.triplets`. Each section numbers its own grains, so orientations find a line
        again in another. Records with neither ids nor orientations go by their disorientations."""
        lines = self._match_lines(self.sectioned, self.disorientations)
        return components(np.column_stack([lines, lines[self.originals]]), lines.max() + 1)[lines]

    @property
    def originals(self) -> Int[np.ndarray, "junction"]:
        """For each record, the first that it repeats with its grains in any order, or itself."""
        keys = np.hstack([np.sort(self.angles), np.sort(self.disorientations)])
        keys = np.where(np.isnan(keys), -1.0 - np.arange(len(self))[:, None], keys)
        keys, places = np.unique(keys.round(2), axis=0, return_inverse=True)
        links = KDTree(keys).query_pairs(_SAME_DEGREES, np.inf, output_type="ndarray")
        labels = components(links, len(keys))[places]
        own, first = np.arange(len(self)), np.unique(labels, return_index=True)[1][labels]
        # A twin lamella meets the same grains at both ends, at the same angles.
        is_apart = np.linalg.norm(self.positions - self.positions[first], axis=1) > 0
        is_repeat = (first != own) & ~(is_apart & (self.sources == self.sources[first]))
        if is_repeat.sum() < _MOST_CHANCE_REPEATS * len(self):
            is_repeat &= np.isclose(np.sort(self.angles), np.sort(self.angles[first])).all(axis=1)
        return np.where(is_repeat, first, own)

    def __repr__(self) -> str:
        sections, phases = self.sectioned.sum(), self.material.describe()
        return f"<Dihedrals: {len(self)}, {sections} in sections, {phases}>"


def is_section(junctions: Junctions) -> bool:
    """Whether the lines are all parallel, as when a 2-D map is written as a triples file.

    The normals then only restate the traces. No measured lines agree so closely, even in a film.
    """
    lines = np.nan_to_num(junctions.lines_sample, posinf=0, neginf=0)  # screened later
    common = np.linalg.eigh(lines.T @ lines)[1][:, -1]
    parallel = np.abs(lines @ common) > np.cos(np.radians(_PARALLEL_DEGREES))
    # The pieces of one straight line are parallel too.
    return bool(parallel.mean() > 0.95 and junctions.triplets().max() + 1 >= _FEWEST_PARALLEL)


def angle_errors(turns: Float[np.ndarray, "junction 3"]) -> Float[np.ndarray, "junction 3"]:
    """The angles' standard errors, from independent errors in the boundaries' directions."""
    return np.hypot(turns[:, FROM], turns[:, INTO])


def unclosed(angles: Float[np.ndarray, "junction 3"]) -> Bool[np.ndarray, "junction"]:
    """The junctions whose angles, in degrees, cannot be those that three grains fill."""
    return ~((np.abs(angles.sum(axis=1) - 360) <= CLOSURE_DEGREES) & (angles > 0).all(axis=1))


def _close(angles: np.ndarray) -> np.ndarray:
    if not len(angles):
        raise InputError("there are no junctions: pass at least one")
    _refuse(unclosed(angles), "the angles must be positive and sum to 360°")
    return angles + (360 - angles.sum(axis=1, keepdims=True)) / 3


def _refuse(faulty: np.ndarray | np.bool, cause: str) -> None:
    if faulty.any():
        raise InputError(f"{name_junctions(np.flatnonzero(faulty))}: {cause}; correct or remove it")


def mean_contrast_error(errors: Float[np.ndarray, "junction"]) -> float:
    """Junctions that no map gave have NaN, and count as 0. So does a set of none."""
    return float(np.nansum(errors)) / max(len(errors), 1)
