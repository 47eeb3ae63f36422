"""B-spline bumps on the space of boundaries.

A bump is B(2√u), with B the cubic B-spline and u a weighted squared distance from its centre. On
embedded boundaries u is affine, u = offset − x·direction, so many bumps are one matrix product.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gbe_jax.crystal.embedding import FLIP, PARTS, Zone
from gbe_jax.fields.bspline import cubic_bspline


@jax.custom_jvp
def profile(squared: Float[Array, "..."]) -> Float[Array, "..."]:
    """A bump at squared distance u: 1 at u = 0, and 0 from u = 1 on."""
    return 1.5 * cubic_bspline(2 * jnp.sqrt(jnp.maximum(squared, 0)))


def _profile_slope(squared: Array) -> Array:
    # Written out, since the chain rule through √u gives 0·∞ at a bump's centre.
    radius = 2 * jnp.sqrt(jnp.maximum(squared, 1e-12))
    return jnp.where(radius < 1, 4.5 * radius - 6, -1.5 * jnp.maximum(2 - radius, 0) ** 2 / radius)


profile.defjvps(lambda change, _, squared: change * _profile_slope(squared))


class Bumps(NamedTuple):
    """The symmetry images of some centres that can reach the misorientation zone.

    Attributes:
        offsets, directions: u = offset − x·direction.
        heights: what each image is multiplied by; 1 unless images nearly coincide.
        owners: the centre, and so the basis function, that each image belongs to.
    """

    offsets: Float[np.ndarray, "image"]
    directions: Float[np.ndarray, "image 15"]
    heights: Float[np.ndarray, "image"]
    owners: Int[np.ndarray, "image"]

    @classmethod
    def around(
        cls,
        centres: Float[np.ndarray, "centre 15"],
        weights: Float[np.ndarray, "centre 3"],
        zone: Zone,
    ) -> Self:
        """Bumps with u = w₀ ‖M − M′‖²/2 + w₁ ‖n_a − n_a′‖² + w₂ ‖n_b − n_b′‖².

        A centre's first part need not be a rotation. With 2 a aᵀ the first term is w₀ ‖M a − a‖²,
        the distance from all rotations about the axis a. A blend of that with one such rotation
        blends the two terms, which stretches the bump along the axis's series.
        """
        left, spectra, right = np.linalg.svd(centres[:, :9].reshape(-1, 3, 3))
        offsets = weights[:, 0] * spectra.sum(axis=1) + 2 * weights[:, 1:].sum(axis=1)
        directions = centres * (weights * [1, 2, 2])[:, PARTS]

        # The first term is at least the smallest singular value times that of the nearest rotation.
        left[..., 2] *= np.linalg.det(left @ right)[:, None]
        loosest = weights[:, :1] * spectra[:, 2:]
        in_reach = loosest * zone.clearance((left @ right).reshape(-1, 9)) ** 2 < 1
        owners, operators = np.nonzero(in_reach)
        images = np.empty((len(owners), 15))
        for operator, rows in _groups(operators):
            images[rows] = directions[owners[rows]] @ zone.operators[operator].T
        owners, images = np.tile(owners, 2), np.concatenate([images, images * FLIP])

        # Merge the images that coincide, as they do for special centres and for zero weights.
        order = np.lexsort((images @ np.sin(np.arange(1, 16) ** 2), owners))
        owners, images = owners[order], images[order]
        differs = (np.diff(owners) > 0) | (np.abs(np.diff(images, axis=0)).max(axis=1) > 1e-9)
        first = np.flatnonzero(np.append(True, differs))
        owners, repeats = owners[first], np.diff(first, append=len(order))
        most = np.zeros(len(centres))
        np.maximum.at(most, owners, repeats)
        return cls(offsets[owners], images[first], repeats / most[owners], owners)


def _groups(labels: Int[np.ndarray, "n"]) -> Iterator[tuple[int, Int[np.ndarray, "..."]]]:
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return zip(values, np.split(order, starts[1:]), strict=True)
