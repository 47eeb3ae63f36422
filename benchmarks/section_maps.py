"""EBSD maps of any size and step, whose junctions are sections through balanced triple lines.

Each junction of a Voronoi pattern gets Young's angles, a little scatter, and a line that a section
meets at random. Boundaries are cubics that leave the junctions at the angles so seen, and the
junctions move and turn to where those bend least. There are no twins and no texture.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from matplotlib.path import Path
from scipy.optimize import minimize
from scipy.spatial import Delaunay

from gbe_jax import Boundaries, EBSDMap
from gbe_jax.crystal.cusps import family
from gbe_jax.crystal.rotations import random_rotations, to_bunge, unit
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle

SCATTER_DEGREES = 4.0  # of each boundary about its line, as torques would cause
NOISE_DEGREES = 0.3  # of each Euler angle
_PITCH = np.sqrt(np.pi) / 2  # between grains that are 1 across
_MARGIN = 3  # rows of grains beyond the map
_STRETCHING = 0.1  # the cost of changing a boundary's length, against that of bending it


def energy(misorientations: Float[np.ndarray, "... 3 3"]) -> Float[np.ndarray, "..."]:
    """Read and Shockley's law up to 20°, with valleys where the grains share ⟨111⟩ or ⟨100⟩."""
    share = np.clip(disorientation_angle(misorientations, CUBIC) / 20, 1e-9, 1)
    energies = share * (1 - np.log(share))
    for axis, depth in [((1, 1, 1), 0.35), ((1, 0, 0), 0.2)]:
        axes = family(unit(axis), CUBIC)
        cosines = np.abs(axes @ misorientations @ axes.T).max(axis=(-2, -1))
        energies *= 1 - depth * np.exp(-np.degrees(np.arccos(np.minimum(cosines, 1))) / 12)
    return energies


class Pattern(NamedTuple):
    """Grains that are 1 across, in a square from 0 to `side`. Points are complex numbers.

    Attributes:
        pairs: the two grains of each boundary.
        curves: points along each, with the first of its grains on the left.
    """

    side: float
    orientations: Float[np.ndarray, "grain 3 3"]
    pairs: Int[np.ndarray, "boundary 2"]
    curves: Complex[np.ndarray, "boundary point"]

    @classmethod
    def of(cls, num_grains: int, seed: int = 0) -> Self:
        rng, count = np.random.default_rng(seed), round(num_grains**0.5)
        ticks = np.arange(-_MARGIN, count + _MARGIN) + 0.5
        seeds = (ticks + 1j * ticks[:, None] + np.arange(len(ticks))[:, None] % 2 / 2).ravel()
        seeds = _PITCH * (seeds + rng.uniform(-0.35, 0.35, (len(seeds), 2)) @ [1, 1j])
        orientations = random_rotations(rng, len(seeds))

        # A triangle is a junction. Its grains run anticlockwise; boundary k is opposite grain k.
        triangles = Delaunay(np.column_stack([seeds.real, seeds.imag]))
        grains, beyond = triangles.simplices, triangles.neighbors
        right, left = np.roll(grains, -1, axis=1), np.roll(grains, -2, axis=1)
        traces = _traces(energy(orientations[left] @ orientations[right].mT), rng)
        places = seeds[grains].mean(axis=1)
        start, arm = np.nonzero(beyond > np.arange(len(beyond))[:, None])
        end = beyond[start, arm]
        ends = np.stack([start, end])
        arms = np.stack([arm, np.argmax(beyond[end] == start[:, None], axis=1)])
        turns = np.angle(np.sum(-1j * (seeds[left] - seeds[right]) / traces, axis=1))
        places, turns = _least_bending(places, turns, ends, traces[ends, arms])

        (a, b), headings = places[ends], traces[ends, arms] * np.exp(1j * turns[ends])
        controls = np.stack([a, *(places[ends] + headings * np.abs(b - a) / 3), b], axis=1)
        t, powers = np.linspace(0, 1, 17)[:, None], np.arange(4)
        curves = controls @ ([1, 3, 3, 1] * t**powers * (1 - t) ** (3 - powers)).T
        pairs = np.column_stack([left[start, arm], right[start, arm]])
        return cls(count * _PITCH, orientations, pairs, curves)

    @property
    def boundaries(self) -> Boundaries:
        """Those in the map, with normals that mean nothing."""
        middles = self.curves.mean(axis=1) / self.side - (0.5 + 0.5j)
        a, b = self.orientations[
            self.pairs[np.maximum(abs(middles.real), abs(middles.imag)) < 0.5].T
        ]
        return Boundaries.from_crystal(a @ b.mT, np.random.default_rng(0).normal(size=(len(a), 3)))

    def scan(self, steps_across: float, seed: int = 0) -> EBSDMap:
        size = int(self.side * steps_across)
        ids = np.full((size, size), -1)
        grid = np.stack(np.meshgrid(np.arange(size), np.arange(size)), axis=-1)
        sides = steps_across * np.concatenate([self.curves, self.curves[:, ::-1]])
        owners = self.pairs.T.ravel()
        for grain in np.unique(owners):
            own = sides[owners == grain]
            order, following = [0], np.abs(own[:, -1, None] - own[:, 0]).argmin(axis=1)
            while len(order) < len(own):
                order.append(following[order[-1]])
            outline = own[order].ravel().view(float).reshape(-1, 2)
            (x0, y0), (x1, y1) = np.clip([outline.min(0), outline.max(0) + 1], 0, size).astype(int)
            points = grid[y0:y1, x0:x1].reshape(-1, 2)
            x, y = points[Path(outline).contains_points(points)].T
            ids[y, x] = grain
        angles = to_bunge(self.orientations)[ids.ravel()]
        angles += np.random.default_rng(seed).normal(0, NOISE_DEGREES, angles.shape)
        angles[ids.ravel() < 0] = np.nan
        return EBSDMap.from_arrays(*grid.reshape(-1, 2).T.astype(float), angles)


