"""A five-parameter field on top of a misorientation fit, from the traces of a section.

A trace fixes one of a plane's two parameters, and the triple line's direction l fixes the other.
So l is summed out:

    p(traces | β) = mean over l of t(Σₖ γₖtₖ + γₖ′nₖ; 0, C) · |Σᵢ<ⱼ sᵢ sⱼ sin ψᵢⱼ|.

Here sₖ is the stiffness γₖ + γₖ″ times how far the boundary turns when its trace does, so the last
factor takes a density of forces to one of angles. Only junctions without twins take part. The noise
and the prior's scales are learned from them, and the posterior is Laplace's.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

import gbe_jax
from gbe_jax import Boundaries
from gbe_jax.crystal.rotations import unit
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.inference.results import Fit

NUM_BUMPS, NUM_TRIED, NUM_LINES, NUM_STEPS = 100, 128, 8, 25
NUM_NOISE = 4


class Traces(NamedTuple):
    """Junctions, each with the lines that it may have. A pytree.

    Attributes:
        energies: of the misorientation fit, pulled toward their mean as the map pulls the angles.
        kept: the share of any difference in energy that this pull leaves.
        variances: of each trace's direction, as stated.
        rates: how far a boundary turns about the line when its trace does.
        heights: the cosine of each line's tilt.
        proposed: the log density, up to a constant, with which each line was drawn.
    """

    energies: Float[Array, "junction 1 3"]
    kept: Float[Array, "junction 1 1"]
    variances: Float[Array, "junction 1 3"]
    tangents: Float[Array, "junction line 3 3"]
    normals: Float[Array, "junction line 3 3"]
    rates: Float[Array, "junction line 3"]
    heights: Float[Array, "junction line"]
    proposed: Float[Array, "junction line"]

    @classmethod
    def of(cls, base: Fit, rows: np.ndarray, rng: np.random.Generator) -> Self:
        """With lines as a section meets them, if they point in all directions."""
        seen = base.dihedrals[rows]
        found = gbe_jax.predict(base, seen, capillarity=False)["energy"].to_numpy().reshape(-1, 3)
        resolution = float(base.posterior["resolution_degrees"].mean())
        kept = 1 / (1 + np.mean(seen.standard_errors**2, axis=1, keepdims=True) / resolution**2)
        energies = kept * found + (1 - kept) * found.mean(axis=1, keepdims=True)
        squares = np.radians(seen.standard_errors) ** 2
        variances = np.maximum(squares.sum(axis=1, keepdims=True) / 2 - squares, 0)

        places = np.arange(NUM_TRIED)
        heights = np.sqrt((places + rng.random((len(seen), 1))) / NUM_TRIED)
        turns = 2 * np.pi * (places * (5**0.5 - 1) / 2 + rng.random((len(seen), 1)))
        flat = np.sqrt(1 - heights**2)
        lines = np.stack([flat * np.cos(turns), flat * np.sin(turns), heights], axis=-1)[:, :, None]
        tangents = seen.traces[:, None] - np.vecdot(seen.traces[:, None], lines)[..., None] * lines
        rates = heights[..., None] / np.vecdot(tangents, tangents)
        geometry = unit(tangents), np.cross(lines, unit(tangents)), rates, heights, 0 * heights
        return cls(energies[:, None], kept[:, None], variances[:, None], *geometry)

    def thinned(self, noise: np.ndarray, rng: np.random.Generator) -> Self:
        """A few lines, drawn from their posterior under the misorientation fit."""
        densities = np.asarray(self.log_densities(np.zeros((1, 1, 3, 3)), noise[None]))
        edges = np.cumsum(jax.nn.softmax(densities), axis=1)[:, None, :-1]
        places = (np.arange(NUM_LINES) + rng.random((len(edges), 1))) / NUM_LINES
        chosen = np.arange(len(edges))[:, None], np.sum(edges < places[..., None], axis=2)
        return type(self)(*self[:3], *(each[chosen] for each in (*self[3:-1], densities)))

    @jax.jit
    def log_densities(self, changes: Array, noise: Float[Array, "junction 4"]) -> Array:
        """For each junction and line, from the changes (..., boundary, 3) in γ, γ′ and γ″.

        The noise is the logarithm of four factors: on a scatter of 0.1 radians, on the stated
        errors, on eight degrees of freedom, and on the power of the cosine that tilts follow.
        """
        scatter, factor, nu, power = jnp.exp(noise.T[..., None]) * jnp.c_[[0.1, 1, 8, 2]][:, None]
        changes = self.kept[..., None] * changes
        tensions = self.energies + changes[..., 0]
        forces = tensions[..., None] * self.tangents + changes[..., 1, None] * self.normals
        measured = factor[..., None] ** 2 * self.variances * self.rates**2
        turns = self.energies**2 * (scatter[..., None] ** 2 + measured)
        sines = jnp.vecdot(jnp.roll(self.normals, -1, 2), jnp.roll(self.tangents, -2, 2))

        def pairs(each: Array) -> Array:
            return jnp.roll(each, -1, 2) * jnp.roll(each, -2, 2)

        determinants = jnp.sum(pairs(turns) * sines**2, axis=2)
        along = jnp.vecdot(self.tangents, forces.sum(axis=2, keepdims=True))
        jacobians = jnp.sum(pairs((tensions + changes[..., 2]) * self.rates) * sines, axis=2)
        squares = jnp.sum(turns * along**2, axis=2) / determinants
        tilts = jnp.log(power / 2) + (power - 2) * jnp.log(self.heights)
        volumes = jnp.log((jacobians**2 + 0.01) / determinants) / 2  # rounded off at zero
        return tilts + volumes - (nu + 2) / 2 * jnp.log1p(squares / nu)


@jax.jit
def _scores(traces: Traces, changes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Each junction's log likelihood, and its gradient in the changes and in the noise."""

    def each(changes: Array, noise: Array) -> Array:
        densities = traces.log_densities(changes.reshape(len(changes), -1, 3, 3), noise)
        return logsumexp(densities - traces.proposed, axis=1, b=1 / densities.shape[1])

    values, pull_back = jax.vjp(each, changes, jnp.tile(noise, (len(changes), 1)))
    return values, *pull_back(jnp.ones_like(values))


