"""Orientations as unit quaternions, which keep millions of points small and quick to compare.

The quaternion (x, y, z, w) of a passive matrix g is that of the rotation gᵀ, so the crystal's
symmetry multiplies it from the right.
"""

from functools import cache

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.phases import Material
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import laue_rotations

Quaternions = Float[np.ndarray, "n 4"]

_BLOCK = 100_000


def from_radians(bunge: Float[np.ndarray, "n 3"]) -> Quaternions:
    first, tilt, last = bunge.T / 2
    sine, cosine, total, difference = np.sin(tilt), np.cos(tilt), first + last, first - last
    across = sine * np.cos(difference), sine * np.sin(difference)
    return np.column_stack([*across, cosine * np.sin(total), cosine * np.cos(total)])


def from_matrices(orientations: Float[np.ndarray, "n 3 3"]) -> Quaternions:
    return Rotation.from_matrix(orientations.mT).as_quat()


def to_matrices(quaternions: Quaternions) -> Float[np.ndarray, "n 3 3"]:
    return Rotation.from_quat(quaternions).as_matrix().mT


def inverse(quaternions: Quaternions) -> Quaternions:
    return quaternions * np.array([-1, -1, -1, 1], np.float32)


def multiply(a: Quaternions, b: Quaternions) -> Quaternions:
    (x, y, z, w), (i, j, k, r) = a.T, b.T
    return np.column_stack(
        [
            w * i + x * r + y * k - z * j,
            w * j + y * r + z * i - x * k,
            w * k + z * r + x * j - y * i,
            w * r - x * i - y * j - z * k,
        ]
    )


def disorientations(
    quaternions: Quaternions, pairs: Int[np.ndarray, "pair 2"], symmetry: str
) -> Float[np.ndarray, "pair"]:
    """The smallest angle between the orientations in each pair of rows, in degrees."""
    a, b = quaternions[pairs.T]
    cosines = np.abs(_group(symmetry) @ multiply(inverse(a), b).T).max(axis=0)
    return np.degrees(2 * np.arccos(np.minimum(cosines, 1)))


def apart(
    quaternions: Quaternions, pairs: Int[np.ndarray, "pair 2"], material: Material, ids: np.ndarray
) -> Float[np.ndarray, "pair"]:
    """`disorientations`, for rows that are in these phases. It is infinite between two phases."""
    angles, own = np.full(len(pairs), np.inf), ids[pairs]
    for at, phase in enumerate(material):
        is_own = (own[:, 0] == at) & (own[:, 1] == at)
        angles[is_own] = disorientations(quaternions, pairs[is_own], phase.laue)
    return angles


def means(
    quaternions: Quaternions, labels: Int[np.ndarray, "n"], material: Material, ids: np.ndarray
) -> tuple[Quaternions, Float[np.ndarray, "label"], Int[np.ndarray, "label"]]:
    """`average`, for rows that are in these phases, and each label's phase."""
    count = labels.max() + 1
    found, spreads = np.tile([0.0, 0.0, 0.0, 1.0], (count, 1)), np.zeros(count)
    phases = np.zeros(count, np.int8)
    for at in np.unique(ids):
        own = np.unique(members := labels[ids == at])
        mean, spread = average(quaternions[ids == at], members, material[at].laue)
        found[own], spreads[own], phases[own] = mean[own], spread[own], at
    return found, spreads, phases


def average(
    quaternions: Quaternions, labels: Int[np.ndarray, "n"], symmetry: str
) -> tuple[Quaternions, Float[np.ndarray, "label"]]:
    """For each label from 0, the mean orientation and the root mean square angle from it."""
    count, group = labels.max() + 1, _group(symmetry)
    references = np.tile([0.0, 0.0, 0.0, 1.0], (count, 1))
    references[labels] = quaternions
    sums = np.zeros((count, 4))
    for start in range(0, len(labels), _BLOCK):
        members, whose = quaternions[start : start + _BLOCK], labels[start : start + _BLOCK]
        members = unit(members)
        cosines = multiply(inverse(members), references[whose]) @ group.T
        closest = np.abs(cosines).argmax(axis=1)
        signs = np.sign(np.take_along_axis(cosines, closest[:, None], axis=1))
        np.add.at(sums, whose, signs * multiply(members, group[closest]))
    sizes = np.bincount(labels)[:, None]
    means = np.where(sizes > 0, sums / np.maximum(sizes, 1), references)
    # The mean's length is the mean of cos(θ/2).
    return unit(means), np.degrees(2 * np.arccos(np.minimum(np.linalg.norm(means, axis=1), 1)))


@cache
def _group(symmetry: str) -> Quaternions:
    return from_matrices(np.array(laue_rotations(symmetry))).astype(np.float32)
