"""Junctions in three dimensions, as a plane section would show them."""

import numpy as np

from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.data.dihedrals import Dihedrals, angle_errors
from gbe_jax.data.junctions import Junctions


def cut(junctions: Junctions, *, noise: float = 5.0, seed: int = 0) -> Dihedrals:
    """Turn each junction at random, and measure its traces in the x–y plane.

    A plane meets a line in proportion to the cosine of its tilt, and the turns follow that.

    Args:
        junctions: with exact normals.
        noise: the standard deviation of each trace's direction, in degrees; it is also stated.
        seed: equal seeds give equal sections.
    """
    rng, count, lines = np.random.default_rng(seed), len(junctions), junctions.lines_sample
    x = unit(np.cross(lines, rng.normal(size=(count, 3))))
    tilts = np.degrees(np.arccos(np.sqrt(rng.random(count))))
    z = np.matvec(from_axis_angle(x, tilts), lines)
    spins = from_axis_angle((0, 0, 1), rng.uniform(0, 360, count))
    turns = spins @ np.stack([x, np.cross(z, x), z], axis=1)

    # A trace is the boundary's tangent, slid along the line into the plane.
    tangents = np.cross(junctions.normals_sample, lines[:, None]) @ turns.mT
    lines = np.matvec(turns, lines)[:, None]
    traces = tangents - lines * tangents[..., 2:] / lines[..., 2:]
    azimuths = np.arctan2(traces[..., 1], traces[..., 0])
    azimuths += np.radians(rng.normal(0, noise, (count, 3)))
    angles = np.degrees(np.roll(azimuths, 1, axis=1) - np.roll(azimuths, 2, axis=1))
    sense = np.sign(np.sin(np.radians(angles)).sum(axis=1, keepdims=True))
    angles = sense * angles % 360
    kept = angles.sum(axis=1) < 540  # or noise has crossed two traces
    return Dihedrals.from_arrays(
        angles[kept],
        sectioned=True,
        orientations=(junctions.orientations @ turns.mT[:, None])[kept],
        symmetry=junctions.symmetry,
        standard_errors=angle_errors(np.full((kept.sum(), 3), noise)) if noise else None,
        traces=np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], axis=-1)[kept],
    )
