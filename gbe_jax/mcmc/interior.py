"""Find points strictly inside a region, or say why there are none. Runs on the host."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from gbe_jax.errors import InputError
from gbe_jax.mcmc.walls import Walls

# How far inside every wall to aim, in standard deviations, from the first try to the last.
_MARGINS = (1e-2, 1e-5, 1e-8, 1e-11)
_ROUNDING = 1e-14
_RESTARTS = 20


class _Quadric(NamedTuple):
    matrix: np.ndarray
    vector: np.ndarray
    constant: float
    bend: np.ndarray  # R with RᵀR the concave part of the wall, that is, the negative part of A
    is_concave: bool


class _Region(NamedTuple):
    """Walls where the Gaussian is standard, each scaled to read about as a distance."""

    normals: np.ndarray
    offsets: np.ndarray
    quadrics: list[_Quadric]

    def values(self, point: np.ndarray) -> np.ndarray:
        curved = [(q.matrix @ point + q.vector) @ point + q.constant for q in self.quadrics]
        return np.concatenate([self.normals @ point + self.offsets, curved])

    def contains(self, point: np.ndarray) -> bool:
        """Whether `point` is inside by more than rounding could account for."""
        size = np.linalg.norm(point)
        curved = [
            (np.linalg.norm(q.matrix) * size + np.linalg.norm(q.vector)) * size + abs(q.constant)
            for q in self.quadrics
        ]
        magnitudes = np.concatenate([size + np.abs(self.offsets), curved])
        return bool((self.values(point) > _ROUNDING * magnitudes).all())


def find_interior_points(
    rng: np.random.Generator, mean: np.ndarray, factor: np.ndarray, walls: Walls, count: int
) -> np.ndarray:
    """`count` points strictly inside `walls`, not far from the mass of N(mean, factor factorᵀ).

    The walls must be given by arrays. In a convex region the points are one and the same, since a
    step or two disperses them. Otherwise each is sought from a random draw of its own, so that a
    region in several pieces can show as chains that disagree.
    """
    mean, factor = _solve_equalities(mean, factor, walls)
    region = _whiten(mean, factor, walls)
    dimension = factor.shape[1]

    convex = region._replace(quadrics=[q for q in region.quadrics if q.is_concave])
    anchor = _move_inside(convex, np.zeros(dimension))
    _require_inside(convex, anchor, "is")
    if len(convex.quadrics) == len(region.quadrics):
        return np.tile(mean + factor @ anchor, (count, 1))

    found: list[np.ndarray] = []
    missed: list[np.ndarray] = []
    for attempt in range(count + _RESTARTS):
        spread = 2.0 ** (len(missed) / 2)
        point = _move_inside(region, anchor + spread * rng.standard_normal(dimension))
        (found if region.contains(point) else missed).append(point)
        if len(found) == count or (found and attempt >= 2 * count):
            break
    if not found:
        _require_inside(region, max(missed, key=lambda p: region.values(p).min()), "seems")
    return mean + np.array(found)[np.arange(count) % len(found)] @ factor.T


def _solve_equalities(
    mean: np.ndarray, factor: np.ndarray, walls: Walls
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a factor of the covariance, given the equalities."""
    if walls.equality is None:
        return mean, factor
    matrix, offset = (np.asarray(part, float) for part in walls.equality)
    normals, gaps = matrix @ factor, matrix @ mean + offset
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    normals, gaps = normals / lengths[:, None], gaps / lengths
    shift = np.linalg.lstsq(normals, -gaps)[0]
    magnitudes = np.linalg.norm(shift) + (np.abs(matrix) @ np.abs(mean) + np.abs(offset)) / lengths
    if (np.abs(normals @ shift + gaps) > 1e-10 * magnitudes).any():
        raise InputError("the region is empty: the equalities contradict each other")
    free = scipy.linalg.null_space(normals)
    if not free.size:
        raise InputError("the region has no interior: the equalities leave a single point")
    return mean + factor @ shift, factor @ free


