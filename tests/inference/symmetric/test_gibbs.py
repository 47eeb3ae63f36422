"""The full sweep, on a regression small enough to simulate from its prior and to integrate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gbe_jax.herring import turned
from gbe_jax.inference.prior import Prior
from gbe_jax.inference.symmetric import gibbs
from gbe_jax.inference.symmetric.batch import Batch
from gbe_jax.inference.symmetric.estimation import Estimate
from gbe_jax.inference.symmetric.likelihood import Likelihood
from gbe_jax.inference.symmetric.noise import (
    PRIOR_DEVIATION,
    PRIOR_MEAN,
    Noise,
    degrees_of_freedom,
)
from gbe_jax.mcmc.walls import Walls

pytestmark = pytest.mark.usefixtures("x64")

COUNT, LEVELS, MEDIANS, CHAINS = 6, np.array([0, 0, 1]), np.log([0.1, 0.2]), 500
WALL = np.array([[1.0, 1.0, 0.0]]), np.array([0.05])


def regression(rng, chance):
    """Boundary 0 of each junction may be locked, with this chance."""
    angles = np.radians([0, 120, 240] + 10 * rng.normal(size=(COUNT, 3)))
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    rows, ones = np.arange(3 * COUNT).reshape(-1, 3), np.ones((COUNT, 3))
    locks, entries = ones * [chance, 0, 0], rng.normal(size=(6 * COUNT, 3, 4)) / 2
    locking = locks, ones, 0 * ones
    batch = Batch(entries, rows, rows + rows.size, *locking, normals, normals, ones, ones[:, 0])
    features = rng.normal(size=(COUNT, 3, 2)) / 2
    noise = Noise(normals, ones, 0.03 * ones, features, locks, 0 * ones, ones[:, 0], 0.01)
    zeros, prior = np.zeros(4), Prior(LEVELS, MEDIANS, MEDIANS, np.exp(2 * MEDIANS)[LEVELS])
    return gibbs.Posterior(
        likelihood=Likelihood(batch, noise, 0 * ones, ones, np.eye(4)[0], zeros),
        estimate=Estimate(zeros, zeros, prior, None, PRIOR_MEAN, None, 1.0, zeros),
        walls=Walls(linear=WALL),
        anchor=np.zeros(3),
        factor=0.1 * np.eye(3),
        tilt=np.zeros(3),
        steps=0.8 * np.eye(2),
        noise_steps=0.7 * np.diag(PRIOR_DEVIATION),
    )


def prior_draws(rng, count):
    log_scales = rng.normal(MEDIANS, 1, (3 * count, 2))
    contrasts = np.exp(log_scales)[:, LEVELS] * rng.standard_t(3, (3 * count, 3))
    inside = np.flatnonzero(contrasts @ WALL[0][0] + WALL[1] > 0)[:count]
    parameters = rng.normal(PRIOR_MEAN, PRIOR_DEVIATION, (count, len(PRIOR_MEAN)))
    return gibbs.State(contrasts[inside], log_scales[inside], parameters)


@jax.jit
def observe(posterior, truth, key):
    """Give the constant the torques that leave the truth a residual drawn from the noise."""
    batch, noise = posterior.likelihood[:2]
    keys, freedom = jax.random.split(key, 3), degrees_of_freedom(truth.parameters)
    white = jax.random.normal(keys[0], (COUNT, 2))
    white *= jnp.sqrt(freedom / jax.random.chisquare(keys[1], freedom, (COUNT, 1)))
    locked = batch._replace(locks=jax.random.bernoulli(keys[2], batch.locks).astype(float))
    forces = batch.forces(jnp.append(1, truth.contrasts))
    missing = noise.scale_matrix(truth.parameters).root().times(white) - locked.residuals(forces)
    torques = jnp.linalg.solve(turned(batch.normals)[:, 1:].mT, missing[..., None])[..., 0]
    entries = batch.entries.at[batch.measured[:, 1:], 1, 0].add(torques)
    likelihood = posterior.likelihood._replace(batch=batch._replace(entries=entries))
    return posterior._replace(likelihood=likelihood)


@jax.jit
@jax.vmap
def run(posterior, key):
    def sweep(state, key):
        state, (_, statistics, _) = gibbs.sweep(key, state, posterior)
        return state, (jnp.concatenate(state), statistics["bounces"])

    keys = jax.random.split(key, 61)
    return jax.lax.scan(sweep, gibbs.init(keys[0], posterior), keys[1:])[1]


def keys(seed):
    return jax.random.split(jax.random.key(seed), CHAINS)


def test_simulation_based_calibration():
    rng = np.random.default_rng(0)
    truths = prior_draws(rng, CHAINS)
    draws, _ = run(jax.vmap(observe, (None, 0, 0))(regression(rng, 0.3), truths, keys(0)), keys(1))
    thinned, truths = np.asarray(draws)[:, 19::10], np.column_stack(truths)
    for ranks in (thinned < truths[:, None]).sum(axis=1).T:
        assert stats.chisquare(np.bincount(ranks, minlength=6)).pvalue > 1e-3
    assert np.median(thinned.std(axis=1)[:, 2]) < 0.5 * np.median(np.abs(truths[:, 2]))


def test_the_sweep_keeps_the_joint_density():
    """With what the simulation lacks: lost equations, shared votes, and a tilt."""
    rng = np.random.default_rng(1)
    truth = gibbs.State(np.array([-0.05, 0.02, 0.2]), MEDIANS, PRIOR_MEAN + np.eye(7)[0])
    posterior = observe(regression(rng, 0.3), truth, jax.random.key(2))
    batch, noise = posterior.likelihood[:2]
    changes = {"locks": batch.locks.at[:2, 0].set(0.7), "weights": batch.weights.at[3:].set(0.5)}
    batch, noise, tilts = (
        batch._replace(**changes),
        noise._replace(**changes),
        rng.normal(size=(COUNT, 3)),
    )
    likelihood = posterior.likelihood._replace(batch=batch, noise=noise, tilts=tilts / 3)
    tilt = jax.grad(lambda beta: likelihood.tilt(batch.forces(beta)).sum())(jnp.zeros(4))[1:]
    posterior = posterior._replace(likelihood=likelihood, tilt=tilt)

    many = jax.tree.map(lambda part: jnp.broadcast_to(part, (CHAINS, *jnp.shape(part))), posterior)
    draws, bounces = run(many, keys(3))
    assert bounces.mean() > 0.1

    def term(state):
        return likelihood(jnp.append(1, state.contrasts), state.parameters).sum()

    proposed = prior_draws(rng, 150_000)
    logs = np.asarray(jax.jit(jax.vmap(term))(proposed))
    weights, proposed = np.exp(logs - logs.max()), np.column_stack(proposed)
    assert weights.sum() ** 2 / np.sum(weights**2) > 3000
    for sampled, weighted in zip(
        np.asarray(draws)[:, 20:].reshape(-1, 12).T, proposed.T, strict=True
    ):
        edges = np.quantile(weighted, [0.1, 0.5, 0.9], weights=weights, method="inverted_cdf")
        np.testing.assert_allclose(
            (sampled[:, None] < edges).mean(axis=0), [0.1, 0.5, 0.9], atol=0.03
        )
