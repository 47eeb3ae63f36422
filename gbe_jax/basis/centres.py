"""Where the bumps sit, and how wide they are.

Most centres depend on the Laue group and the number of boundaries alone, so that a slight change
to the data cannot move them, and so that the field stays uncertain wherever there are no data.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.embedding import PARTS, embed, misorientation_zone
from gbe_jax.crystal.rotations import from_axis_angle, nearest_rotation, random_rotations, unit
from gbe_jax.crystal.symmetry import Symmetry

# A bump's radius over the covering radius of its level. Less leaves ripples between centres.
_OVERLAP = 2.8
# Radii of the concentric bumps that build a cusp.
_LADDER = np.radians([5, 8, 12, 18, 27, 40, 60])

# How a bump weighs squared distances in the misorientation and in each of the two planes.
MISORIENTATION = (1.0, 0.0, 0.0)
ROUND = (1.0, 0.5, 0.5)
# Energies change faster with the misorientation than with the plane, so fine bumps are flat.
FLAT = (1.0, 0.05, 0.05)
PLANES = (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)  # of crystal a alone, and of b
_OBLONG = (1.0, 0.15, 0.15)

Shape = tuple[float, float, float]


class Centres(NamedTuple):
    """The bumps or cones of one level, as `Images.around` takes them."""

    centres: Float[np.ndarray, "centre 15"]
    weights: Float[np.ndarray, "centre 3"]

    @classmethod
    def of(cls, centres: np.ndarray, shape: Shape, radii: np.ndarray | float) -> Self:
        """Bumps of one shape. A single centre or a single radius is repeated."""
        centres, radii = np.broadcast_arrays(np.atleast_2d(centres), np.reshape(radii, (-1, 1)))
        return cls(centres.copy(), np.divide(shape, radii[:, :3] ** 2))

    @classmethod
    def join(cls, levels: list[Self]) -> Self:
        return cls(
            np.vstack([np.empty((0, 15)), *(level.centres for level in levels)]),
            np.vstack([np.empty((0, 3)), *(level.weights for level in levels)]),
        )

    def narrowest(self) -> Self:
        """Those of the least reach in the misorientation."""
        is_kept = self.weights[:, 0] == self.weights[:, 0].max()
        return type(self)(self.centres[is_kept], self.weights[is_kept])

    def without_narrow_planes(self) -> Self:
        """Less the small bumps at a plane of any misorientation, which would round a facet off."""
        turns, tilts = self.weights[:, :2].T
        is_kept = (turns > 0) | (tilts < _LADDER[-3] ** -2)
        return type(self)(self.centres[is_kept], self.weights[is_kept])


def spread(number: int, shape: Shape, symmetry: Symmetry) -> Centres:
    """Evenly over all boundaries."""
    rng, pool = np.random.default_rng(0), 4 * number + 200
    candidates = embed(random_rotations(rng, pool), unit(rng.normal(size=(pool, 3))))
    chosen, radius = _farthest_points(candidates, number, shape, symmetry)
    return Centres.of(candidates[chosen], shape, _OVERLAP * radius)


def usual_ladders(symmetry: str) -> Centres:
    """Ladders at zero misorientation and, in a cubic crystal, at the twin."""
    diagonal = unit([1, 1, 1])
    ladders = [Centres.of(embed(np.eye(3), diagonal), MISORIENTATION, _LADDER)]
    if symmetry in ("m-3m", "m-3"):
        twin = embed(from_axis_angle(diagonal, 60), diagonal)
        # Noise hides what is narrower in the plane, which is left to the cones.
        ladders += [Centres.of(twin, MISORIENTATION, _LADDER), Centres.of(twin, ROUND, _LADDER[3:])]
    return Centres.join(ladders)


def around_axis(axis: np.ndarray) -> Centres:
    """Ladders for grains that share an axis, for twists about it, and for its plane alone."""
    centre = np.concatenate([2 * np.outer(axis, axis).ravel(), axis, axis])
    shapes = [MISORIENTATION, (1.0, 0.1, 0.1), ROUND, (0.1, 0.5, 0.5), (0.0, 1.0, 0.0)]
    return Centres.join([Centres.of(centre, shape, _LADDER) for shape in shapes])


def at_planes(planes: np.ndarray, side: int) -> Centres:
    """Ladders for some planes of one crystal, whatever lies beyond."""
    return Centres.join(
        [Centres.of(embed(np.eye(3), x), PLANES[side], _LADDER[2:]) for x in planes]
    )


def parallel_axes(in_a: np.ndarray, in_b: np.ndarray) -> Centres:
    """Ladders for two phases that each turn an axis the same way, and for its plane in both."""
    pairs = (np.concatenate([2 * np.outer(a, b).ravel(), a, b]) for a in in_a for b in in_b)
    shapes = MISORIENTATION, ROUND
    return Centres.join([Centres.of(x, shape, _LADDER[1:5]) for x in pairs for shape in shapes])


def series(axes: np.ndarray, number: int, symmetry: str) -> Centres:
    """Bumps along the rotations about each axis, narrow across them. Cusps lie on these."""
    if not len(axes):
        return Centres.join([])
    rng = np.random.default_rng(0)
    about = rng.choice(axes, 4 * number + 200)
    rotations = from_axis_angle(about, rng.uniform(0, 360, len(about)))
    candidates = embed(rotations, unit(rng.normal(size=about.shape)))
    chosen, radius = _farthest_points(candidates, number, FLAT, symmetry)
    centres, weights = Centres.of(candidates[chosen], FLAT, _OVERLAP * radius)
    ridges = 2 * (about[chosen, :, None] * about[chosen, None]).reshape(-1, 9)
    centres[:, :9] = (centres[:, :9] + ridges) / 2
    return Centres(centres, weights * [2, 1, 1])


def along_ridge(axis: np.ndarray, number: int, symmetry: str) -> Centres:
    """Wide bumps along the rotations about an axis. Times a cone across, they make a groove."""
    rng = np.random.default_rng(0)
    rotations = from_axis_angle(axis, rng.uniform(0, 360, 4 * number + 200))
    candidates = embed(rotations, unit(rng.normal(size=(len(rotations), 3))))
    chosen, radius = _farthest_points(candidates, number, _OBLONG, symmetry)
    return Centres.of(candidates[chosen], _OBLONG, _OVERLAP * radius)


def crowds(points: np.ndarray, symmetry: Symmetry, most: int = 96) -> Centres:
    """Small bumps wherever boundaries are far denser than at random: twins, and texture."""
    points = misorientation_zone(symmetry).reduce(points)
    turns = Rotation.from_matrix(points[:, :9].reshape(-1, 3, 3), assume_valid=True).as_rotvec()
    coordinates = np.column_stack([turns, points[:, 9:12] / 2])
    volume = 8 * np.pi**3 / len(misorientation_zone(symmetry).operators) / 2
    levels = []
    for side in (0.24, 0.12, 0.06):
        # The odd offset keeps special boundaries off the cells' faces.
        cells = np.floor(coordinates / side + 0.41).astype(int) @ 256 ** np.arange(6)
        _, labels, counts = np.unique(cells, return_inverse=True, return_counts=True)
        crowded = np.argsort(-counts, kind="stable")[: most // 3]
        for cell in crowded[counts[crowded] > 20 + 4 * len(points) * side**5 / volume]:
            mean = points[labels == cell].mean(axis=0)
            centre = embed(nearest_rotation(mean[:9].reshape(3, 3)), unit(mean[9:12]))
            levels.append(Centres.of(centre, (1.0, 0.125, 0.125), 1.6 * side))
    # Bumps that reach nothing round the count up, so that like data compile once.
    nowhere = Centres(np.zeros((1, 15)), np.array([[0.0, 1, 1]]))
    return Centres.join(levels + [nowhere] * (-len(levels) % (most // 6)))


def _farthest_points(
    candidates: np.ndarray, number: int, shape: Shape, symmetry: Symmetry
) -> tuple[list[int], float]:
    """Spread `number` of the candidates evenly. Returns them and their covering radius."""
    zone = misorientation_zone(symmetry)
    candidates = zone.reduce(candidates)
    scales = np.multiply(shape, [1, 2, 2])[PARTS]
    columns, own = candidates.T.astype(np.float32, order="C"), scales @ candidates[0] ** 2
    squared, chosen = np.full(len(candidates), np.inf), []
    for _ in range(number):
        chosen.append(int(squared.argmax()))
        centre = candidates[chosen[-1]]
        in_reach = shape[0] * zone.clearance(centre[None, :9])[0] ** 2 <= squared.max()
        images = (zone.operators[in_reach] @ (scales * centre)).astype(np.float32)
        products = images[:, :9] @ columns[:9] + np.abs(images[:, 9:] @ columns[9:])
        squared = np.minimum(squared, own - products.max(axis=0))
    return chosen, float(np.sqrt(squared.max()))
