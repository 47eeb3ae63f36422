"""Boundaries as points x = (M, n_a, n_b) of R¹⁵, where symmetries are orthogonal matrices.

Here n_b = Mᵀ n_a. For near boundaries ‖x − x′‖²/2 is a squared distance in radians².
"""

from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import Symmetry, laue_rotations, sides

AnyArray = TypeVar("AnyArray", np.ndarray, Array)

PARTS = np.repeat(np.arange(3, dtype=np.int32), [9, 3, 3])
"""The part that each coordinate belongs to: misorientation, plane in a, plane in b."""

FLIP = np.where(PARTS == 0, 1.0, -1.0)
"""Multiplying by this reverses the normal."""


def embed(misorientations: AnyArray, normals: AnyArray) -> AnyArray:
    """x (..., 15) from M (..., 3, 3) and n_a (..., 3), for NumPy or JAX arrays."""
    xp: Any = normals.__array_namespace__()
    flat = misorientations.reshape(*misorientations.shape[:-2], 9)
    return xp.concatenate([flat, normals, (normals[..., None] * misorientations).sum(-2)], axis=-1)


class Zone(NamedTuple):
    """The misorientations that are nearer to one reference than to any of its equivalents.

    Every boundary has a description whose misorientation lies in the zone.

    Attributes:
        operators: each pair of crystal rotations, and within one phase with the grains exchanged.
        probes: for each operator, the reference seen through it. A misorientation's largest
            product with these names the operator that brings it into the zone.
        faces: for each operator, unit quaternions f such that the misorientations that it brings
            into the zone have f·q ≥ 0, for one of the two signs of their quaternion q.
    """

    operators: Float[np.ndarray, "operator 15 15"]
    probes: Float[np.ndarray, "operator 9"]
    faces: Float[np.ndarray, "face operator 4"]

    def fold(self, *arrays: Float[np.ndarray, "n 15"]) -> Float[np.ndarray, "array n 15"]:
        """Move the first array's points into the zone, normals up, and the other arrays alike."""
        stacked = np.stack(arrays, axis=-1)
        for chunk in np.split(stacked, range(512, len(stacked), 512)):
            chunk[:] = self.operators[np.argmax(chunk[:, :9, 0] @ self.probes.T, axis=1)] @ chunk
        stacked[stacked[:, 11, 0] < 0, 9:] *= -1
        return np.moveaxis(stacked, -1, 0).copy()

    def reduce(self, points: Float[np.ndarray, "n 15"]) -> Float[np.ndarray, "n 15"]:
        """One description of each boundary, the same for all its equivalents off the faces."""
        return self.fold(points)[0]

    def clearance(self, rotations: Float[np.ndarray, "n 9"]) -> Float[np.ndarray, "n operator"]:
        """A lower bound on ‖M − M′‖/√2 between each image M of each rotation and the zone."""
        faces = self.faces.reshape(-1, 4).T.astype(np.float32)
        quaternions = _quaternions(rotations).astype(np.float32)
        bounds = []
        for chunk in np.split(quaternions, range(16, len(quaternions), 16)):
            depths = (chunk @ faces).reshape(len(chunk), *self.faces.shape[:2])
            bounds.append(np.minimum(depths.max(axis=1), -depths.min(axis=1)))
        return 2 * np.maximum(np.concatenate(bounds) - 1e-5, 0)  # less what rounding may add


def _quaternions(rotations: Float[np.ndarray, "... 9"]) -> Float[np.ndarray, "... 4"]:
    flat = Rotation.from_matrix(rotations.reshape(-1, 3, 3), assume_valid=True).as_quat()
    return flat.reshape(*rotations.shape[:-1], 4)


@cache
def misorientation_zone(symmetry: Symmetry) -> Zone:
    """The zone of a Laue group, or of a pair of them."""
    first, second = map(laue_rotations, sides(symmetry))
    direct = np.zeros((len(first), len(second), 15, 15))
    direct[..., :9, :9] = np.einsum("sij,tkl->stikjl", first, second).reshape(
        *direct.shape[:2], 9, 9
    )
    direct[..., 9:12, 9:12] = first[:, None]
    direct[..., 12:, 12:] = second[None]
    exchange = [0, 3, 6, 1, 4, 7, 2, 5, 8, 12, 13, 14, 9, 10, 11]
    exchanged = [direct[..., exchange]] if isinstance(symmetry, str) else []
    operators = np.concatenate([direct, *exchanged]).reshape(-1, 15, 15)
    if len(operators) == 1:  # two triclinic phases: the zone is everything
        return Zone(operators, np.zeros((1, 9)), np.zeros((1, 1, 4)))

    # Any reference is right. One far from its own images gives a round zone, which fewer
    # basis functions reach.
    candidates = random_rotations(np.random.default_rng(0), 64).reshape(-1, 9)
    images = np.einsum("ci,oij->coj", candidates, operators[:, :9, :9], optimize=True)
    gaps = np.linalg.norm(images[:, 1:] - images[:, :1], axis=-1)
    best = gaps.min(axis=1).argmax()
    nearest = images[best, [0, *(1 + np.argsort(gaps[best])[:16])]]
    seen = _quaternions(np.einsum("ni,oij->noj", nearest, operators[:, :9, :9]))
    reference, rivals = seen[0], seen[1:]
    rivals *= np.where(np.vecdot(rivals, reference) < 0, -1, 1)[..., None]
    return Zone(operators, images[best], unit(reference - rivals))
