"""How near the measured boundaries come to every other, in all five parameters."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from gbe_jax.crystal.boundaries import Boundaries, equivalents
from gbe_jax.crystal.embedding import embed
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import laue_rotations

NEAR_DEGREES = (5, 10)
_PROBES = 200
_REFERENCE = unit((1, 2, 4))  # on no mirror of any group


def shares_covered(boundaries: Boundaries, symmetry: str) -> dict[int, float]:
    """The share of all boundaries with a measured one within each of `NEAR_DEGREES`, to ±4%.

    For near boundaries, distance² = ω² + (α² + β²)/2, with ω between the misorientations, and α
    and β between the normals in the two crystals.
    """
    tree = KDTree(_embed(*_standard(boundaries, symmetry)), leafsize=32, balanced_tree=False)
    rng = np.random.default_rng(0)
    probes = random_rotations(rng, _PROBES), unit(rng.normal(size=(_PROBES, 3)))
    matrices, normals = equivalents(*probes, symmetry)
    turn, swing = _excess((np.einsum("...ii", matrices) - 1) / 2), _excess(normals @ _REFERENCE)
    covered, shares = np.zeros(_PROBES, bool), {}
    for degrees in NEAR_DEGREES:
        reach = np.radians(degrees)
        # Equivalents further than this from standard are out of reach of every standard boundary.
        possible = (turn <= 2 * reach) & (swing <= 2 * np.sqrt(2) * reach)
        probe, image = np.nonzero(possible & ~covered[:, None])
        images = _embed(matrices[probe, image], normals[probe, image])
        covered[probe[np.isfinite(tree.query(images, distance_upper_bound=reach)[0])]] = True
        shares[degrees] = float(covered.mean())
    return shares


def _standard(boundaries: Boundaries, symmetry: str) -> tuple[np.ndarray, np.ndarray]:
    """The equivalents with the normal nearest the reference, and then the smallest rotation."""
    group, normals = laue_rotations(symmetry), boundaries.normals_crystal
    left = group[np.abs(normals @ (_REFERENCE @ group).T).argmax(axis=1)]
    matrices, normals = left @ boundaries.misorientations, np.matvec(left, normals)
    right = group[(matrices.reshape(-1, 9) @ group.reshape(-1, 9).T).argmax(axis=1)]
    return matrices @ right.mT, normals * np.sign(normals @ _REFERENCE)[:, None]


def _excess(cosines: Float[np.ndarray, "probe equivalent"]) -> np.ndarray:
    """Angles less the smallest among the equivalents with the grains in the same order."""
    angles = np.arccos(np.clip(cosines, -1, 1)).reshape(len(cosines), 2, -1)
    return (angles - angles.min(axis=-1, keepdims=True)).reshape(cosines.shape)


def _embed(misorientations: np.ndarray, normals: np.ndarray) -> Float[np.ndarray, "n 15"]:
    """Scaled so that distances are in radians."""
    return embed(misorientations, normals) / np.sqrt(2)
