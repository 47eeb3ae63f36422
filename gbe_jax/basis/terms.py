"""What an energy is a sum of. Each term holds every constant that it needs, and is saved whole."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gbe_jax._pytrees import pytree, static
from gbe_jax.basis.bumps import Images
from gbe_jax.basis.site import Envelope, Site, dislocation_cone, read_shockley, root
from gbe_jax.crystal.embedding import PARTS, misorientation_zone
from gbe_jax.crystal.symmetry import Symmetry

Vector = tuple[float, ...]


class Level(NamedTuple):
    """Functions that share a prior, βᵢ ~ Student's t(centre, τ), and a factor, the `envelope`.

    Attributes:
        scale: the prior median of τ, in units of the mean energy.
        is_learned: if not, the prior is normal, with `scale` as its standard deviation.
        is_fine: whether the level limits the resolution. Any first few of it are evenly spread.
        is_hidden: whether the likelihood leaves it alone, so that it keeps its prior.
        interface: the number of the pair of phases outside which its functions are zero.
    """

    name: str
    size: int
    scale: float
    envelope: Envelope = Envelope()
    centre: float = 0.0
    is_learned: bool = True
    is_fine: bool = False
    is_hidden: bool = False
    interface: int = 0


@pytree
class Term:
    """Some levels of one kind of function."""

    levels: tuple[Level, ...] = static()

    @classmethod
    def of(cls, symmetry: Symmetry, **definition: Any) -> Self:
        """From what `definition` gives."""
        return cls(**definition)

    def definition(self) -> dict[str, Any]:
        return vars(self)

    def with_levels(self, **changes: Any) -> Self:
        return replace(self, levels=tuple(level._replace(**changes) for level in self.levels))

    @property
    def interface(self) -> int:
        return self.levels[0].interface

    @property
    def size(self) -> int:
        return sum(level.size for level in self.levels)

    @property
    def varies_with_plane(self) -> Bool[np.ndarray, "function"]:
        """A step at a coherent twin does not count."""
        return np.zeros(self.size, bool)

    def __call__(self, site: Site) -> Float[Array, "function"]:
        """Each function at one boundary, before its envelope."""
        raise NotImplementedError


@pytree
class Constant(Term):
    def __call__(self, site: Site) -> Float[Array, "1"]:
        return jnp.ones(1, site.normals.dtype)


@pytree
class Bias(Term):
    """A coefficient that is no part of the energy. An observation reads it as its own error."""

    def __call__(self, site: Site) -> Float[Array, "1"]:
        return jnp.zeros(1, site.normals.dtype)


@pytree
class _Centred(Term):
    """Functions of the distance from centres, as `Images.around` takes those."""

    centres: Float[np.ndarray, "function 15"]
    weights: Float[np.ndarray, "function 3"]

    def definition(self) -> dict[str, Any]:
        return {"levels": self.levels, "centres": self.centres, "weights": self.weights}

    @property
    def varies_with_plane(self) -> Bool[np.ndarray, "function"]:
        return self.weights[:, 1:].sum(axis=1) > 0


@pytree
class Bumps(_Centred):
    """Cubic B-splines of that distance, each summed over the symmetry images of its centre."""

    images: Images

    @classmethod
    def of(cls, symmetry: Symmetry, **definition: Any) -> Self:
        at = definition["centres"], definition["weights"]
        return cls(**definition, images=Images.around(*at, misorientation_zone(symmetry)))

    def __call__(self, site: Site) -> Float[Array, "function"]:
        return self.images.sums(site.point, self.size)


@pytree
class Cones(_Centred):
    """Cusps. Steps make the energy rise linearly off a special plane, and dislocations more steeply
    off a special misorientation. A twin has both, so its cones are products of the two.

    Attributes:
        tips, scales: each image's squared distance is Σ scales·(x − tip)².
        heights: what each image adds to each function.
    """

    tips: Float[np.ndarray, "image 15"]
    scales: Float[np.ndarray, "image 15"]
    heights: Float[np.ndarray, "image function"]

    @classmethod
    def of(cls, symmetry: Symmetry, **definition: Any) -> Self:
        centres, weights = definition["centres"], definition["weights"]
        images = Images.around(centres, weights, misorientation_zone(symmetry))
        forms, heights, owners = (part[images.heights > 0] for part in images[:3])
        directions = -forms[:, :15]
        # An image with the grains exchanged has the weights of its two planes exchanged too.
        planes = np.linalg.norm(directions[:, 9:].reshape(-1, 2, 3), axis=2)
        scales = np.column_stack([weights[owners, 0], planes])[:, PARTS] / 2
        # Equal coefficients give equal slopes off a twin's plane: equal depths favour a needle.
        turns, tilts = weights[owners, :2].T
        is_twin = (turns > 0) & (tilts > 0)
        heights[is_twin] *= (2 * tilts[is_twin]) ** -0.5
        return cls(
            **definition,
            tips=directions / np.where(scales > 0, 2 * scales, 1),
            scales=scales,
            heights=heights[:, None] * np.eye(len(centres))[owners],
        )

    def __call__(self, site: Site) -> Float[Array, "function"]:
        """A facet's cones are taken at the mean distance of a normal that is blurred."""
        tips, scales, heights = map(site.like, (self.tips, self.scales, self.heights))
        # Unrolled: under vmap, XLA's CPU backend can get this sum wrong as a reduction.
        point = [*site.misorientation.ravel(), *site.normals]
        squares = [scales[:, i] * (x - tips[:, i]) ** 2 for i, x in enumerate(point)]
        turns, tilts = (reduce(jnp.add, part) for part in (squares[:9], squares[9:]))
        planes = scales[:, 9] + scales[:, 12]
        # Off a twin's misorientation its dislocations make steps, which round the plane's cusp.
        rounding = jnp.where(scales[:, 0] > 0, turns / 4, planes * site.blur**2)
        steps = root(jnp.where(planes > 0, tilts + rounding, 0))
        return (dislocation_cone(root(turns)) * (1 - jnp.minimum(steps, 1)) ** 2) @ heights


