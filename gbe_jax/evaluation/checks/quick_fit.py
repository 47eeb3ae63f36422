"""A very small symmetric model of the energy, to ask whether junctions hold any signal.

γ = 1 + Σ βⱼ fⱼ, with some twenty features f of mean zero, is fitted to the Herring residuals by
ridge regression and scored on triple lines that the fit has not seen.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.phases import Interface
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.crystal.symmetry import CUBIC, Symmetry, identities, laue_rotations, sides
from gbe_jax.data.junctions import Junctions

Features = Callable[[Junctions, np.ndarray], tuple[np.ndarray, np.ndarray]]

_FOLDS = 5
_CHUNK = 1000  # junctions, whose features then stay in the processor's cache
_POLES = unit([(0, 0, 1), (1, 0, 0), (1, 1, 0), (1, 1, 1)])
_CUSP_DEGREES = np.array([4.0, 12.0, 40.0])
_RIDGES = np.logspace(-1, 6, 29)


class QuickModel(NamedTuple):
    """The fitted model, which can score other junctions of the same symmetry."""

    features: tuple[Features, ...]
    means: Float[np.ndarray, "feature"]
    coefficients: Float[np.ndarray, "feature"]

    @classmethod
    def fit(
        cls, junctions: Junctions, lines: Int[np.ndarray, "junction"], *features: Features
    ) -> "QuickModel":
        design, residuals, means = _equations(junctions, features)
        system, scales = _weighted(design, residuals, lines)
        rows = system.reshape(-1, system.shape[-1])
        return cls(features, means, _ridge(rows.T @ rows, 2 * (lines.max() + 1)) / scales)

    def losses(self, junctions: Junctions) -> Float[np.ndarray, "junction"]:
        """Each junction's squared residual."""
        losses = np.empty(len(junctions))
        for first in range(0, len(junctions), _CHUNK):
            rows = slice(first, first + _CHUNK)
            design, residuals, _ = _equations(junctions[rows], self.features, self.means)
            losses[rows] = np.square(residuals - design @ self.coefficients).sum(axis=-1)
        return losses


def constant_losses(junctions: Junctions, lines: Int[np.ndarray, "junction"]) -> np.ndarray:
    """Each line's mean squared residual if all energies are 1. `lines` count from 0."""
    return line_means(np.square(_plane(junctions)[0].sum(axis=1)).sum(axis=-1), lines)


def held_out_losses(
    junctions: Junctions, lines: Int[np.ndarray, "junction"], *features: Features
) -> np.ndarray:
    """Each line's mean squared residual under the model fitted to four fifths of the others."""
    design, residuals, _ = _equations(junctions, features)
    system, scales = _weighted(design, residuals, lines)
    folds = [lines % _FOLDS == fold for fold in range(_FOLDS)]
    grams = [(rows := system[fold].reshape(-1, system.shape[-1])).T @ rows for fold in folds]
    equations = 2 * (lines.max() + 1) * (1 - 1 / _FOLDS)
    for fold, gram in zip(folds, grams, strict=True):
        residuals[fold] -= design[fold] @ (_ridge(sum(grams) - gram, equations) / scales)
    return line_means(np.square(residuals).sum(axis=-1), lines)


def line_means(values: np.ndarray, lines: Int[np.ndarray, "junction"]) -> np.ndarray:
    return np.bincount(lines, values) / np.bincount(lines)


