"""B-spline bumps on the space of boundaries.

A bump is B(2√u), with B the cubic B-spline and u a weighted squared distance from its centre. On
embedded boundaries u is affine, u = offset − x·direction, so many bumps are one matrix product.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gbe_jax.crystal.embedding import FLIP, PARTS, Zone


def radius(squared: Float[Array, "..."]) -> Float[Array, "..."]:
    """√u, kept off zero and within the rim."""
    return jnp.sqrt(jnp.clip(squared, 1e-14, 1))


def profile_terms(r: Float[Array, "..."]) -> tuple[Float[Array, "..."], ...]:
    """A bump and its two derivatives by u, for the chain rule through √u gives 0·∞ at r = 0."""
    is_core, gap = r < 0.5, 1 - r
    return (
        jnp.where(is_core, 1 - 6 * r**2 * gap, 2 * gap**3),
        jnp.where(is_core, 9 * r - 6, -3 * gap**2 / r),
        jnp.where(is_core, 4.5 * r**2, 1.5 - 1.5 * r**2) / r**3,
    )


@jax.custom_jvp
def profile(squared: Float[Array, "..."]) -> Float[Array, "..."]:
    """A bump at squared distance u: 1 at u = 0, and 0 from u = 1 on."""
    return profile_terms(radius(squared))[0]


profile.defjvps(lambda change, _, squared: change * profile_terms(radius(squared))[1])


class Images(NamedTuple):
    """The symmetry images of some centres that can reach the misorientation zone.

    The last ones are padding, of height zero.

    Attributes:
        forms: u = form·(x, 1). A row is one cache line in float32.
        heights: what each image is multiplied by; 1 unless images nearly coincide.
        owners: the centre, and so the basis function, that each image belongs to. Sorted.
        steepness: √u changes by at most √(s₀ ‖ΔM‖² + s₁ ‖Δn_a‖² + s₁ ‖Δn_b‖²).
    """

    forms: Float[np.ndarray, "image 16"]
    heights: Float[np.ndarray, "image"]
    owners: Int[np.ndarray, "image"]
    steepness: Float[np.ndarray, "2 image"]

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
        steepness = np.column_stack([weights[:, 0] / 2, weights[:, 1:].max(axis=1)])

        # The first term is at least the smallest singular value times that of the nearest rotation.
        left[..., 2] *= np.linalg.det(left @ right)[:, None]
        loosest = weights[:, :1] * spectra[:, 2:]
        in_reach = (loosest * zone.clearance((left @ right).reshape(-1, 9)) ** 2 < 1).T
        in_reach &= directions.any(axis=1) | (offsets < 1)  # not those that are zero everywhere
        turned = zip(in_reach, zone.operators, strict=True)
        images = np.concatenate([directions[rows] @ operator.T for rows, operator in turned])
        owners = np.nonzero(in_reach)[1]

        # Merge the images that coincide, as they do for special centres and for zero weights.
        generic = np.sin(np.arange(1, 16) ** 2)
        images[images[:, 9:] @ generic[9:] < 0] *= FLIP
        order = np.lexsort((images @ generic, owners))
        owners, images = owners[order], images[order]
        differs = (np.abs(np.diff(images, axis=0, prepend=0)) > 1e-9).any(axis=1)
        first = np.flatnonzero(differs | (np.diff(owners, prepend=-1) > 0))
        owners, repeats = owners[first], np.diff(first, append=len(order))
        most = np.zeros(len(centres), int)
        np.maximum.at(most, owners, repeats)

        # Only now add the images with reversed normals, which halves the work so far.
        copies = np.where(directions[:, 9:].any(axis=1), 2, 1)[owners]
        owners, repeats, first = (np.repeat(part, copies) for part in (owners, repeats, first))
        images = images[first]
        images[1:][np.diff(first) == 0] *= FLIP

        # Lengths go in steps of 2^¼, so that slightly different centres share compiled code.
        length = 64 * int(np.ceil(2 ** (np.ceil(4 * np.log2(len(owners) / 64 + 1)) / 4)))
        spare = 0, length - len(owners)
        forms = np.pad(np.column_stack([-images, offsets[owners]]), (spare, (0, 0)))
        forms[len(owners) :, 15] = 4  # out of reach
        return cls(
            forms,
            np.pad(repeats / most[owners], spare),
            np.pad(owners.astype(np.int32), spare, constant_values=len(centres) - 1),
            np.pad(steepness[owners].T, ((0, 0), spare)),
        )

    def like(self, array: Array) -> Self:
        """In the precision of an array."""
        cast = jax.tree.map(lambda part: jnp.asarray(part, array.dtype), self)
        return cast._replace(owners=jnp.asarray(self.owners))

    def sums(self, point: Float[Array, "15"], num_functions: int) -> Float[Array, "function"]:
        """Each function at a point in the zone."""
        forms, heights, owners, _ = self.like(point)
        terms = heights * profile(forms[:, :15] @ point + forms[:, 15])
        return jax.ops.segment_sum(terms, owners, num_functions, indices_are_sorted=True)
