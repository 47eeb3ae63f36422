"""One boundary, as the terms of an energy see it."""

from functools import cache
from itertools import product
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gbe_jax.crystal.cusps import family
from gbe_jax.crystal.symmetry import Symmetry, laue_rotations, sides


class Site(NamedTuple):
    """A boundary in the misorientation zone.

    Attributes:
        normals: n_a and n_b. Nothing else moves when a derivative is taken.
        blur: how uncertain the normal is, in radians. Grooves and facets are averaged over that.
        angle, axis: of the disorientation. The angle is a chord, and the axis not normalised.
        symmetry: a `Symmetry`. Terms that read it, or the disorientation, are for one phase.
    """

    misorientation: Float[Array, "3 3"]
    normals: Float[Array, "6"]
    blur: Float[Array, ""]
    angle: Float[Array, ""]
    axis: Float[Array, "3"]
    symmetry: Any

    @classmethod
    def at(cls, point: Float[Array, "15"], blur: Float[Array, ""], symmetry: Symmetry) -> Self:
        """From x = (M, n_a, n_b), as in `crystal.embedding`."""
        group = jnp.asarray(laue_rotations(sides(symmetry)[1]), point.dtype)
        matrix = point[:9].reshape(3, 3)
        turn = matrix @ group[jnp.argmax(group.reshape(-1, 9) @ point[:9])].T
        angle = root(jnp.sum((turn - jnp.eye(3, dtype=point.dtype)) ** 2) / 2)
        return cls(matrix, point[9:], blur, angle, (turn - turn.T)[(2, 0, 1), (1, 2, 0)], symmetry)

    @property
    def point(self) -> Float[Array, "15"]:
        return jnp.append(self.misorientation, self.normals)

    @property
    def normal(self) -> Float[Array, "3"]:
        return self.normals[:3]

    def like(self, values: ArrayLike | tuple[float, ...]) -> Array:
        """In the site's precision."""
        return jnp.asarray(values, self.normals.dtype)

    def shared_axes(self, axis: tuple[float, ...]) -> tuple[Float[Array, "pair 3"], Array]:
        """Each equivalent of an axis in crystal a, beside each one of crystal b, as a sees it."""
        pairs = _pairs(axis, self.symmetry)
        in_a, in_b = self.like(pairs[:, 0]), self.like(pairs[:, 1]) @ self.misorientation.T
        return in_a, in_b * jnp.where(jnp.vecdot(in_a, in_b) < 0, -1, 1)[:, None]

    def ridge(self, axis: tuple[float, ...], radius: float) -> Float[Array, "pair"]:
        """A cone that is 1 where the crystals share one of those pairs."""
        apart = jnp.subtract(*self.shared_axes(axis))
        return dislocation_cone(root(jnp.vecdot(apart, apart)) / radius)


class Envelope(NamedTuple):
    """A factor that depends on the misorientation alone. By default it is 1.

    Attributes:
        rise: if not 0, it climbs from zero as Read and Shockley's law, until this angle.
        axis, radius: if given, it is also a ridge about the rotations on that axis.
    """

    rise: float = 0.0
    axis: tuple[float, ...] = ()
    radius: float = 0.0

    def __call__(self, site: Site) -> Float[Array, ""]:
        factor = read_shockley(site.angle / self.rise) if self.rise else jnp.ones_like(site.angle)
        return factor * site.ridge(self.axis, self.radius).sum() if self.axis else factor


@cache
def _pairs(axis: tuple[float, ...], symmetry: str) -> Float[np.ndarray, "pair 2 3"]:
    return np.array([*product(family(np.array(axis), symmetry), repeat=2)])


def read_shockley(distances: Array) -> Array:
    """x (1 − log x), and 1 from x = 1 on."""
    reduced = jnp.minimum(distances, 1)
    return reduced * (1 - jnp.log(jnp.where(reduced > 0, reduced, 1)))


def dislocation_cone(distances: Array) -> Array:
    return 1 - read_shockley(distances)


def root(squared: Array) -> Array:
    """√u, with a gradient of zero at a tip, where it has none."""
    is_off_tip = squared > (30 * jnp.finfo(squared.dtype).eps) ** 2
    return jnp.where(is_off_tip, jnp.sqrt(jnp.where(is_off_tip, squared, 1)), 0)
