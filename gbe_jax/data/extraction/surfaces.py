"""Fit three curved surfaces that share one curved line to the voxel faces around it.

About a point on the line, with s along the line, and with u and h along and across boundary k,

    h = nₖ·(p₀ + p₁ s + p₂ s²) + θₖ u + aₖ u s + bₖ (u² + h²) + hook(u).

The vectors p move, turn and bend the line, and are common to the three boundaries. The frame is
turned by p₁ and θₖ until both vanish, which leaves the normals *at* the line. Nothing ties one θₖ
to another, and bₖ is all but free: a boundary bends near the line to meet the angle that the
energies ask for, so a stiffer surface would be pulled toward its chord, and the angles toward
120°. The h², taken from the previous pass, makes spheres and cylinders exact.

The last term is what a probe or a clean-up does to a corner, as `hooks` gives it for the map's
rounding and the dihedral angles of the previous pass.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gbe_jax.crystal.rotations import unit
from gbe_jax.data.extraction.patches import PatchBatch, Patches, shape_variance
from gbe_jax.data.extraction.planes import Planes
from gbe_jax.data.hooks import hook_heights

_ITERATIONS = 3
_CORNER_VOXELS = 1.5
_CORE_RADII = 1 / 8
# Loose priors, in units of the window's radius, that only keep small faces solvable.
_PRIOR_SCALES = np.array([1, 1, 1, 1, 0.3, 0.3, *[1, 0.3, 1.5] * 3])
_TILTS, _TURNS = [2, 3], [6, 9, 12]
# A patch's terms are 1, s, s², u, us, u²; the four cubic ones; exp(−u), a hook's rough shape;
# and h itself.
_FITTED, _CUBIC, _CORNER, _HEIGHT = slice(6), slice(6, 10), 10, -1
_BENDING = [2, 4, 5]
# Sheets' normals point to the higher id, and boundary 1 runs from the highest to the lowest.
_SENSES = np.array([1, -1, 1], dtype=np.float32)
_MEDIAN_MISFIT = 3.357  # of χ² with 4 degrees of freedom
# The turn at the line feels unresolved shape more than the misfit shows. This brings the z-scores
# of dihedral angles to 1 on the shapes of tests/shapes.py.
_VARIANCE_FACTOR = 1.3


class Frames(NamedTuple):
    """The geometry at a point on each line, with standard errors in degrees.

    Attributes:
        wedges: the dihedral angles on the side of each normal, and on the other, in radians.
        corners: how far the faces beside the line still lie along the normal, as a weighted sum.
    """

    positions: Float[np.ndarray, "segment 3"]
    lines: Float[np.ndarray, "segment 3"]
    normals: Float[np.ndarray, "segment 3 3"]
    line_errors: Float[np.ndarray, "segment"]
    normal_errors: Float[np.ndarray, "segment 3"]
    wedges: Float[np.ndarray, "segment 3 2"]
    corners: Float[np.ndarray, "segment 3"]


class _Surfaces(NamedTuple):
    """The present estimate. Positions are from the patches' centres."""

    positions: Float[np.ndarray, "segment 3"]
    lines: Float[np.ndarray, "segment 3"]
    normals: Float[np.ndarray, "segment 3 3"]
    bends: Float[np.ndarray, "segment 3 3"]  # the factors of s², us and u²

    @property
    def axes(self) -> Float[np.ndarray, "segment 3 3 3"]:
        """The directions of s, u and h for each boundary."""
        lines = np.broadcast_to(self.lines[:, None], self.normals.shape)
        return np.stack([lines, np.cross(self.normals, lines), self.normals], axis=-2)

    @property
    def wedges(self) -> Float[np.ndarray, "segment 3 2"]:
        _, along, across = np.matvec(self.axes, np.roll(self.normals, -1, axis=1)).T
        ahead = np.arctan2(-along.T, across.T) % (2 * np.pi)
        return np.stack([ahead, np.roll(ahead, 1, axis=1)], axis=-1)


class _Step(NamedTuple):
    """One weighted least-squares solution for each segment's 15 unknowns, and what it came from."""

    grams: Float[np.ndarray, "segment 3 12 12"]  # Σ w t tᵀ over a patch's faces, t being the terms
    noises: Float[np.ndarray, "segment 3 12 12"]  # the covariance of Σ w t h
    mixing: Float[np.ndarray, "segment 3 6 15"]
    inverse: Float[np.ndarray, "segment 15 15"]
    solution: Float[np.ndarray, "segment 15"]