def _traces(
    energies: Float[np.ndarray, "junction 3"], rng: np.random.Generator
) -> Complex[np.ndarray, "junction 3"]:
    """The directions in which boundaries leave each junction in the section, anticlockwise."""
    own, one, other = (np.roll(energies, shift, axis=1) for shift in range(3))
    angles = np.arccos(np.clip((own**2 - one**2 - other**2) / (2 * one * other), -1, 1))
    azimuths = np.column_stack([0 * angles[:, 0], angles[:, 2], -angles[:, 1]])
    azimuths += np.radians(rng.normal(0, SCATTER_DEGREES, azimuths.shape))
    azimuths += rng.uniform(0, 2 * np.pi, (len(azimuths), 1))
    stretches = (1 - rng.random((len(azimuths), 1))) ** -0.5  # 1/cos of the line's tilt
    return np.sign(stretches * np.cos(azimuths) + 1j * np.sin(azimuths))


def _least_bending(
    places: np.ndarray, turns: np.ndarray, ends: np.ndarray, traces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A cubic that leaves its chord by α and β at its ends bends as α² + αβ + β²."""
    lengths = np.abs(places[ends[1]] - places[ends[0]])

    @jax.jit
    @jax.value_and_grad
    def cost(flat: Array) -> Array:
        x, y, turned = flat.reshape(3, -1)
        at = (x + 1j * y)[ends]
        chords = at[::-1] - at
        a, b = jnp.angle(traces * jnp.exp(1j * turned[ends]) / chords)
        stretches = jnp.log(jnp.abs(chords[0]) / lengths)
        moves = jnp.abs(x + 1j * y - places + 1e-9)
        return jnp.sum(a**2 + a * b + b**2 + _STRETCHING * stretches**2) + 0.5 * moves @ moves

    first = np.concatenate([places.real, places.imag, turns])
    with jax.enable_x64(True):
        found = minimize(cost, first, jac=True, method="L-BFGS-B", options={"maxiter": 300})
    x, y, turns = found.x.reshape(3, -1)
    return x + 1j * y, turns
