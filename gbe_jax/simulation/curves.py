"""Bend straight boundaries so that they meet at the angles that their energies ask for.

Boundaries become cubics, and the junctions move and turn to where those bend least. A coherent twin
stays on the trace of its mirror plane, and may have an incoherent step on its way. Points are
complex numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int
from scipy.optimize import minimize
from scipy.special import comb

from gbe_jax.simulation.sections import twin_junctions, young_junctions

_STEP_SHARE, _STEP_HEIGHTS = 0.25, (0.03, 0.08)  # of the coherent boundaries
# Beside that of a boundary's turn, the costs of an S-bend and of changes in length and place.
_WAVING, _STRETCHING, _MOVING = 3.0, 0.1, 0.5
_CURVE_POINTS = 18
# Of the search. Each ten more multiply its rounding errors by about five. With these, another
# machine may move a few of a large map's junctions, by up to a tenth of a grain.
_STEPS = 80


class Skeleton(NamedTuple):
    """Straight boundaries between corners, most of which are junctions."""

    places: Complex[np.ndarray, "corner"]
    ends: Int[np.ndarray, "boundary 2"]
    is_coherent: np.ndarray

    def settle(
        self, energies: np.ndarray, normals: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The junctions' places and headings, and the boundaries' curves."""
        # Arm 2i + j leaves end j of boundary i.
        chords = np.sign(np.diff(self.places[self.ends]) * [1, -1]).ravel()
        corners, is_twin = self.ends.ravel(), self.is_coherent.repeat(2)
        order = np.lexsort((np.angle(chords), corners))
        arms = order[np.bincount(corners)[corners[order]] == 3].reshape(-1, 3)
        arms = np.take_along_axis(arms, (is_twin[arms].argmax(1)[:, None] + [0, 1, 2]) % 3, 1)
        twinned, plain = arms[is_twin[arms[:, 0]]], arms[~is_twin[arms[:, 0]]]

        headings = chords.copy()
        headings[plain] = young_junctions(energies[plain // 2], rng)
        headings[plain] *= np.sign(np.sum(chords[plain] / headings[plain], axis=1, keepdims=True))
        planes = normals[twinned[:, 0] // 2]
        headings[twinned] = twin_junctions(energies[twinned // 2], planes, chords[twinned], rng)

        # A coherent twin's junctions may only slide along it, once any step has set them apart.
        slides, places = np.zeros(len(self.places), complex), self.places.copy()
        slides[corners[is_twin]] = chords[is_twin]
        stepped = self.ends[self.is_coherent & (rng.random(len(self.ends)) < _STEP_SHARE), 0]
        heights = rng.uniform(*_STEP_HEIGHTS, len(stepped)) * rng.choice([-1, 1], len(stepped))
        places[stepped] += 1j * slides[stepped] * heights
        places, headings = _least_bending(places, slides, self.ends, headings.reshape(-1, 2))
        curves = self._curves(places, headings, rng)
        return places[corners[arms[:, 0]]], headings.ravel()[arms], curves

    def _curves(
        self, places: np.ndarray, headings: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        a, b = places[self.ends.T][..., None]
        inner = places[self.ends] + headings * np.abs(b - a) / 3
        t, powers = np.linspace(0, 1, _CURVE_POINTS)[:, None], np.arange(4)
        cubics = (
            np.hstack([a, inner, b]) @ (comb(3, powers) * t**powers * (1 - t) ** (3 - powers)).T
        )
        # Two points of a twin stand at its step, which may have no height.
        run, count = headings[:, :1] * ((b - a) / headings[:, :1]).real, np.arange(_CURVE_POINTS)
        is_past = count >= rng.integers(3, _CURVE_POINTS - 3, (len(a), 1))
        t = (count - is_past) / (_CURVE_POINTS - 2)
        twins = np.where(is_past, b - (1 - t) * run, a + t * run)
        return np.where(self.is_coherent[:, None], twins, cubics)


def _least_bending(
    places: Complex[np.ndarray, "corner"],
    slides: Complex[np.ndarray, "corner"],
    ends: Int[np.ndarray, "boundary 2"],
    headings: Complex[np.ndarray, "boundary 2"],
) -> tuple[np.ndarray, np.ndarray]:
    """A cubic that leaves its chord by α and β at its ends turns by α − β, and waves by α + β.

    Waves cost more, since a moving boundary evens out its curvature.

    A corner with a direction in `slides` moves only along that, and does not turn.
    """
    is_free, lengths = 1.0 * (slides == 0), np.abs(np.diff(places[ends]))[:, 0]
    # Each corner's place, and the two directions in which it may move, as real (x, y).
    start, along, across = (
        np.column_stack([each.real, each.imag]) for each in (places, slides + is_free, 1j * is_free)
    )
    # A short boundary turns far when its end moves. In these units, all unknowns are alike stiff.
    units = np.bincount(ends.ravel(), lengths.repeat(2) ** -2, len(places)).clip(1) ** -0.5
    along, across = units[:, None] * along, units[:, None] * across

    def moved(flat: Array) -> tuple[Array, Array]:
        x, y, turns = flat.reshape(3, -1)
        at = start + x[:, None] * along + y[:, None] * across
        return at, np.angle(headings) + (turns * is_free)[ends]

    @jax.jit
    @jax.value_and_grad
    def cost(flat: Array) -> Array:
        at, turned = moved(flat)
        x, y = jnp.moveaxis(at[ends[:, ::-1]] - at[ends], -1, 0)
        a, b = (turned - jnp.arctan2(y, x) + np.pi).T % (2 * np.pi) - np.pi
        stretches, moves = jnp.log(jnp.hypot(x, y)[:, 0] / lengths), (at - start).ravel()
        terms = (a - b) ** 2 / 4 + _WAVING * (a + b) ** 2 + _STRETCHING * stretches**2
        return terms.sum() + _MOVING * moves @ moves

    with jax.enable_x64(True):
        first, options = np.zeros(3 * len(places)), {"maxiter": _STEPS}
        found = minimize(cost, first, jac=True, method="L-BFGS-B", options=options)
        at, turned = jax.device_get(moved(jnp.asarray(found.x)))
    return at @ [1, 1j], np.exp(1j * turned)
