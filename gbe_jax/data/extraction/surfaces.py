"""Fit three curved surfaces that share one curved line to the voxel faces around it.

About a point on the line, with s along the line, and with u and h along and across boundary k,

    h = nₖ·(p₀ + p₁ s + p₂ s²) + θₖ u + aₖ u s + bₖ (u² + h²).

The vectors p move, turn and bend the line, and are common to the three boundaries. The frame is
turned by p₁ and θₖ until both vanish, which leaves the normals *at* the line: a plane through the
same faces would give their mean over the boundary. Nothing ties one θₖ to another, so no dihedral
angle is favoured. The h², taken from the previous pass, makes spheres and cylinders exact.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gbe_jax.crystal.rotations import unit

_ITERATIONS = 4
_CORE_VOXELS = 1.0  # segmentation rounds off the corners of grains within about this of the line
_ROUGHNESS_VOXELS = 0.15
_GUESS_VOXELS = 1.0
# Loose priors, in units of the window's radius, that only keep small faces solvable.
_PRIOR_SCALES = np.array([1, 1, 1, 1, 0.3, 0.3, *[1, 0.3, 0.3] * 3])
_TILTS, _TURNS = [2, 3], [6, 9, 12]


class Patches(NamedTuple):
    """The faces of each boundary near a point on its line, padded to one length.

    `offsets` run from that point, and `steps` through a face, from one voxel's centre to the
    next, in the sense of the normal. Padding has a step of zero.
    """

    offsets: Float[np.ndarray, "segment 3 face 3"]
    steps: Float[np.ndarray, "segment 3 face 3"]
    is_guessed: Bool[np.ndarray, "segment 3 face"]


class Frames(NamedTuple):
    """The geometry at a point on each line. `errors` are rough standard errors in degrees."""

    positions: Float[np.ndarray, "segment 3"]
    lines: Float[np.ndarray, "segment 3"]
    normals: Float[np.ndarray, "segment 3 3"]
    errors: Float[np.ndarray, "segment"]
    turn_errors: Float[np.ndarray, "segment 3"]


def fit_surfaces(patches: Patches, radius: float) -> Frames:
    """Fit every segment. Lengths are in units of the mean voxel; positions are offsets too."""
    window = np.clip(1 - np.vecdot(patches.offsets, patches.offsets) / radius**2, 0, None)
    window *= patches.steps.any(axis=-1)
    lines, normals = _first_guess(patches, window)
    positions = np.zeros_like(lines)
    misfit = height = np.zeros_like(window)

    for _ in range(_ITERATIONS):
        outward = np.cross(normals, lines[:, None])
        axes = np.stack([np.broadcast_to(lines[:, None], normals.shape), outward, normals], -1)
        s, u, h = np.moveaxis((patches.offsets - positions[:, None, None]) @ axes / radius, -1, 0)
        terms = np.stack([np.ones_like(s), s, s * s, u, u * s, u * u + height**2], axis=-1)

        # The surface passes anywhere between the two voxels of a face, so a face that it meets
        # at a grazing angle, the riser of a stair, places it best.
        rise = np.matvec(patches.steps, normals)
        variance = rise**2 / 12 + _ROUGHNESS_VOXELS**2 + _GUESS_VOXELS**2 * patches.is_guessed
        variance /= radius**2
        shares = window * np.clip(u * radius / _CORE_VOXELS - 0.5, 0, 1) * (rise > -0.5)
        weights = shares / variance / (1 + misfit / 9)

        across = np.stack([outward[:, 0], normals[:, 0]], axis=1)
        mixing = _mixing(normals @ across.mT)
        weighted = (terms * weights[..., None]).mT
        precision = (mixing.mT @ (weighted @ terms) @ mixing).sum(axis=1)
        covariance = np.linalg.inv(precision + np.diag(_PRIOR_SCALES**-2.0))
        solution = np.matvec(covariance, np.matvec(mixing.mT, np.matvec(weighted, h)).sum(axis=1))
        factors = np.matvec(mixing, solution[:, None])
        misfit = (h - np.matvec(terms, factors)) ** 2 / variance
        height = np.clip(np.matvec(terms * [0, 0, 1, 0, 1, 1], factors), -0.7, 0.7)

        positions = positions + radius * np.vecmat(solution[:, :2], across)
        lines = unit(lines + np.vecmat(solution[:, _TILTS], across))
        normals = _across(normals - solution[:, _TURNS, None] * outward, lines)

    # Ten faces' worth of the expected misfit keeps a handful of faces from looking exact.
    scale = ((weights * variance * misfit).sum(axis=(1, 2)) + 10) / (shares.sum(axis=(1, 2)) + 10)
    variances = covariance.diagonal(axis1=1, axis2=2)[:, _TILTS + _TURNS].max(axis=1)
    unsettled = np.square(solution[:, _TILTS + _TURNS]).max(axis=1)
    errors = np.sqrt(scale * variances + unsettled)
    turn_errors = np.sqrt(scale[:, None] * covariance[:, _TURNS, _TURNS])
    return Frames(positions, lines, normals, np.degrees(errors), np.degrees(turn_errors))


def _first_guess(patches: Patches, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean normals from the faces' area vectors, and the line most nearly across all three."""
    near = window**3
    areas = patches.steps / np.maximum(np.vecdot(patches.steps, patches.steps), 1e-12)[..., None]
    normals = unit(np.vecmat(near, areas) + 1e-9 * np.array([1, 2, 3]))
    lines = np.linalg.eigh(normals.mT @ normals)[1][..., 0]
    # Of the line's two senses, take that in which n × l points from the line into each boundary.
    sense = np.vecdot(np.cross(normals, lines[:, None]), np.vecmat(near, patches.offsets))
    lines = np.where(sense.sum(axis=1, keepdims=True) < 0, -lines, lines)
    return lines, _across(normals, lines)


def _across(normals: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return unit(normals - np.matvec(normals, lines)[..., None] * lines[:, None])


def _mixing(normals_plane: Float[np.ndarray, "n 3 2"]) -> Float[np.ndarray, "n 3 6 15"]:
    """Takes a segment's 15 unknowns to the factors of 1, s, s², u, us and u² for each boundary."""
    mixing = np.zeros((len(normals_plane), 3, 6, 15))
    for index in range(3):
        mixing[:, :, index, 2 * index : 2 * index + 2] = normals_plane
        mixing[:, index, 3:, 6 + 3 * index : 9 + 3 * index] = np.eye(3)
    return mixing
