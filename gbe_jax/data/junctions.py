"""Measured triple junctions, in one convention."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from gbe_jax.crystal.arrays import as_directions, as_orientations, require_equal_lengths
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.matching import match_triplets
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle, laue_name
from gbe_jax.errors import DataWarning, InputError, name_junctions

# Boundary k runs from grain _FROM[k] to grain _INTO[k].
_FROM, _INTO = [1, 2, 0], [2, 0, 1]

_SAME_GRAIN_DEGREES = 0.1
_MOST_TILT_DEGREES = 45.0
_REFLEX_DEGREES, _FAR_REFLEX_DEGREES = 200.0, 220.0


@dataclass(frozen=True, eq=False)
class Junctions:
    """Triple junctions. Build them with `from_arrays` or `gbe_jax.read_junctions`.

    Boundary k lies opposite grain k. Its normal points from grain k + 1 into grain k + 2, and
    the normals follow each other anticlockwise about the line. Orientations are passive.
    `standard_errors`, if known, are those of each normal's turn about the line, in degrees.
    """

    orientations: Float[np.ndarray, "junction 3 3 3"]
    normals_sample: Float[np.ndarray, "junction 3 3"]
    lines_sample: Float[np.ndarray, "junction 3"]
    symmetry: str = CUBIC
    read_as: Conventions = field(default_factory=Conventions)  # lets checks try other readings
    standard_errors: Float[np.ndarray, "junction 3"] | None = None

    @classmethod
    def from_arrays(
        cls,
        orientations: ArrayLike,
        normals_sample: ArrayLike,
        lines_sample: ArrayLike,
        *,
        symmetry: str = CUBIC,
        degrees: bool = True,
        keep_signs: bool = False,
        standard_errors: ArrayLike | None = None,
    ) -> Self:
        """Check and normalise measured junctions.

        Args:
            orientations: Bunge angles (n, 3, 3) or passive matrices (n, 3, 3, 3) of the grains.
            normals_sample: (n, 3, 3), normal k opposite grain k, of any length. If their signs
                are evidently arbitrary, they are set so that no dihedral angle exceeds 180°.
            lines_sample: (n, 3), of any length and either sense.
            symmetry: the crystal's Laue group.
            degrees: whether Bunge angles are in degrees.
            keep_signs: whether to trust the normals' signs whatever angles they give.
            standard_errors: (n, 3), of each normal's turn about the line, always in degrees.
        """
        grains = as_orientations("orientations", orientations, (3,), "junction", degrees=degrees)
        normals = as_directions("normals_sample", normals_sample, (3,), "junction")
        lines = as_directions("lines_sample", lines_sample, (), "junction")
        require_equal_lengths(orientations=grains, normals_sample=normals, lines_sample=lines)
        if not len(lines):
            raise InputError("there are no junctions: pass at least one")
        if not keep_signs:
            normals = _settle_signs(normals, lines)
        errors = None if standard_errors is None else _as_errors(standard_errors, len(lines))
        lines = _anticlockwise(normals, lines)
        return cls(grains, normals, lines, laue_name(symmetry), standard_errors=errors)

    @property
    def boundaries(self) -> Boundaries:
        """The 3n boundaries, junction by junction."""
        return Boundaries(
            self.orientations[:, _FROM].reshape(-1, 3, 3),
            self.orientations[:, _INTO].reshape(-1, 3, 3),
            self.normals_sample.reshape(-1, 3),
        )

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
        angles = disorientation_angle(self.boundaries.misorientations, self.symmetry)
        found = {
            "two grains have the same orientation": angles.reshape(-1, 3) < _SAME_GRAIN_DEGREES,
            "a normal lies along the line rather than across it": self.tilts > _MOST_TILT_DEGREES,
            "two boundaries coincide": np.cos(np.radians(self.dihedral_angles)) > 1 - 1e-6,
        }
        return {reason: mask.any(axis=1) for reason, mask in found.items()}

    def usable(self) -> Bool[np.ndarray, "junction"]:
        """The junctions with no fault."""
        return ~np.any(list(self.faults().values()), axis=0)

    def triplets(self) -> Int[np.ndarray, "junction"]:
        """Labels from 0, in order of appearance, equal for records of the same three grains.

        Such records are pieces of one triple line, and not independent. Grains are recognised by
        their orientations, to within 3° and up to symmetry, since files seldom name them.
        """
        return match_triplets(self.orientations, self.symmetry)

    def __len__(self) -> int:
        return len(self.lines_sample)

    def __getitem__(self, index: Any) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[index])
        return replace(
            self,
            orientations=self.orientations[rows],
            normals_sample=self.normals_sample[rows],
            lines_sample=self.lines_sample[rows],
            standard_errors=None if self.standard_errors is None else self.standard_errors[rows],
        )

    def __repr__(self) -> str:
        return f"<Junctions: {len(self)}, symmetry {self.symmetry}>"


def _as_errors(values: ArrayLike, count: int) -> np.ndarray:
    try:
        errors = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"standard_errors must be an array of numbers: {error}") from error
    if errors.shape != (count, 3):
        raise InputError(
            f"standard_errors must have shape ({count}, 3), one for each normal, "
            f"but has shape {errors.shape}"
        )
    if (faulty := ~(np.isfinite(errors) & (errors > 0))).any():
        raise InputError(
            f"junction {np.argwhere(faulty)[0, 0] + 1}: a standard error is {errors[faulty][0]:g}, "
            "but must be a positive number of degrees; correct it or remove the junction"
        )
    return errors


def _sines(normals: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return np.einsum("nki,ni->nk", np.cross(normals[:, _FROM], normals[:, _INTO]), lines)


def _dihedral_angles(normals: np.ndarray, lines: np.ndarray) -> np.ndarray:
    across = normals - np.einsum("nki,ni,nj->nkj", normals, lines, lines)
    cosines = np.einsum("nki,nki->nk", across[:, _FROM], across[:, _INTO])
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
    warnings.warn(
        f"{name_junctions(np.flatnonzero(reflex), 3)}: a dihedral angle is far over 180°, so the "
        f"normals' signs look arbitrary. They were set, {'everywhere' if everywhere else 'there'}, "
        "so that no angle exceeds 180°.",
        DataWarning,
        stacklevel=3,
    )
    # Σ sinₖ nₖ = 0 for any three vectors in a plane, so these signs leave no angle over 180°.
    flipped = (_sines(normals, lines) < 0) & (reflex | everywhere)[:, None]
    return np.where(flipped[..., None], -normals, normals)