def _whiten(mean: np.ndarray, factor: np.ndarray, walls: Walls) -> _Region:
    matrix, offset = walls.linear or (np.zeros((0, len(mean))), 0.0)
    matrix = np.asarray(matrix, float)
    normals, offsets = matrix @ factor, matrix @ mean + np.asarray(offset)
    lengths = np.linalg.norm(normals, axis=1)
    # A row of zeros, or one that the equalities have fixed, holds everywhere or nowhere.
    varies = lengths > _ROUNDING * (np.abs(matrix) @ np.linalg.norm(factor, axis=1))
    for row in np.flatnonzero(~varies & (offsets < 0))[:1]:
        raise InputError(f"the region is empty: row {row} of the linear walls holds nowhere")

    quadrics = []
    for number, wall in enumerate(walls.quadratic):
        form, vector, constant = (np.asarray(part, float) for part in wall)
        form = form if form.ndim == 2 else form * np.eye(len(mean))
        value = float((form @ mean + vector) @ mean + constant)
        form, vector = factor.T @ form @ factor, (2 * form @ mean + vector) @ factor
        curvatures, axes = np.linalg.eigh(form)
        largest = np.abs(curvatures).max()
        slope = np.sqrt(vector @ vector + 4 * largest * abs(value)) or largest
        if slope > 0:
            bend = (axes * np.sqrt(np.maximum(-curvatures, 0) / slope)).T
            is_concave = curvatures.max() <= _ROUNDING * largest
            quadrics.append(_Quadric(form / slope, vector / slope, value / slope, bend, is_concave))
        elif value < 0:
            raise InputError(f"the region is empty: quadratic[{number}] holds nowhere")
    lengths = lengths[varies]
    return _Region(normals[varies] / lengths[:, None], offsets[varies] / lengths, quadrics)


def _move_inside(region: _Region, point: np.ndarray) -> np.ndarray:
    """A nearby point inside the region or, failing that, the one that violates it least."""
    if region.contains(point):
        return point
    for margin in _MARGINS:
        for _ in range(200):
            better = _newton_step(region, point, margin * (1 + 1e-6 * np.linalg.norm(point)))
            if better is None:
                break
            if region.contains(better):
                return _back_up(region, better, point)
            point = better
    return point


def _back_up(region: _Region, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Undo an overshoot by bisection, since the mass lies close to the wall."""
    for _ in range(60):
        if np.linalg.norm(inside - outside) < 0.1:
            break
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if region.contains(middle) else (inside, middle)
    return inside


def _newton_step(region: _Region, point: np.ndarray, margin: float) -> np.ndarray | None:
    """Lower the sum of squared shortfalls below `margin`, or return None at its minimum.

    The step is a least-squares solution, so a narrow wedge is no harder than a wide one.
    """
    shortfalls = np.maximum(margin - region.values(point), 0)
    linear, curved = np.split(shortfalls, [len(region.offsets)])
    rows, targets = [region.normals[linear > 0]], [linear[linear > 0]]
    for quadric, shortfall in zip(region.quadrics, curved, strict=True):
        if shortfall > 0:
            gradient = 2 * quadric.matrix @ point + quadric.vector
            rows += [gradient[None], np.sqrt(2 * shortfall) * quadric.bend]
            targets += [np.array([shortfall]), np.zeros(len(point))]
    if not shortfalls.any():
        return None
    step = scipy.linalg.lstsq(np.vstack(rows), np.concatenate(targets), cond=1e-13)[0]
    for halvings in range(50):
        candidate = point + step / 2**halvings
        remaining = np.maximum(margin - region.values(candidate), 0)
        if remaining @ remaining < (1 - 1e-12) * (shortfalls @ shortfalls):
            return candidate
    return None


def _require_inside(region: _Region, point: np.ndarray, verb: str) -> None:
    if region.contains(point):
        return
    doubt = "" if verb == "is" else " The region is not convex: if you know a point, pass start=."
    if region.values(point).min() < -1e-10 * (1 + np.linalg.norm(point)):
        raise InputError(
            f"the region {verb} empty: no point satisfies all the walls. Check their signs, which "
            f"are F x + g ≥ 0 and xᵀA x + bᵀx + c ≥ 0.{doubt}"
        )
    raise InputError(
        f"the region {'has' if verb == 'is' else 'seems to have'} no interior: some walls pinch "
        f"it flat. State those as equality=(E, e), for E x + e = 0.{doubt}"
    )