def _learn_noise(traces: Traces, weights: np.ndarray) -> np.ndarray:
    noise = np.zeros(NUM_NOISE)
    for _ in range(10):
        scores = np.asarray(_scores(traces, np.zeros((len(weights), 9)), noise)[2])
        precision = weights * scores.T @ scores + np.eye(NUM_NOISE)
        noise += np.clip(0.7 * np.linalg.solve(precision, weights @ scores - noise), -0.5, 0.5)
    return noise


class TraceFit(NamedTuple):
    """What the traces add to a misorientation fit.

    Attributes:
        centre: the mean of the basis over the measured boundaries, which keeps the scale.
        gain: in each junction's log likelihood, had that junction been left out.
    """

    field: SymmetricField
    posterior: Gaussian
    centre: Float[np.ndarray, "contrast"]
    gain: Float[np.ndarray, "junction"]

    @classmethod
    def of(cls, base: Fit, seed: int = 0) -> Self:
        """Needs float64, and a fit of sections that have traces and standard errors."""
        rng, rows = np.random.default_rng(seed), ~base.fixed["twin_kind"].to_numpy().any(axis=1)
        seen, weights = base.dihedrals[rows], base.fixed["weight"].to_numpy()[rows]
        traces = Traces.of(base, rows, rng)
        noise = _learn_noise(traces, weights)
        traces = traces.thinned(noise, rng)

        first = np.roll(seen.orientations, -1, axis=1)[:, None]
        tangents, normals = (np.matvec(first, each).reshape(-1, 3) for each in traces[3:5])
        between = np.repeat(seen.misorientations[:, None], NUM_LINES, axis=1).reshape(-1, 3, 3)
        some = Boundaries.from_crystal(between[::NUM_LINES], normals[::NUM_LINES])
        field = SymmetricField.from_boundaries(some, base.symmetry, size=NUM_BUMPS)
        # As the tangent turns toward the normal, the normal turns away from the tangent.
        entries, places = field.tabulate(between, normals, -tangents, order=2, dtype=np.float32)
        table = np.asarray(entries)[places, :, 1:]
        centre = table[:, 0].mean(axis=0, dtype=float)
        table[:, 0] -= centre
        table = table.reshape(len(seen), -1, len(centre))

        prior, size = Prior.of(field), len(centre)
        variances = np.full(size, 0.005**2)
        position, traces = np.append(np.zeros(size), noise), jax.device_put(traces)
        for _ in range(NUM_STEPS):  # scoring, with the scores' outer products as the information
            changes = table @ np.float32(position[:size])
            gains, slopes, noise_slopes = _scores(traces, np.float64(changes), position[size:])
            scores = np.hstack([np.vecmat(np.float32(slopes), table), noise_slopes])
            gram = weights * scores.T @ scores
            moment = gram @ position + weights @ scores
            for _ in range(3):
                found = Gaussian.of(gram, moment, np.append(variances, np.ones(NUM_NOISE)))
                mean, factor = jax.device_get(found)
                own = Gaussian(mean[:size], factor[:size])
                prior = prior.update(own)
                variances = np.asarray(prior.variances)
            position += 0.5 * (mean - position)
        leverages = np.sum((scores @ factor) ** 2, axis=1)
        gains = np.asarray(gains) - leverages / (1 - np.minimum(weights * leverages, 0.9))
        return cls(field, own._replace(mean=position[:size]), centre, gains)

    def changes(self, boundaries: Boundaries) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of what is added to each energy."""
        values = self.field.values(boundaries.misorientations, boundaries.normals_crystal)
        values = np.asarray(values)[:, 1:] - self.centre
        return values @ self.posterior.mean, np.linalg.norm(values @ self.posterior.factor, axis=1)
