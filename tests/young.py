"""Junctions in equilibrium under an energy of the misorientation alone, made without the model."""

import numpy as np

from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.data.junctions import Junctions

TWIN, OTHER_TWIN = 0.1, 0.6


def energy(misorientations, symmetry="m-3m"):
    """It rises as a sine up to 30°, a shape that the basis does not have."""
    return 0.4 + 0.6 * np.sin(
        np.radians(np.minimum(3 * disorientation_angle(misorientations, symmetry), 90))
    )


def balanced(count, twins=0.0, incoherent=0.0, plane=(1, 1, 1), symmetry="m-3m", seed=0):
    """Boundary 0 is a twin in the first `twins` of the junctions, and off its plane in the first
    `incoherent`. A twin bears whatever torque the other two ask of it."""
    rng, plane = np.random.default_rng(seed), unit(plane)
    is_twin, is_off = (np.arange(count) < share * count for share in (twins, incoherent))
    grains = random_rotations(rng, count, 3)
    near = from_axis_angle(rng.normal(size=(count, 3)), rng.uniform(3, 60, count))
    grains[:, 2] = (
        np.where(is_twin[:, None, None], from_axis_angle(plane, 180), near) @ grains[:, 1]
    )
    a, b, c = energy(np.roll(grains, -1, 1) @ np.roll(grains, -2, 1).mT, symmetry).T
    a = np.where(is_twin, np.where(is_off, OTHER_TWIN, TWIN), a)
    # Boundary 1 leaves at the azimuth `second` from boundary 0, and boundary 2 at −`third`.
    second = np.arccos(np.clip((c**2 - a**2 - b**2) / (2 * a * b), -1, 1))
    second = np.where(is_twin, np.arccos(rng.uniform(-0.6, 0.6, count) - is_twin * a / 2), second)
    third = np.arccos(np.clip(-(a + b * np.cos(second)) / c, -0.99, 0.99))
    azimuths = np.column_stack([0 * second, second, -third])

    normal = np.where(
        (is_twin & ~is_off)[:, None], plane @ grains[:, 1], rng.normal(size=(count, 3))
    )
    lines = unit(np.cross(normal, rng.normal(size=(count, 3))))
    normals = np.matvec(from_axis_angle(lines[:, None], azimuths, degrees=False), normal[:, None])
    return Junctions.from_arrays(grains, normals, lines, symmetry=symmetry)
