"""Fix the symmetric model's noise, weights and prior variances at what the junctions favour."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.herring import Herring
from gbe_jax.inference.batch import Batch
from gbe_jax.inference.equations import Equations, Weighing
from gbe_jax.inference.noise import fit_noise
from gbe_jax.junctions import Junctions
from gbe_jax.mcmc import shrinkage

BATCH = 24_000
"""The most junctions whose basis is in memory at once."""

_ROUNDS, _PRIOR_STEPS = 4, 3
# A boundary gets a wall if its energy is below this, or fewer deviations above zero than that.
_LOW_ENERGY, _SAFE_DEVIATIONS = 0.2, 12


class Learned(NamedTuple):
    """All that sampling needs, with coefficients centred as `Batch` has them.

    Attributes:
        mode, factor: the posterior without walls or the constant, and its covariance's factor.
        centring: the means that the basis was centred by.
        mean_basis: takes the field's own coefficients to the mean observed energy.
        walls: the uncentred basis at each boundary whose energy could reach zero.
        energy_gram: takes centred coefficients to the mean square energy, if asked for.
    """

    equations: Equations
    prior: shrinkage.Prior
    mode: Float[np.ndarray, "contrast"]
    factor: Float[np.ndarray, "contrast contrast"]
    centring: Float[np.ndarray, "coefficient"]
    mean_basis: Float[np.ndarray, "coefficient"]
    walls: Float[np.ndarray, "wall coefficient"]
    energy_gram: Float[np.ndarray, "coefficient coefficient"] | None
    weighing: Weighing
    degrees_of_freedom: float


def learn(field: SymmetricField, junctions: Junctions, *, with_energy_gram: bool) -> Learned:
    """Alternate between the noise and the field on one batch, then add the others in one pass."""
    herring, triplets = Herring.from_junctions(junctions), junctions.triplets()
    shares = 1 / np.bincount(triplets)[triplets]
    num_batches = -(-len(junctions) // BATCH)
    parts = [np.arange(first, len(junctions), num_batches) for first in range(num_batches)]
    levels = field.levels[1:] - 1

    def build(rows: np.ndarray) -> tuple[Batch, np.ndarray]:
        part = jax.tree.map(lambda array: array[rows], herring)
        return Batch.build(field, part, shares[rows], len(parts[0]))

    def refine(equations: Equations, prior: shrinkage.Prior) -> shrinkage.Prior:
        for _ in range(_PRIOR_STEPS):
            prior = shrinkage.update(prior, _solve(equations, prior), levels)
        return prior

    batch, total = build(parts[0])
    prior = shrinkage.initial_prior(levels.max() + 1, len(levels))
    coefficients, inflation = np.eye(1, field.num_coefficients)[0], 1.0
    for round_ in range(_ROUNDS):
        forces = batch.forces(coefficients)[0]
        noise = fit_noise(forces._replace(residuals=np.float32(inflation) * forces.residuals))
        equations, weighing = Equations.build(batch, coefficients, noise, inflation)
        if round_ < _ROUNDS - 1:
            prior = refine(equations, prior)
            posterior = _solve(equations, prior)
            coefficients = np.append(1, posterior.mean)
            # Residuals are smaller than errors by the share of the equations that the fit spends.
            spent = np.sum(np.asarray(posterior.determined)) / (2 * shares[parts[0]].sum())
            inflation = 1 / np.sqrt(max(1 - spent, 0.1))

    centring, weighings, walls, energy_gram = batch.means, [], [], 0
    for number, rows in enumerate(parts):
        if number:
            del batch
            batch, its_total = build(rows)
            batch, total = batch._replace(means=centring), total + its_total
            its_equations, weighing = Equations.build(batch, coefficients, noise)
            equations = equations.plus(its_equations)
        weighings.append(
            jax.tree.map(lambda array, rows=rows: np.asarray(array)[: len(rows)], weighing)
        )
        values = np.asarray(batch.basis)[0, : len(rows)].reshape(3 * len(rows), -1)
        walls.append(values[_near_zero(values, np.asarray(centring), posterior)])
        if with_energy_gram:
            energy_gram += _centred_gram(values, np.asarray(centring)) / (3 * len(junctions))
        del values

    prior = refine(equations, prior)
    equations = equations._replace(moment=equations.moment + equations.correction)
    posterior = _solve(equations, prior)
    order = np.argsort(np.concatenate(parts))
    return Learned(
        equations,
        jax.tree.map(np.asarray, prior),
        np.asarray(posterior.mean),
        np.asarray(posterior.factor),
        np.asarray(centring, float),
        total / total[0],
        np.concatenate(walls, dtype=float),
        np.asarray(energy_gram) if with_energy_gram else None,
        jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *weighings),
        float(noise.degrees_of_freedom),
    )


def _solve(equations: Equations, prior: shrinkage.Prior) -> shrinkage.Gaussian:
    """The posterior of the other coefficients, when the mean energy is 1."""
    gram, moment = equations.gram, equations.moment
    return shrinkage.solve(gram[1:, 1:], moment[1:] - gram[1:, 0], prior.variances)


def _near_zero(
    values: np.ndarray, centring: np.ndarray, posterior: shrinkage.Gaussian
) -> np.ndarray:
    """Which boundaries need a wall. The lowest always gets one, so that there is a wall."""
    probes = np.random.default_rng(0).normal(size=(len(posterior.mean), 32))
    columns = np.column_stack([posterior.mean, np.asarray(posterior.factor) @ probes])
    contrasts = values[:, 1:] @ columns.astype(np.float32) - centring[1:] @ columns
    energies, deviations = 1 + contrasts[:, 0], np.sqrt(np.mean(contrasts[:, 1:] ** 2, axis=1))
    return energies <= np.maximum(_SAFE_DEVIATIONS * deviations, max(_LOW_ENERGY, energies.min()))


def _centred_gram(values: np.ndarray, centring: np.ndarray) -> np.ndarray:
    chunks = (chunk - centring for chunk in np.array_split(values, -(-len(values) // 4096)))
    return sum((np.float64(chunk.T @ chunk) for chunk in chunks), np.zeros(()))