@pytree
class Ridges(Term):
    """For each axis, cones of these `radii` across the rotations about it."""

    axes: Sequence[Vector] = static()
    radii: Vector = static()

    def __call__(self, site: Site) -> Float[Array, "function"]:
        return jnp.stack([site.ridge(axis, r).sum() for axis in self.axes for r in self.radii])


@pytree
class Groove(Term):
    """A valley along the pure tilts about an axis that both crystals share to within `radius`.

    Its pointed profile is a sum of normal curves, since noise blurs those in closed form.
    """

    axis: Vector = static()
    radius: float = static()
    widths: Vector = static()
    heights: Vector = static()

    @property
    def varies_with_plane(self) -> Bool[np.ndarray, "function"]:
        return np.ones(1, bool)

    def __call__(self, site: Site) -> Float[Array, "1"]:
        widths, heights = site.like(self.widths), site.like(self.heights)
        in_a, in_b = site.shared_axes(self.axis)
        twists, variances = (in_a + in_b) @ site.normal / 2, widths**2 + site.blur**2
        curves = jnp.exp(-jnp.outer(twists**2, 0.5 / variances))
        profiles = curves @ (heights * widths / jnp.sqrt(variances))
        return (site.ridge(self.axis, self.radius) @ profiles)[None]


@pytree
class LowAngles(Term):
    """Read–Shockley curves that level off at `limits`, each less that of the constant, `least`.

    With a `twist_limit`, a last function is the difference between twist and tilt below that angle.
    """

    least: float = static()
    limits: Vector = static()
    twist_limit: float = static()

    @property
    def varies_with_plane(self) -> Bool[np.ndarray, "function"]:
        return np.arange(self.size) == len(self.limits)

    def __call__(self, site: Site) -> Float[Array, "function"]:
        least = read_shockley(site.angle / self.least)
        dips = read_shockley(site.angle / site.like(self.limits)) - least
        if not self.twist_limit:
            return dips
        twist = (site.axis @ site.normal) ** 2 / (site.axis @ site.axis + 1e-12) - 1 / 3
        reduced = jnp.minimum(site.angle / self.twist_limit, 1)
        return jnp.append(dips, 4 * reduced * (1 - reduced) ** 2 * twist)
