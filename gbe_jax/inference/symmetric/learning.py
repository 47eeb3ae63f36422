"""Fix the symmetric model's noise, weights and prior variances at what the junctions favour."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.herring import Herring
from gbe_jax.inference.symmetric.batch import Batch, uncentre
from gbe_jax.inference.symmetric.equations import Equations, Weighing
from gbe_jax.inference.symmetric.noise import Noise
from gbe_jax.inference.symmetric.shrinkage import Gaussian, Prior

BATCH = 24_000
"""The most junctions whose basis is in memory at once."""

_SAMPLE = 3000  # junctions
_ROUNDS, _PRIOR_STEPS = 3, 2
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
        sample: the uncentred basis at some thousands of the boundaries.
    """

    equations: Equations
    prior: Prior
    mode: Float[np.ndarray, "contrast"]
    factor: Float[np.ndarray, "contrast contrast"]
    centring: Float[np.ndarray, "coefficient"]
    mean_basis: Float[np.ndarray, "coefficient"]
    walls: Float[np.ndarray, "wall coefficient"]
    energy_gram: Float[np.ndarray, "coefficient coefficient"] | None
    weighing: Weighing
    noise: Noise
    shares: Float[np.ndarray, "junction"]
    sample: Float[np.ndarray, "boundary coefficient"]


class _Pilot(NamedTuple):
    """What the first batch alone says."""

    prior: Prior
    posterior: Gaussian
    noise: Noise
    inflation: float  # of its own residuals, to make them as large as errors
    centring: Float[np.ndarray, "coefficient"]


class _Tally(NamedTuple):
    """What a batch leaves behind when its basis is freed. Batches add."""

    equations: Equations
    total: Float[np.ndarray, "coefficient"]
    energy_gram: Float[np.ndarray, "coefficient coefficient"] | None


def learn(field: SymmetricField, junctions: Junctions, *, with_energy_gram: bool) -> Learned:
    """Alternate between the noise and the field on one batch, then weigh every batch once."""
    herring, triplets = Herring.from_junctions(junctions), junctions.triplets()
    shares = 1 / np.bincount(triplets)[triplets]
    num_batches = -(-len(junctions) // BATCH)
    parts = [np.arange(first, len(junctions), num_batches) for first in range(num_batches)]

    tallies, weighings, walls = [], [], []
    for number, rows in enumerate(parts):
        batch = Batch.build(field, Herring(*(array[rows] for array in herring)), shares[rows])
        if number == 0:
            pilot, sample = _alternate(batch, field.levels), _sample(batch)
        batch = batch._replace(centring=pilot.centring)
        coefficients = np.append(1, pilot.posterior.mean)
        inflation = pilot.inflation if number == 0 else 1.0
        equations, weighing = Equations.build(
            batch, coefficients, batch.forces(coefficients), pilot.noise, inflation
        )
        energy_gram = _energy_gram(batch) / (3 * len(junctions)) if with_energy_gram else None
        tallies.append(_Tally(equations, batch.total, energy_gram))
        weighings.append(weighing)
        walls += _near_zero(batch, pilot.posterior)
        del batch  # before the next is built

    equations, total, energy_gram = jax.tree.map(lambda *terms: sum(terms), *tallies)
    order = np.argsort(np.concatenate(parts))
    weighing = jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *weighings)
    prior, _ = _refine(pilot.prior, equations)
    # One step only: fed back into the weights or the prior, the correction runs away.
    correction = equations.correction * _damping(field, weighing.noise)
    correction[0] = 0  # the scale is the gauge's to fix
    equations = equations._replace(moment=equations.moment + correction)
    posterior = _solve(prior, equations)
    return Learned(
        equations=equations,
        prior=prior,
        mode=posterior.mean,
        factor=posterior.factor,
        centring=pilot.centring,
        mean_basis=total / total[0],
        walls=np.concatenate(walls, dtype=float),
        energy_gram=energy_gram,
        weighing=weighing,
        noise=pilot.noise,
        shares=shares,
        sample=sample,
    )


def _alternate(batch: Batch, levels: Int[np.ndarray, "coefficient"]) -> _Pilot:
    """From a constant energy, fit the field given the noise and the noise given the field."""
    prior, coefficients, inflation = Prior.initial(levels[1:] - 1), np.eye(1, len(levels))[0], 1.0
    forces = batch.forces(coefficients)
    noise = Noise.fit(forces)
    for _round in range(_ROUNDS):
        equations, _ = Equations.build(batch, coefficients, forces, noise, inflation)
        prior, posterior = _refine(prior, equations)
        coefficients = np.append(1, posterior.mean)
        # Residuals are smaller than errors by the share of the equations that the fit spends.
        spent = posterior.determined.sum() / (2 * batch.shares.sum())
        inflation = 1 / np.sqrt(max(1 - spent, 1e-3))
        forces = batch.forces(coefficients)
        noise = Noise.fit(forces._replace(residuals=inflation * forces.residuals))
    return _Pilot(prior, posterior, noise, inflation, batch.centring)


def _sample(batch: Batch) -> np.ndarray:
    stride = 3 * -(-len(batch.shares) // _SAMPLE)
    parts = [values[np.arange(len(values)) % stride < 3] for values in batch.values()]
    return np.concatenate(parts, dtype=float)


def _solve(prior: Prior, equations: Equations) -> Gaussian:
    """The posterior of the other coefficients, when the mean energy is 1."""
    return prior.posterior(equations.gram[1:, 1:], equations.moment[1:] - equations.gram[1:, 0])


def _refine(prior: Prior, equations: Equations) -> tuple[Prior, Gaussian]:
    posterior = _solve(prior, equations)
    for _ in range(_PRIOR_STEPS):
        prior = prior.update(posterior)
        posterior = _solve(prior, equations)
    return prior, posterior


def _damping(field: SymmetricField, noise: float) -> Float[np.ndarray, "coefficient"]:
    """The correction is a series in the noise over a bump's width, so it fades for narrow bumps."""
    ratios = 12 * noise**2 * field.weights[:, 1:].sum(axis=1)  # a bump has the variance 1/12w
    return 1 / np.hypot(1, ratios / 4)


def _near_zero(batch: Batch, posterior: Gaussian) -> list[np.ndarray]:
    """The basis at the boundaries that need a wall. The lowest of each chunk always gets one."""
    probes = np.random.default_rng(0).normal(size=(len(posterior.mean), 32))
    centred = np.column_stack([posterior.mean, posterior.factor @ probes])
    columns = np.float32(uncentre(np.pad(centred, ((1, 0), (0, 0))), batch.centring))

    def select(values: np.ndarray) -> np.ndarray:
        contrasts = values @ columns
        energies, deviations = 1 + contrasts[:, 0], np.sqrt(np.mean(contrasts[:, 1:] ** 2, axis=1))
        limits = np.maximum(_SAFE_DEVIATIONS * deviations, max(_LOW_ENERGY, energies.min()))
        return values[energies <= limits]

    return [select(values) for values in batch.values()]


def _energy_gram(batch: Batch) -> np.ndarray:
    centred = (values - batch.centring for values in batch.values())
    return sum((values.T @ values for values in centred), np.zeros(()))