def _equations(
    junctions: Junctions, features: tuple[Features, ...], means: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The force of each feature less its mean, the force of a constant energy, and the means."""
    normals, tangents = _plane(junctions)
    parts = zip(*(each(junctions, tangents) for each in features), strict=True)
    values, slopes = (np.concatenate(part, axis=-1) for part in parts)
    means = values.mean(axis=(0, 1)) if means is None else means
    return normals.mT @ (values - means) + tangents.mT @ slopes, normals.sum(axis=1), means


def _weighted(
    design: np.ndarray, residuals: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both side by side, with features of one scale and each line counted once; and the scales."""
    scales = np.sqrt(np.square(design).mean(axis=(0, 1))) + 1e-3
    system = np.concatenate([design / scales, residuals[..., None]], axis=-1)
    return system * np.bincount(lines)[lines, None, None] ** -0.5, scales


def _plane(junctions: Junctions) -> tuple[np.ndarray, np.ndarray]:
    """The normals, made exactly perpendicular to the line, and the tangents l × n."""
    lines = junctions.lines_sample[:, None]
    tangents = unit(np.cross(lines, junctions.normals_sample))
    return np.cross(tangents, lines), tangents


def _ridge(gram: np.ndarray, equations: float) -> np.ndarray:
    """Regress the last column on the others, with the ridge of highest marginal likelihood."""
    spectrum, vectors = np.linalg.eigh(gram[:-1, :-1])
    projected = gram[-1, :-1] @ vectors
    shifted = np.abs(spectrum) + _RIDGES[:, None]
    unexplained = np.maximum(gram[-1, -1] - (projected**2 / shifted).sum(axis=1), 1e-300)
    deviance = equations * np.log(unexplained) + np.log(shifted / _RIDGES[:, None]).sum(axis=1)
    return vectors @ (projected / shifted[deviance.argmin()])


def sample_features(junctions: Junctions, tangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quadratics in the sample-frame normal, and their slopes as n turns toward t.

    No energy depends on these, but a stretched or sheared map makes it seem to. In a textured
    sample, any reading of the orientations could otherwise take the credit for that.
    """
    i, j = np.triu_indices(3)
    n, t = junctions.normals_sample, tangents
    return n[..., i] * n[..., j], t[..., i] * n[..., j] + n[..., i] * t[..., j]


def crystal_features(junctions: Junctions, tangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invariants of each boundary (junction, 3, feature), and their slopes as n turns toward t."""
    boundaries, interfaces = junctions.boundaries.ordered(junctions.material)
    tangents, columns, count = tangents.reshape(-1, 3), [], len(junctions.material)
    # Every interface has its columns, met or not, so that a model can score other junctions.
    for interface in map(junctions.material.interface, range(count * (count + 1) // 2)):
        rows = np.flatnonzero(interfaces == interface.number)
        own = _invariants(boundaries[rows], tangents[rows], interface)
        columns.append(np.zeros((2, len(tangents), own.shape[1])))
        columns[-1][:, rows] = own.mT
    values, slopes = np.concatenate(columns, axis=-1).reshape(2, len(junctions), 3, -1)
    return values, slopes


def _invariants(
    boundaries: Boundaries, tangents: np.ndarray, interface: Interface
) -> Float[np.ndarray, "2 feature boundary"]:
    symmetry, grains = interface.symmetry, (boundaries.orientations_a, boundaries.orientations_b)
    matrices = boundaries.misorientations.reshape(-1, 9).T
    traces = np.array([(tips @ matrices).max(axis=0) for tips in _cusp_tips(symmetry)])
    angles = np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1)))
    cusps = np.exp(-angles[:, None] / _CUSP_DEGREES[:, None]).reshape(
        3 * len(angles), len(boundaries)
    )

    (a, slope_a), (b, slope_b) = (
        _pole_bumps(
            group,
            *(np.einsum("nij,nj->in", own, at) for at in (boundaries.normals_sample, tangents)),
        )
        for own, group in zip(grains, sides(symmetry), strict=True)
    )
    constant = np.ones((min(interface.number, 1), len(boundaries)))
    if not interface.is_interphase:
        values = [cusps, a + b, a * b]
        slopes = [0 * cusps, slope_a + slope_b, slope_a * b + a * slope_b]
    elif interface.b.is_crystal:
        values, slopes = [cusps, a, b], [0 * cusps, slope_a, slope_b]
    else:
        values, slopes = [a], [slope_a]
    return np.stack([np.vstack([constant, *values]), np.vstack([0 * constant, *slopes])])


def _pole_bumps(
    symmetry: str, normals: Float[np.ndarray, "3 n"], tangents: Float[np.ndarray, "3 n"]
) -> tuple[np.ndarray, np.ndarray]:
    """Σ cos⁴ and Σ cos¹⁶ of the angles from n to each family of low-index poles, and the slopes."""
    poles, families = _pole_families(symmetry)
    cosines, rates = poles @ normals, poles @ tangents
    cubes = cosines * cosines * cosines
    fourths, rates = cubes * cosines, cubes * rates
    twelfths = fourths * fourths * fourths
    values = [families @ fourths, families @ (twelfths * fourths)]
    return np.vstack(values), np.vstack([4 * families @ rates, 16 * families @ (twelfths * rates)])


@cache
def _pole_families(symmetry: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct poles, and a matrix of ones that sums over each family."""
    poles = (_POLES @ laue_rotations(symmetry)).transpose(1, 0, 2).reshape(-1, 3)
    is_first = ~np.triu(np.abs(poles @ poles.T) > 0.999, 1).any(axis=0)
    family = np.flatnonzero(is_first) // len(laue_rotations(symmetry))
    return poles[is_first], (family == np.unique(family)[:, None]).astype(float)


@cache
def _cusp_tips(symmetry: Symmetry) -> list[Float[np.ndarray, "equivalent 9"]]:
    """Every form of the zero misorientation and, in a cubic crystal, of the twin."""
    group = identities(symmetry)
    twins = from_axis_angle([(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)], -60)
    tips = [group, group[:, None] @ twins] if symmetry == CUBIC else [group]
    return [each.reshape(-1, 9) for each in tips]