def fit_surfaces(
    patches: Patches, planes: Planes, radius: float, roughness: float, rounding: float
) -> Frames:
    """Fit every segment. Lengths are in units of the mean voxel.

    Patch 3i + k and plane (i, k) belong to boundary k of segment i. A flat boundary takes its plane
    in place of its patch. Positions are returned from the patches' centres.
    """
    planes = planes._replace(normals=planes.normals * _SENSES[:, None])

    surfaces = _first_guess(patches, planes, radius)
    # No face counts as an outlier from so rough a guess, if all are taken to be rough.
    settings = _Settings(patches.spacing, radius, max(roughness, 0.5), 0, False)
    surfaces = _advance(surfaces, _solve(surfaces, patches, planes, settings), radius)
    for remaining in reversed(range(_ITERATIONS * (2 if rounding else 1))):
        settings = _Settings(patches.spacing, radius, roughness, rounding, not remaining)
        step = _solve(surfaces, patches, planes, settings)
        surfaces = _advance(surfaces, step, radius)
    covariance = _covariance(step, planes.is_flat)

    crossed = np.vecmat(step.grams[..., _CORNER, _FITTED], step.mixing)
    corners = step.grams[..., _CORNER, _HEIGHT] - np.matvec(crossed, step.solution)
    # The last step counts as an error too, for a fit that has not settled.
    errors = np.degrees(np.sqrt(covariance.diagonal(axis1=1, axis2=2) + step.solution**2))
    errors = errors[:, _TILTS].max(axis=1), errors[:, _TURNS]
    return Frames(*surfaces[:3], *errors, surfaces.wedges, corners)


class _Settings(NamedTuple):
    spacing: Float[np.ndarray, "3"]
    radius: float
    roughness: float
    rounding: float
    is_last: bool  # only then are the terms beyond the sixth and the noises needed


def _solve(surfaces: _Surfaces, patches: Patches, planes: Planes, settings: _Settings) -> _Step:
    axes, flat = surfaces.axes, planes.is_flat
    sums = partial(
        _sum_faces,
        origins=surfaces.positions.repeat(3, axis=0),
        axes=axes.reshape(-1, 3, 3),
        bends=surfaces.bends.reshape(-1, 3),
        wedges=surfaces.wedges.reshape(-1, 2),
        settings=settings,
    )
    grams, noises = (each.reshape(-1, 3, *each.shape[1:]) for each in patches.map(sums))
    origins = (patches.centres[::3] + surfaces.positions)[flat.nonzero()[0]]
    grams[flat] = noises[flat] = _plane_grams(
        Planes(*(part[flat] for part in planes)),
        origins,
        axes[flat],
        settings.radius,
        grams.shape[-1],
    )
    mixing = _mixing(surfaces.normals @ axes[:, 0, 1:].mT)
    inverse = np.linalg.inv(_for_unknowns(grams, mixing))
    moments = np.vecmat(grams[..., _FITTED, _HEIGHT], mixing).sum(axis=1)
    return _Step(grams, noises, mixing, inverse, np.matvec(inverse, moments))


def _advance(surfaces: _Surfaces, step: _Step, radius: float) -> _Surfaces:
    axes, solution = surfaces.axes, step.solution
    lines = unit(surfaces.lines + np.vecmat(solution[:, _TILTS], axes[:, 0, 1:]))
    return _Surfaces(
        positions=surfaces.positions + radius * np.vecmat(solution[:, :2], axes[:, 0, 1:]),
        lines=lines,
        normals=_across(surfaces.normals - solution[:, _TURNS, None] * axes[:, :, 1], lines),
        bends=np.matvec(step.mixing[:, :, _BENDING], solution[:, None]),
    )


def _sum_faces(
    batch: PatchBatch,
    origins: np.ndarray,
    axes: np.ndarray,
    bends: np.ndarray,
    wedges: np.ndarray,
    settings: _Settings,
) -> tuple[np.ndarray, np.ndarray]:
    """`grams` and `noises` of some patches, with lengths in units of the radius."""
    spacing, radius, roughness, rounding, is_last = settings
    origins, axes, bends = (part[batch.rows].astype(np.float32) for part in (origins, axes, bends))
    s, u, h = np.moveaxis((axes / radius) @ (batch.offsets - origins[..., None]), 1, 0)
    if rounding:
        h = h - hook_heights(u * radius, wedges[batch.rows], rounding) / radius
    ss, us, uu = s * s, u * s, u * u
    height = bends[:, :1] * ss + bends[:, 1:2] * us
    uu += np.clip(height + bends[:, 2:] * uu, -0.7, 0.7) ** 2
    height += bends[:, 2:] * uu

    rises = np.vecmat(axes[:, 2] * _SENSES[batch.rows % 3, None], batch.steps)
    variances = batch.variances(rises, roughness)
    # Beside the line the third grain hides some faces, and a map is at its least trustworthy.
    shares = _window(batch, radius) * np.clip(u / _CORE_RADII, 0, 1) * (rises > -0.5)
    weights = shares / (variances + ((h - height) * radius) ** 2 / 9)
    weights /= weights.sum(axis=1, keepdims=True) + 1e-20

    corner = np.exp(-np.maximum(u, 0) * (radius / _CORNER_VOXELS))
    extra = [uu * u, uu * s, us * s, ss * s, corner] if is_last else []
    terms = np.stack([np.ones_like(s), s, ss, u, us, uu, *extra, h], axis=1, dtype=float)
    precisions = radius**2 / shape_variance(batch, weights, axes[:, 2], spacing, roughness)
    weighted = terms * weights[:, None]
    grams = weighted @ terms.mT * precisions[:, None, None]
    if not is_last:
        return grams, grams
    noises = (weighted * variances[:, None]) @ weighted.mT
    return grams, noises * (precisions / (noises[:, 0, 0] + 1e-20))[:, None, None]


