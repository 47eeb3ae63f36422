"""How near the measured boundaries come to every other, in all five parameters."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from gbe_jax.crystal.boundaries import Boundaries, equivalents
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import laue_rotations

NEAR_DEGREES = (5, 10)
_PROBES = 200


def shares_covered(boundaries: Boundaries, symmetry: str) -> dict[int, float]:
    """The share of all boundaries with a measured one within each of `NEAR_DEGREES`, to ±4%.

    For near boundaries, distance² = ω² + (α² + β²)/2, with ω between the misorientations, and α
    and β between the normals in the two crystals.
    """
    # Each measured boundary gets its smallest rotation, which leaves few equivalents to search.
    group = laue_rotations(symmetry)
    misorientations = boundaries.misorientations
    nearest = (misorientations.reshape(-1, 9) @ group.reshape(-1, 9).T).argmax(axis=1)
    measured = _embed(misorientations @ group[nearest].mT, boundaries.normals_crystal)
    tree = KDTree(measured, leafsize=32, balanced_tree=False)

    rng = np.random.default_rng(0)
    probes = random_rotations(rng, _PROBES), unit(rng.normal(size=(_PROBES, 3)))
    matrices, normals = equivalents(*probes, symmetry)
    angles = np.arccos(np.clip((np.einsum("...ii", matrices) - 1) / 2, -1, 1))
    excess = angles - angles.min(axis=1, keepdims=True)
    covered, shares = np.zeros(_PROBES, bool), {}
    for degrees in NEAR_DEGREES:
        reach = np.radians(degrees)
        # An equivalent with more excess than this is out of reach of every smallest rotation.
        probe, image = np.nonzero((excess <= 2 * reach) & ~covered[:, None])
        images = _embed(matrices[probe, image], normals[probe, image])
        covered[probe[np.isfinite(tree.query(images, distance_upper_bound=reach)[0])]] = True
        shares[degrees] = float(covered.mean())
    return shares


def _embed(misorientations: np.ndarray, normals: np.ndarray) -> Float[np.ndarray, "n 15"]:
    parts = [misorientations.reshape(-1, 9), normals, np.vecmat(normals, misorientations)]
    return np.column_stack(parts) / np.sqrt(2)
