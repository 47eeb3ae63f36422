"""Measured triple junctions, in one convention."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from gbe_jax.crystal.arrays import as_directions, as_orientations, require_equal_lengths
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.orientations import own_symmetry
from gbe_jax.crystal.phases import NAMELESS, Located, Material, Symmetries
from gbe_jax.crystal.symmetry import CUBIC
from gbe_jax.data.junction_set import FROM, INTO, JunctionSet, as_optional
from gbe_jax.errors import InputError, name_junctions, warn

_SAME_GRAIN_DEGREES = 0.1
_MOST_TILT_DEGREES = 45.0
_REFLEX_DEGREES, _FAR_REFLEX_DEGREES = 200.0, 220.0


@dataclass(frozen=True, eq=False)
class Junctions(JunctionSet):
    """Triple junctions. Build them with `from_arrays` or `gbe_jax.read_junctions`.

    Boundary k lies opposite grain k. Its normal points from grain k + 1 into grain k + 2, and
    the normals follow each other anticlockwise about the line. Orientations are passive.

    The arrays below are None where no junction has them.

    Attributes:
        standard_errors: of each normal's turn about the line, in degrees, or NaN.
        grain_ids: the input's own ids of the three grains, or −1 where they are not known.
        positions: (x, y, z) in the input's own unit, or NaN.
        lengths: of the piece of triple line that a record stands for, or NaN.
        sources: which of several joined sets each junction came from, counted from 0. Each set
            has its own grain ids and its own origin.
        contrast_errors: the share by which all the angles of a map may lie too far from 120°, or
            too near, as one standard error, or NaN. It is what stays unknown of the map's rounding.
        phases, phase_ids: the phases that the input names, the main one first, and each grain's
            place among them, or −1 if its phase was not chosen. `symmetry` is the main one's.
    """

    orientations: Float[np.ndarray, "junction 3 3 3"]
    normals_sample: Float[np.ndarray, "junction 3 3"]
    lines_sample: Float[np.ndarray, "junction 3"]
    symmetry: str = CUBIC
    read_as: Conventions = field(default_factory=Conventions)  # lets checks try other readings
    standard_errors: Float[np.ndarray, "junction 3"] | None = None
    grain_ids: Int[np.ndarray, "junction 3"] | None = None
    positions: Float[np.ndarray, "junction 3"] | None = None
    lengths: Float[np.ndarray, "junction"] | None = None
    sources: Int[np.ndarray, "junction"] | None = None
    contrast_errors: Float[np.ndarray, "junction"] | None = None
    phases: Material = NAMELESS
    phase_ids: Int[np.ndarray, "junction 3"] | None = None

    @classmethod
    def from_arrays(
        cls,
        orientations: Any,
        normals_sample: ArrayLike,
        lines_sample: ArrayLike,
        *,
        symmetry: Symmetries | None = None,
        degrees: bool = True,
        keep_signs: bool = False,
        form: str | None = None,
        active: bool | None = None,
        standard_errors: ArrayLike | None = None,
        grain_ids: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        contrast_errors: ArrayLike | None = None,
        phases: ArrayLike | None = None,
    ) -> Self:
        """Check and normalise measured junctions.

        Args:
            orientations: of the grains: Bunge angles (n, 3, 3), passive matrices (n, 3, 3, 3),
                SciPy or orix rotations of shape (n, 3), or an array in another `form`.
            normals_sample: (n, 3, 3), normal k opposite grain k, of any length. If their signs
                are evidently arbitrary, they are set so that no dihedral angle exceeds 180°.
            lines_sample: (n, 3), of any length and either sense.
            symmetry: the crystal's Laue group; or each phase's, as in 'alpha=6/mmm,melt=none'.
                By default that of an orix `Orientation`, or else cubic.
            degrees: whether Bunge angles are in degrees.
            keep_signs: whether to trust the normals' signs whatever angles they give.
            form: 'wxyz' or 'xyzw' for quaternions with the scalar first or last, or 'rodrigues'.
            active: whether the orientations take the crystal to the sample. It must be given
                for quaternions, Rodrigues vectors and SciPy rotations.
            standard_errors: (n, 3), of each normal's turn about the line, always in degrees.
            grain_ids: (n, 3) whole numbers. They then decide which records share a line.
            positions: (n, 3), to be carried into the outputs.
            lengths: (n,), likewise.
            contrast_errors: (n,), shares that widen the intervals; see the attribute.
            phases: (n, 3), the name or the number of each grain's phase.

        Examples:
            >>> grains = [(10, 20, 30), (200, 80, 45), (95, 130, 300)]
            >>> normals = [(1, 0, 0), (0, 1, 0), (-1, -1, 0)]
            >>> gbe_jax.Junctions.from_arrays([grains], [normals], [(0, 0, 1)]).dihedral_angles
            array([[135., 135.,  90.]])
        """
        grains = as_orientations(
            "orientations",
            orientations,
            (3,),
            "junction",
            degrees=degrees,
            form=form,
            active=active,
        )
        normals = as_directions("normals_sample", normals_sample, (3,), "junction")
        lines = as_directions("lines_sample", lines_sample, (), "junction")
        require_equal_lengths(orientations=grains, normals_sample=normals, lines_sample=lines)
        if not len(lines):
            raise InputError("there are no junctions: pass at least one")
        if not keep_signs:
            normals = _settle_signs(normals, lines)
        optional = as_optional(
            len(lines),
            standard_errors=standard_errors,
            grain_ids=grain_ids,
            positions=positions,
            lengths=lengths,
            contrast_errors=contrast_errors,
        )
        made = cls(grains, normals, _anticlockwise(normals, lines), **optional)
        return made.labelled(phases, symmetry or own_symmetry(orientations))

    @classmethod
    def concatenate(cls, sets: Iterable[Self]) -> Self:
        """Join sets of one material, in order. Each keeps its grain ids, told apart by `sources`.

        What only some sets have, such as standard errors, is NaN in the rows of the others.

        Examples:
            >>> gbe_jax.Junctions.concatenate([junctions[:2], junctions[2:3]]).sources
            array([0, 0, 1])
        """
        joined = super().concatenate(parts := list(sets))
        is_alike = all(each.read_as == parts[0].read_as for each in parts)
        return replace(joined, read_as=parts[0].read_as) if is_alike else joined

    @property
    def boundaries(self) -> Boundaries:
        """The 3n boundaries, junction by junction."""
        return Boundaries(
            self.orientations[:, FROM].reshape(-1, 3, 3),
            self.orientations[:, INTO].reshape(-1, 3, 3),
            self.normals_sample.reshape(-1, 3),
            self.boundary_phases,
        )

    @property
    def located(self) -> Located:
        return self.boundaries.located(self.material)

    @property
    def misorientations(self) -> Float[np.ndarray, "junction 3 3 3"]:
        """M = g_a g_bᵀ of each boundary."""
        return self.orientations[:, FROM] @ self.orientations[:, INTO].mT

    @property
    def dihedral_angles(self) -> Float[np.ndarray, "junction 3"]:
        """The angle that each grain fills, in degrees."""
        return _dihedral_angles(self.normals_sample, self.lines_sample)

    @property
    def tilts(self) -> Float[np.ndarray, "junction 3"]:
        """How far each normal is from perpendicular to the line, in degrees."""
        along = np.einsum("nki,ni->nk", self.normals_sample, self.lines_sample)
        return np.degrees(np.arcsin(np.clip(np.abs(along), 0, 1)))

    def faults(self) -> dict[str, Bool[np.ndarray, "junction"]]:
        """For each reason to leave a junction out of a fit, the junctions that have it."""
        angles = self.disorientations
        is_within = self.grain_phases[:, FROM] == self.grain_phases[:, INTO]
        found = {
            "two grains have the same orientation": (angles < _SAME_GRAIN_DEGREES) & is_within,
            "a normal lies along the line rather than across it": self.tilts > _MOST_TILT_DEGREES,
            "two boundaries coincide": np.cos(np.radians(self.dihedral_angles)) > 1 - 1e-6,
        }
        return {reason: mask.any(axis=1) for reason, mask in found.items()} | self._phase_faults()

    def usable(self) -> Bool[np.ndarray, "junction"]:
        """The junctions with no fault."""
        return ~np.any(list(self.faults().values()), axis=0)

    def triplets(self) -> Int[np.ndarray, "junction"]:
        """Labels from 0, in order of appearance, equal for records of the same three grains.

        Such records are pieces of one triple line, and not independent. `grain_ids` decide where
        they are given. Other grains are recognised by their orientations, to within 3° and up to
        symmetry. Records of different `sources` must agree in both.
        """
        return self._match_lines()

    def __repr__(self) -> str:
        return f"<Junctions: {len(self)}, symmetry {self.material.describe()}>"


def _sines(normals: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return np.einsum("nki,ni->nk", np.cross(normals[:, FROM], normals[:, INTO]), lines)


def _dihedral_angles(normals: np.ndarray, lines: np.ndarray) -> np.ndarray:
    across = normals - np.einsum("nki,ni->nk", normals, lines)[..., None] * lines[:, None]
    cosines = np.einsum("nki,nki->nk", across[:, FROM], across[:, INTO])
    return np.degrees(np.arctan2(_sines(normals, lines), cosines)) % 360


def _anticlockwise(normals: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The sense of each line about which the dihedral angles sum to 360° rather than 720°."""
    backwards = _dihedral_angles(normals, lines).sum(axis=1) > 540
    return np.where(backwards[:, None], -lines, lines)


def _settle_signs(normals: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Keep the normals' signs if they mean something, and derive them if they do not.

    One wrong sign turns a 120° junction into one with a 240° angle. Noise also takes angles past
    180°, beside a twin above all, but the further the more seldom. So signs are doubted only if
    the angles beyond 220° outnumber those just short of it, which takes the whole set to tell.
    """
    lines = _anticlockwise(normals, lines)
    widest = _dihedral_angles(normals, lines).max(axis=1)
    reflex, far = widest > _REFLEX_DEGREES, widest > _FAR_REFLEX_DEGREES
    if far.sum() <= 1.5 * (reflex & ~far).sum():
        return normals
    everywhere = reflex.mean() > 0.1
    warn(
        f"{name_junctions(np.flatnonzero(reflex), 3)}: a dihedral angle is far over 180°, so the "
        f"normals' signs look arbitrary. They were set, {'everywhere' if everywhere else 'there'}, "
        "so that no angle exceeds 180°."
    )
    # Σ sinₖ nₖ = 0 for any three vectors in a plane, so these signs leave no angle over 180°.
    flipped = (_sines(normals, lines) < 0) & (reflex | everywhere)[:, None]
    return np.where(flipped[..., None], -normals, normals)