def _window(batch: PatchBatch, radius: float) -> np.ndarray:
    return batch.is_real * np.clip(1 - np.square(batch.offsets).sum(axis=1) / radius**2, 0, None)


def _plane_grams(
    planes: Planes, origins: np.ndarray, axes: np.ndarray, radius: float, size: int
) -> np.ndarray:
    """What whole planes say of the factors of 1, s, s², u, us and u², in the form of `grams`."""
    normals = np.matvec(axes, planes.normals)
    offsets = planes.centres - origins
    factors, variances = np.zeros((len(axes), 6)), np.full((len(axes), 6), 1e-8)
    factors[:, 0] = np.vecdot(offsets, planes.normals) / normals[:, 2] / radius
    factors[:, [1, 3]] = -normals[:, :2] / normals[:, 2:]
    swing = np.vecdot(offsets, np.matvec(planes.normal_covariances, offsets))
    variances[:, 0] = (planes.height_variances + swing) / radius**2
    variances[:, [1, 3]] = np.vecdot(axes @ planes.normal_covariances, axes)[:, :2]
    grams = np.zeros((len(axes), size, size))
    grams[:, _FITTED, _FITTED] = np.eye(6) / variances[:, None]
    grams[:, _FITTED, _HEIGHT] = factors / variances
    return grams


def _covariance(step: _Step, is_flat: Bool[np.ndarray, "segment 3"]) -> np.ndarray:
    """The sandwich estimate, with each patch's noise scaled by its lack of fit.

    The cubic terms, which the model leaves out, show how much noise and unresolved shape there is
    at the scale of the window. Their χ² has four degrees of freedom, so the map's median helps.
    """
    grams, noises = step.grams[~is_flat], step.noises[~is_flat]
    explained = np.linalg.solve(
        grams[:, _FITTED, _FITTED] + 1e-6 * np.eye(6), grams[:, _FITTED, _CUBIC]
    )
    contrasts = np.concatenate([-explained.mT, np.tile(np.eye(4), (len(grams), 1, 1))], axis=-1)
    scores = np.matvec(contrasts, grams[:, :10, _HEIGHT])
    spread = contrasts @ noises[:, :10, :10] @ contrasts.mT + 1e-6 * np.eye(4)
    misfits = np.vecdot(scores, np.matvec(np.linalg.inv(spread), scores))
    typical = np.median(np.append(misfits, [_MEDIAN_MISFIT] * 3)) / _MEDIAN_MISFIT
    factors = np.ones(is_flat.shape)
    factors[~is_flat] = _VARIANCE_FACTOR * (misfits + 8 * typical) / (4 + 8)
    noise = _for_unknowns(step.noises * factors[..., None, None], step.mixing)
    return step.inverse @ noise @ step.inverse


def _first_guess(patches: Patches, planes: Planes, radius: float) -> _Surfaces:
    """Mean normals from the faces' area vectors, and the line most nearly across all three."""

    def means(batch: PatchBatch) -> tuple[np.ndarray, np.ndarray]:
        window = _window(batch, radius)
        near = window * window * window
        return batch.mean_normals(near), np.matvec(batch.offsets, near)

    normals, offsets = (each.reshape(-1, 3, 3) for each in patches.map(means))
    normals = np.where(planes.is_flat[..., None], planes.normals, normals * _SENSES[:, None])
    lines = np.linalg.eigh(normals.mT @ normals)[1][..., 0]
    # Of the line's two senses, take that in which n × l points from the line into each boundary.
    sense = np.vecdot(np.cross(normals, lines[:, None]), offsets)
    lines = np.where(sense.sum(axis=1, keepdims=True) < 0, -lines, lines)
    return _Surfaces(np.zeros_like(lines), lines, _across(normals, lines), np.zeros_like(normals))


def _for_unknowns(grams: np.ndarray, mixing: np.ndarray) -> Float[np.ndarray, "segment 15 15"]:
    """The sum of three patches' matrices and the prior's, in terms of a segment's unknowns."""
    return (mixing.mT @ grams[..., _FITTED, _FITTED] @ mixing).sum(axis=1) + np.diag(
        _PRIOR_SCALES**-2.0
    )


def _across(normals: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return unit(normals - np.matvec(normals, lines)[..., None] * lines[:, None])


def _mixing(normals_plane: Float[np.ndarray, "n 3 2"]) -> Float[np.ndarray, "n 3 6 15"]:
    """Takes a segment's 15 unknowns to the factors of 1, s, s², u, us and u² for each boundary."""
    mixing = np.zeros((len(normals_plane), 3, 6, 15))
    for index in range(3):
        mixing[:, :, index, 2 * index : 2 * index + 2] = normals_plane
        mixing[:, index, 3:, 6 + 3 * index : 9 + 3 * index] = np.eye(3)
    return mixing
