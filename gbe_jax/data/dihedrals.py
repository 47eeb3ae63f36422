"""Triple junctions known by their three angles, from sections, tables or 3-D junctions."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from gbe_jax.crystal.arrays import as_orientations, require_equal_lengths
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.matching import match_triplets
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle, laue_name
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError, name_junctions

# Boundary k runs from grain _FROM[k] to grain _INTO[k]; they are also the boundaries of grain k.
_FROM, _INTO = [1, 2, 0], [2, 0, 1]

CLOSURE_DEGREES = 10.0
_PARALLEL_DEGREES = 1.0
_FEWEST_PARALLEL = 5


@dataclass(frozen=True, eq=False)
class Dihedrals:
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
        grain_ids: ids that are distinct between joined sets.
        positions: (x, y, z) in the source's own axes and unit; z is 0 in a map.
        lengths: of the triple lines.
        sources: which of the joined sets each junction came from, counted from 0.
        contrast_errors: as in `Junctions`.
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
    read_as: ClassVar[Conventions] = Conventions()  # every reader converts to ours

    @classmethod
    def from_arrays(
        cls,
        angles: ArrayLike,
        *,
        sectioned: ArrayLike,
        orientations: ArrayLike | None = None,
        misorientations: ArrayLike | None = None,
        symmetry: str = CUBIC,
        standard_errors: ArrayLike | None = None,
        traces: ArrayLike | None = None,
        normals: ArrayLike | None = None,
        grain_ids: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        contrast_errors: ArrayLike | None = None,
    ) -> Self:
        """Check junctions given as the attributes describe them.

        Give `orientations` or `misorientations`, as Bunge angles in degrees (n, 3, 3) or as
        matrices (n, 3, 3, 3). Angles that miss 360° by up to 10° share the difference equally.
        """
        closed = _close(_shaped("angles", angles, (None, 3)))
        count = len(closed)
        if (orientations is None) == (misorientations is None):
            raise InputError("give either the grains' orientations or the misorientations")
        if misorientations is not None:
            grains = _shaped("orientations", None, (count, 3, 3, 3))
            between = as_orientations(
                "misorientations", misorientations, (3,), "junction", degrees=True
            )
        elif orientations is not None:
            grains = as_orientations("orientations", orientations, (3,), "junction", degrees=True)
            between = grains[:, _FROM] @ grains[:, _INTO].mT
        require_equal_lengths(angles=closed, orientations=between)
        errors = _shaped("standard_errors", standard_errors, (count, 3))
        ids = np.nan_to_num(_shaped("grain_ids", grain_ids, (count, 3)), nan=-1)
        extents = _shaped("lengths", lengths, (count,))
        shares = _shaped("contrast_errors", contrast_errors, (count,))
        _refuse((shares < 0) | (shares > 1), "the contrast error is not a share from 0 to 1")
        _refuse((errors <= 0).any(axis=1), "a standard error is not positive")
        _refuse((ids % 1 != 0).any(axis=1), "a grain id is not a whole number")
        _refuse(extents < 0, "the length is negative")
        return cls(
            misorientations=between,
            angles=closed,
            sectioned=np.full(count, sectioned, bool),
            standard_errors=errors,
            orientations=grains,
            traces=_shaped("traces", traces, (count, 3, 3)),
            normals=_shaped("normals", normals, (count, 3, 3)),
            planes=np.full((count, 3, 3), np.nan),
            grain_ids=np.maximum(ids, -1).astype(np.int64),
            positions=_shaped("positions", positions, (count, 3)),
            lengths=extents,
            sources=np.zeros(count, int),
            contrast_errors=shares,
            symmetry=laue_name(symmetry),
        )

    @classmethod
    def from_junctions(cls, junctions: Junctions) -> Self:
        """The angles of junctions that are `usable()`. They are `sectioned` if `is_section`."""
        _refuse(~junctions.usable(), "it has one of `Junctions.faults`")
        sectioned, errors = is_section(junctions), junctions.standard_errors
        return cls.from_arrays(
            junctions.dihedral_angles,
            sectioned=sectioned,
            orientations=junctions.orientations,
            symmetry=junctions.symmetry,
            standard_errors=None if errors is None else angle_errors(errors),
            traces=unit(np.cross(junctions.normals_sample, junctions.lines_sample[:, None])),
            normals=None if sectioned else junctions.normals_sample,
            grain_ids=junctions.grain_ids,
            positions=junctions.positions,
            lengths=junctions.lengths,
            contrast_errors=junctions.contrast_errors,
        )

    @classmethod
    def concatenate(cls, sets: Sequence[Self]) -> Self:
        """Join maps or tables of one material, keeping their grain ids and `sources` apart."""
        if len(groups := sorted({each.symmetry for each in sets})) != 1:
            raise InputError(
                f"the inputs must have one symmetry, but have {' and '.join(groups) or 'none'}: "
                "fit each material apart, or choose the --phase"
            )
        apart, next_id, next_source = [], 0, 0
        for each in sets:
            ids = np.where(each.grain_ids < 0, -1, each.grain_ids + next_id)
            apart.append(replace(each, grain_ids=ids, sources=each.sources + next_source))
            next_id += each.grain_ids.max(initial=-1) + 1
            next_source += each.sources.max(initial=0) + 1
        arrays = {name: np.concatenate([vars(each)[name] for each in apart]) for name in _ARRAYS}
        return cls(**arrays, symmetry=groups[0])

    @property
    def boundaries(self) -> Boundaries:
        """Three for each junction of a fit, in the frame of crystal a, with `planes` as normals."""
        if np.isnan(self.planes).any():
            raise InputError(
                "dihedral angles do not give their boundaries' planes: use the junctions of a "
                "fit, or gbe_jax.Boundaries.from_crystal(misorientations, normals)"
            )
        own = np.broadcast_to(np.eye(3), (3 * len(self), 3, 3))
        return Boundaries(
            own, self.misorientations.reshape(-1, 3, 3).mT, self.planes.reshape(-1, 3)
        )

    def faults(self) -> dict[str, Bool[np.ndarray, "junction"]]:
        """As `Junctions.faults`. Only `with_gaps` makes any."""
        return {"it is faulty in the input": np.isnan(self.angles).any(axis=1)}

    def usable(self) -> Bool[np.ndarray, "junction"]:
        return np.isfinite(self.angles).all(axis=1)

    def with_gaps(self, kept: Bool[np.ndarray, "record"]) -> Self:
        """These junctions in the `kept` places among faulty ones, so that each keeps its number."""
        spread = self[np.maximum(np.cumsum(kept) - 1, 0)]
        for values in (spread.angles, spread.positions, spread.lengths):
            values[~kept] = np.nan
        spread.grain_ids[~kept] = -1
        return spread

    def arrays(self) -> dict[str, np.ndarray]:
        """The attributes that have a row for each junction."""
        return {name: vars(self)[name] for name in _ARRAYS}

    def triplets(self) -> Int[np.ndarray, "junction"]:
        """Labels from 0, in order of appearance, equal for records of the same three grains.

        Such records lie on one triple line, and are not independent. They are recognised by grain
        ids, and by orientations, which also finds a line again in another section. Records with
        neither belong together if their three disorientation angles are the same.
        """
        from scipy.sparse import coo_array, csgraph

        named = (self.grain_ids >= 0).all(axis=1)
        oriented = np.isfinite(self.orientations).all(axis=(1, 2, 3))
        neither = ~(named | oriented)
        turns = disorientation_angle(self.misorientations[neither], self.symmetry).round(3)
        keys = [(named, np.sort(self.grain_ids[named])), (neither, np.sort(turns))]
        if oriented.any():
            keys.append((oriented, match_triplets(self.orientations[oriented], self.symmetry)))
        links = []
        for known, key in keys:
            _, first, which = np.unique(key, axis=0, return_index=True, return_inverse=True)
            rows = np.flatnonzero(known)
            links.append([rows, rows[first[which]]])
        a, b = np.concatenate(links, axis=1)
        graph = coo_array((np.ones(len(a)), (a, b)), (len(self), len(self)))
        return csgraph.connected_components(graph, directed=False)[1]

    def __len__(self) -> int:
        return len(self.angles)

    def __getitem__(self, index: Any) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[index])
        return replace(self, **{name: vars(self)[name][rows] for name in _ARRAYS})

    def __repr__(self) -> str:
        return f"<Dihedrals: {len(self)}, {self.sectioned.sum()} in sections, {self.symmetry}>"


_ARRAYS = [each.name for each in fields(Dihedrals) if each.name != "symmetry"]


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
    return np.hypot(turns[:, _FROM], turns[:, _INTO])


def unclosed(angles: Float[np.ndarray, "junction 3"]) -> Bool[np.ndarray, "junction"]:
    """The junctions whose angles, in degrees, cannot be those that three grains fill."""
    return ~((np.abs(angles.sum(axis=1) - 360) <= CLOSURE_DEGREES) & (angles > 0).all(axis=1))


def _close(angles: np.ndarray) -> np.ndarray:
    if not len(angles):
        raise InputError("there are no junctions: pass at least one")
    _refuse(unclosed(angles), "the angles must be positive and sum to 360°")
    return angles + (360 - angles.sum(axis=1, keepdims=True)) / 3


def _shaped(name: str, values: ArrayLike | None, shape: tuple[Any, ...]) -> np.ndarray:
    """`values` as floats, or NaN if there are none. A first length of None allows any."""
    try:
        array = np.full(shape, np.nan) if values is None else np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if (
        array.ndim != len(shape)
        or array.shape[1:] != shape[1:]
        or shape[0] not in (None, len(array))
    ):
        expected = str(shape).replace("None", "n")
        raise InputError(f"{name} must have shape {expected}, but has shape {array.shape}")
    _refuse(np.isinf(array).any(axis=tuple(range(1, array.ndim))), f"{name} holds an infinity")
    return array


def _refuse(faulty: np.ndarray | np.bool, cause: str) -> None:
    if faulty.any():
        raise InputError(f"{name_junctions(np.flatnonzero(faulty))}: {cause}; correct or remove it")


def mean_contrast_error(errors: Float[np.ndarray, "junction"]) -> float:
    """Junctions that no map gave have NaN, and count as 0. So does a set of none."""
    return float(np.nansum(errors)) / max(len(errors), 1)
