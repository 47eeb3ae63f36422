"""Drawing, turning and joining junctions."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.rotations import from_axis_angle, random_rotations
from gbe_jax.data.junctions import Junctions

LEAST_DIHEDRAL_DEGREES = 5.0


def random_grains(
    rng: np.random.Generator, count: int, texture: float | None
) -> Float[np.ndarray, "junction 3 3 3"]:
    """Uniform orientations, or ones scattered by `texture` degrees about each axis."""
    if texture is None:
        return random_rotations(rng, count, 3)
    return turns(rng.normal(0, texture, (count, 3, 3)))


def turn_normals(junctions: Junctions, radians: np.ndarray) -> Junctions:
    """The junctions with each normal turned anticlockwise about its line."""
    normals, lines = junctions.normals_sample, junctions.lines_sample
    angles = radians[..., None]
    turned = np.cos(angles) * normals + np.sin(angles) * np.cross(lines[:, None], normals)
    return replace(junctions, normals_sample=turned)


def turns(vectors: np.ndarray) -> np.ndarray:
    """Rotation matrices from rotation vectors in degrees."""
    angles = np.linalg.norm(vectors, axis=-1)
    return from_axis_angle(np.where(angles[..., None] > 0, vectors, 1), angles)


def join(parts: list[Junctions]) -> Junctions:
    """As one source."""
    return replace(Junctions.concatenate(parts), sources=None)


def crystal_frames(junctions: Junctions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each of the 3n boundaries' misorientation, normal n and l × n, the last two in crystal a."""
    boundaries = junctions.boundaries.ordered(junctions.material)[0]
    tangents = np.cross(junctions.lines_sample[:, None], junctions.normals_sample).reshape(-1, 3)
    return boundaries.misorientations, boundaries.normals_crystal, boundaries.to_crystal(tangents)
