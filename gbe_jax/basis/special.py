"""Where crystallography allows a cusp that is too narrow for junctions to outline."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gbe_jax._precision import largest
from gbe_jax._pytrees import pytree, static
from gbe_jax.basis.site import Site, dislocation_cone, root
from gbe_jax.basis.terms import Term, Vector
from gbe_jax.crystal.symmetry import laue_rotations

_FARTHEST = 8.0  # ‖M − M′‖² of rotations a half turn apart


@pytree
class Special(Term):
    """Two functions that are 0 at general boundaries, and rise to 1 at special ones.

    The first peaks where the lattices coincide: at the `coincident` misorientations, or along one
    of the `axes`. The second peaks at those of them whose two planes are equivalent, as in a
    symmetric tilt or a twist, since coincident sites are then dense in the boundary itself.

    Attributes:
        outlined: misorientations that have cones of their own. Both functions vanish there.
        radius: of the peaks, in radians.
    """

    coincident: Float[np.ndarray, "image 9"]
    outlined: Float[np.ndarray, "other 9"]
    axes: Sequence[Vector] = static()
    radius: float = static()

    @property
    def varies_with_plane(self) -> Bool[np.ndarray, "function"]:
        return np.array([False, True])

    def __call__(self, site: Site) -> Float[Array, "2"]:
        def nearest(matrices: np.ndarray) -> Array:
            apart = site.like(matrices) - site.misorientation.reshape(1, 9)
            return (
                root(-largest(-jnp.append(jnp.vecdot(apart, apart), _FARTHEST)) / 2) / self.radius
            )

        ridges = (site.ridge(axis, self.radius) for axis in self.axes)
        coincidence = largest(jnp.hstack([dislocation_cone(nearest(self.coincident)), *ridges]))
        coincidence *= jnp.minimum(nearest(self.outlined) / 2, 1) ** 2
        cosines = site.like(laue_rotations(site.symmetry)) @ site.normals[3:] @ site.normal
        sine = root(1 - largest(cosines**2))
        return coincidence * jnp.stack([1, jnp.maximum(1 - sine / self.radius / 2, 0) ** 2])
