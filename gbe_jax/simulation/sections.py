"""Junctions in three dimensions, as a plane section would show them."""

import numpy as np
from jaxtyping import Complex, Float

from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.data.dihedrals import Dihedrals, angle_errors
from gbe_jax.data.junctions import Junctions

_TORQUE_DEGREES = 4.0  # the scatter of each boundary about its line, as torques would cause
_CROSSING_DEGREES = 20, 160  # at which a boundary may meet a twin
_TRIES = 8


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


def young_junctions(
    energies: Float[np.ndarray, "junction 3"], rng: np.random.Generator
) -> Complex[np.ndarray, "junction 3"]:
    """The directions, anticlockwise, in which three tensions in balance leave a random section."""
    own, one, other = (np.roll(energies, shift, axis=1) for shift in range(3))
    angles = np.arccos(np.clip((own**2 - one**2 - other**2) / (2 * one * other), -0.995, 0.97))
    azimuths = np.column_stack([0 * angles[:, 0], angles[:, 2], -angles[:, 1]])
    azimuths += np.radians(rng.normal(0, _TORQUE_DEGREES, azimuths.shape))
    azimuths += rng.uniform(0, 2 * np.pi, (len(azimuths), 1))
    stretches = (1 - rng.random((len(azimuths), 1))) ** -0.5  # 1/cos of the line's tilt
    return np.sign(stretches * np.cos(azimuths) + 1j * np.sin(azimuths))


def twin_junctions(
    energies: Float[np.ndarray, "junction 3"],
    planes: Float[np.ndarray, "junction 3"],
    near: Complex[np.ndarray, "junction 3"],
    rng: np.random.Generator,
) -> Complex[np.ndarray, "junction 3"]:
    """The same where boundary 0 is locked in a plane, and so bears any force across it.

    The other two keep their mean direction from `near`, take an inclination at random, and kink
    until γ₀ + γ₁ cos ψ₁ + γ₂ cos ψ₂ = 0.
    """
    shape, crossing = (_TRIES, len(planes)), np.sign(near[:, 1] - near[:, 2])

    def spatial(directions: np.ndarray) -> np.ndarray:
        return np.stack([directions.real, directions.imag, 0 * directions.real], axis=-1)

    # A plane is met by the section and by the twin in proportion to the square of its steepness.
    heights = 2 * rng.beta(1.5, 1.5, (*shape, 1)) - 1
    normals = spatial(1j * crossing) * np.sqrt(1 - heights**2) + heights * [0, 0, 1]
    lines = unit(np.cross(planes, normals))
    lines *= np.sign(lines[..., 2:])
    along = spatial(near[:, 0])
    along = unit(along - np.vecdot(along, lines)[..., None] * lines)
    across = np.cross(lines, along)
    mean = np.arctan2(np.vecdot(spatial(crossing), across), np.vecdot(spatial(crossing), along))

    # With ψ₁ = mean + x and ψ₂ = π − mean + x, the balance is γ₀ + Re(z exp(ix)) = 0.
    twin, one, other = energies.T
    z = (one - other) * np.cos(mean) + 1j * (one + other) * np.sin(mean)
    half_kink = np.arccos(np.clip(-twin / np.abs(z), -1, 1)) - np.angle(z)
    angles = np.stack([mean, np.pi - mean], axis=-1) + half_kink[..., None]
    angles += np.radians(rng.normal(0, _TORQUE_DEGREES, angles.shape))
    arms = along[:, :, None] * np.cos(angles)[..., None]
    arms += across[:, :, None] * (np.sin(angles) * [1, -1])[..., None]
    arms -= (lines / lines[..., 2:])[:, :, None] * arms[..., 2:]

    # Where no balance is possible, a real boundary would have moved on.
    least, most = np.radians(_CROSSING_DEGREES)
    first = ((least < angles) & (angles < most)).all(axis=-1).argmax(axis=0)
    return np.column_stack([near[:, 0], np.sign(arms[first, np.arange(len(planes))] @ [1, 1j, 0])])
