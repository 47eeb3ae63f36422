"""The four simulated cases of the paper's section 4."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import kv

from gbe_jax.crystal.parameters import tabulate_parameters
from gbe_jax.crystal.rotations import random_rotations, unit

NOISE_VARIANCE = 0.1
SURFACE_GRID = (21, 14)


class Case(NamedTuple):
    """A true field (points, components), the noise of its equations, and its sign constraints."""

    points: np.ndarray
    truth: np.ndarray
    noise_variance: float
    positive: bool = False
    constraints: np.ndarray | None = None

    def equations(self, rng: np.random.Generator, share: float = 1.0) -> np.ndarray:
        """A standard normal A, `share` as tall as wide, whose last column makes A ξ = δ."""
        truth = self.truth.ravel()
        matrix = rng.normal(size=(round(share * len(truth)), len(truth)))
        noise = np.sqrt(self.noise_variance) * rng.normal(size=len(matrix))
        matrix[:, -1] -= (matrix @ truth - noise) / truth[-1]
        return matrix


def curve(rng: np.random.Generator) -> Case:
    """Case 1: a positive curve with a spike and three kinks."""
    b = np.linspace(0.2, 20, 100)
    pieces = [np.maximum(np.sin(b), 1 / b), -5 * np.sin(b / 2)]
    truth = np.select([b <= 2 * np.pi, b <= 4 * np.pi], pieces, (b - 4 * np.pi) ** 2 / 10)
    return Case(b[:, None], truth[:, None], NOISE_VARIANCE, positive=True)


def matern_curve(rng: np.random.Generator) -> Case:
    """Case 2: a Matérn process of smoothness 2, range 0.1 and variance 0.9."""
    points, factor = _matern()
    return Case(points, factor @ rng.normal(size=points.shape), NOISE_VARIANCE)


def surfaces(rng: np.random.Generator) -> Case:
    """Case 3: two smooth surfaces, with θc₁ + φc₂ ≥ 0."""
    axes = np.linspace(0, np.pi / 2, SURFACE_GRID[0]), np.linspace(0, np.pi / 6, SURFACE_GRID[1])
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    (sin_theta, sin_phi), (cos_theta, cos_phi) = np.sin(points.T), np.cos(points.T)
    first = 75 * cos_theta + 354 * sin_theta * cos_phi + 206 * sin_theta * sin_phi
    second = 75 * sin_theta + 354 * cos_theta * sin_phi + 206 * cos_theta * cos_phi
    constraints = (np.eye(len(points))[:, :, None] * points).reshape(len(points), -1)
    return Case(points, np.column_stack([first, second]), 0.0, constraints=constraints)


def boundary_process(rng: np.random.Generator) -> Case:
    """Case 4: three exponential processes of range 1 and variance 5, on 100 random boundaries."""
    with jax.enable_x64(True):
        boundaries = random_rotations(rng, 100), unit(rng.normal(size=(100, 3)))
        points = np.asarray(tabulate_parameters(*boundaries, "m-3m")[0])
    factor = np.linalg.cholesky(5 * np.exp(-cdist(points, points)))
    return Case(points, factor @ rng.normal(size=(100, 3)), 0.0)


@cache
def _matern() -> tuple[np.ndarray, np.ndarray]:
    points = np.linspace(0, 1, 500)[:, None]
    distances = np.maximum(cdist(points, points) / 0.1, 1e-12)
    values, vectors = np.linalg.eigh(0.9 * distances**2 * kv(2, distances) / 2)
    return points, vectors * np.sqrt(np.maximum(values, 0))


CASES: dict[int, Callable[[np.random.Generator], Case]] = {
    1: curve,
    2: matern_curve,
    3: surfaces,
    4: boundary_process,
}
