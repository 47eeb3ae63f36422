"""The density of a junction's three traces, under an energy that depends on the plane.

A trace fixes one of a plane's two parameters, and the triple line's direction l fixes the other.
So l is summed out:

    p(traces | γ) = mean over l of t(Σₖ γₖtₖ + γₖ′nₖ; 0, C) · Σᵢ<ⱼ sᵢ sⱼ sin ψᵢⱼ.

Here sₖ is the stiffness γₖ + γₖ″ times how far the boundary turns when its trace does, so the last
factor takes a density of forces to one of angles. It keeps its sign, so that an unstable balance
cancels the extra stable one that comes with it. Otherwise a field would gain by wiggles alone.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, softmax
from jaxtyping import Array, Float, Int

from gbe_jax._compilation import quick_jit
from gbe_jax._pytrees import pytree
from gbe_jax.crystal.rotations import unit
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.observations.observation import (
    Noise,
    NoisePrior,
    Observation,
    Quadratic,
    Values,
    boundary_numbers,
    design_effect,
)

NOISE_PRIOR = NoisePrior(
    ("log scatter", "log factor on stated errors", "log freedom", "log power of the line's height"),
    np.log([0.1, 1.0, 8.0, 2.0]),  # the scatter is in radians
    np.ones(4),
)
_NUM_TRIED, _CHUNK = 128, 512
_GOLDEN = (5**0.5 - 1) / 2
_LEAST_ENERGY = 0.1  # that a boundary's error is multiplied by


@pytree
class Traces(Observation):
    """Junctions in the plane z = 0. The values are γ, γ′ and γ″ of each boundary at each line.

    Attributes:
        variances: of each trace's direction, as stated.
        azimuths: each boundary's direction, in the plane across the line.
        rates: how far a boundary turns about the line when its trace does.
        heights: the cosine of each line's tilt.
        proposed: the log density, up to a constant, with which each line was drawn.
        boundaries: a number for each pair of grains.
    """

    noise_prior = NOISE_PRIOR

    variances: Float[Array, "junction 1 3"]
    azimuths: Float[Array, "junction line 3 2"]
    rates: Float[Array, "junction line 3"]
    heights: Float[Array, "junction line"]
    proposed: Float[Array, "junction line"]
    boundaries: Int[Array, "junction 3"]

    @classmethod
    def of(
        cls,
        seen: Dihedrals,
        weights: Float[np.ndarray, "junction"],
        guesses: Float[np.ndarray, "junction 3"],
        scatter: float,
        num_lines: int,
    ) -> tuple["Traces", Float[np.ndarray, "junction line 3"]]:
        """With a few lines a junction, drawn from their posterior under `guesses` of the energies.

        Those leave this `scatter`, and lines are taken to point in all directions. Also gives them.
        """
        rng, count = np.random.default_rng(0), len(seen)
        squares = np.radians(np.nan_to_num(seen.standard_errors)) ** 2  # each angle has two traces
        variances = np.maximum(squares.sum(axis=1, keepdims=True) / 2 - squares, 0)[:, None]
        places, numbers = np.arange(_NUM_TRIED), boundary_numbers(seen)
        heights = np.sqrt((places + rng.random((count, 1))) / _NUM_TRIED)
        turns = 2 * np.pi * (places * _GOLDEN + rng.random((count, 1)))
        flat = np.sqrt(1 - heights**2)
        lines = np.stack([flat * np.cos(turns), flat * np.sin(turns), heights], axis=-1)

        def along(lines: np.ndarray, rows: np.ndarray) -> "Traces":
            traces, line = seen.traces[rows, None], lines[:, :, None]
            across = traces - np.vecdot(traces, line)[..., None] * line
            first, tangents = unit(across[:, :, :1]), unit(across)
            azimuths = np.stack(
                [np.vecdot(tangents, x) for x in (first, np.cross(line, first))], -1
            )
            rates, heights = line[..., 2] / np.vecdot(across, across), lines[..., 2]
            parts: Any = variances[rows], azimuths, rates, heights, 0 * heights, numbers[rows]
            return cls(weights[rows], *parts)

        noise = np.append(np.log(scatter), NOISE_PRIOR.mean[1:])
        chunks = np.resize(np.arange(count), (-(-count // _CHUNK), _CHUNK))
        by_chunk = [along(lines[at], at)._guess(guesses[at], noise) for at in chunks]
        densities: Any = np.vstack(by_chunk)[:count]
        edges = np.cumsum(np.exp(densities), axis=1)[:, None, :-1]
        shares = (np.arange(num_lines) + rng.random((count, 1))) / num_lines
        chosen = np.arange(count)[:, None], np.sum(edges < shares[..., None], axis=2)
        thinned = along(lines[chosen], np.arange(count))
        return replace(thinned, proposed=densities[chosen]), lines[chosen]

    def log_prob(self, values: Values, noise: Noise, inflation: Array | float = 1.0) -> Array:
        """Up to a constant."""
        densities, jacobians = self._factors(
            values.reshape(len(values), -1, 3, 3), noise, inflation
        )
        ratios = densities - self.proposed
        mean = jnp.vecdot(softmax(ratios, axis=1), jacobians)
        return logsumexp(ratios, axis=1) + jnp.log(_positive(mean))

    def linearise(self, values: Values, noise: Noise) -> Quadratic:
        """With the scores' outer product for the information."""
        scores = jax.grad(lambda at: self.log_prob(at, noise).sum())(values)
        of_energies = scores.reshape(len(scores), -1, 3, 3)[..., 0].sum(axis=1)
        weights = self.weights / design_effect(of_energies, self.boundaries, self.weights)
        roots = (jnp.sqrt(weights)[:, None] * scores)[:, None]
        return Quadratic(weights[:, None] * scores, roots, weights)

    @quick_jit
    def _guess(
        self, energies: Float[Array, "junction 3"], noise: Array
    ) -> Float[Array, "junction line"]:
        """Each line's log probability, if the energies ignore the plane."""
        values = jnp.pad(energies[:, None, :, None], [(0, 0)] * 3 + [(0, 2)])
        densities, jacobians = self._factors(values, noise[None], 1.0)
        return jax.nn.log_softmax(densities + jnp.log(_positive(jacobians)), axis=1)

    def _factors(
        self, values: Float[Array, "junction line 3 3"], noise: Noise, inflation: Array | float
    ) -> tuple[Float[Array, "junction line"], Float[Array, "junction line"]]:
        """The log density of the line and the net force, and the Jacobian."""
        scatter, factor, freedom, power = jnp.exp(noise).T[..., None]
        tensions, torques, curvatures = jnp.moveaxis(values, -1, 0)
        x, y = jnp.moveaxis(self.azimuths, -1, 0)
        net_x, net_y = (
            inflation * each.sum(axis=2, keepdims=True)
            for each in (tensions * x - torques * y, tensions * y + torques * x)
        )
        measured = factor[..., None] ** 2 * self.variances * self.rates**2
        sizes = tensions.mean(axis=1, keepdims=True) ** 2 + _LEAST_ENERGY**2
        turns = sizes * (scatter[..., None] ** 2 + measured)

        def pairs(first: Array, second: Array) -> Array:
            return jnp.roll(first, -1, 2) * jnp.roll(second, -2, 2)

        sines, stiffnesses = pairs(x, y) - pairs(y, x), (tensions + curvatures) * self.rates
        determinants = jnp.sum(pairs(turns, turns) * sines**2, axis=2)
        squares = jnp.sum(turns * (x * net_x + y * net_y) ** 2, axis=2) / determinants
        jacobians = jnp.sum(pairs(stiffnesses, stiffnesses) * sines, axis=2)
        tilts = jnp.log(power / 2) + (power - 2) * jnp.log(self.heights)
        tails = (freedom + 2) * jnp.log1p(squares / freedom)
        return tilts - (jnp.log(determinants) + tails) / 2, jacobians * jnp.sign(sines.sum(axis=2))


def _positive(x: Array) -> Array:
    """max(x, 0), rounded off."""
    return (x + jnp.sqrt(x**2 + 0.01)) / 2
