"""The full sweep, on a regression small enough to simulate from its prior and to integrate."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gbe_jax.herring import turned
from gbe_jax.inference import full_gibbs
from gbe_jax.inference.design import Design
from gbe_jax.inference.likelihood import Likelihood
from gbe_jax.inference.marginals import Marginal
from gbe_jax.inference.model import Gauge
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.mcmc.walls import Walls
from gbe_jax.observations.normals import FEWEST_DEGREES_OF_FREEDOM, NOISE_PRIOR, Features, Normals

pytestmark = pytest.mark.usefixtures("x64")

COUNT, LEVELS, MEDIANS, CHAINS = 6, np.array([0, 0, 1]), np.log([0.1, 0.2]), 500
WALL = np.array([[1.0, 1.0, 0.0]]), np.array([0.05])


def regression(rng, chance):
    """Boundary 0 of each junction may be locked, with this chance."""
    angles = np.radians([0, 120, 240] + 10 * rng.normal(size=(COUNT, 3)))
    normals, ones = np.stack([np.cos(angles), np.sin(angles)], axis=-1), np.ones((COUNT, 3))
    features = Features(ones, *rng.normal(size=(2, COUNT, 3)) / 2, 1.0, 0.01, 1.0)
    locking = ones * [chance, 0, 0], 0 * ones, 0 * ones
    observation = Normals(ones[:, 0], normals, normals, 0.03 * ones, *locking, features)
    reads = np.arange(12 * COUNT).reshape(COUNT, 12)
    design = Design(rng.normal(size=(reads.size, 4)).astype(np.float32) / 2, reads, COUNT)
    gauge, anchor = Gauge(np.eye(4)[0], np.zeros(4), np.ones(4)), design.table[reads, 0]
    parts = observation.with_latents(), ones[:, 0], 0.0 * reads, anchor.astype(float), gauge
    prior = Prior(LEVELS, MEDIANS, MEDIANS, np.exp(2 * MEDIANS)[LEVELS])
    origin, widths = np.append(MEDIANS, NOISE_PRIOR.mean), np.append([1, 1], NOISE_PRIOR.deviation)
    target = full_gibbs.Target(
        likelihoods={"all": Likelihood(design, *parts)},
        prior=prior,
        marginal=Marginal(None, 0 * origin, widths, origin, np.eye(len(origin))),
        gauge=gauge,
        estimate=Gaussian(np.zeros(3), 0.1 * np.eye(3)),
        walls=Walls(linear=WALL),
        anchor=np.zeros(3),
    )
    return jax.device_put(target)


def changed(target, **changes):
    return target._replace(likelihoods={"all": target.likelihoods["all"]._replace(**changes)})


def prior_draws(rng, count):
    """The contrasts, the log scales and the noise."""
    log_scales = rng.normal(MEDIANS, 1, (3 * count, 2))
    contrasts = np.exp(log_scales)[:, LEVELS] * rng.standard_t(3, (3 * count, 3))
    inside = np.flatnonzero(contrasts @ WALL[0][0] + WALL[1] > 0)[:count]
    noises = rng.normal(*NOISE_PRIOR[1:], (count, len(NOISE_PRIOR.mean)))
    return contrasts[inside], log_scales[inside], noises


@jax.jit
def observe(target, truth, key):
    """Give the constant the torques that leave the truth a residual drawn from the noise."""
    (contrasts, _, noise), (design, observation, *_) = truth, target.likelihoods["all"]
    keys, freedom = jax.random.split(key, 3), FEWEST_DEGREES_OF_FREEDOM + jnp.exp(noise[5])
    white = jax.random.normal(keys[0], (COUNT, 2))
    white *= jnp.sqrt(freedom / jax.random.chisquare(keys[1], freedom, (COUNT, 1)))
    locks = jax.random.bernoulli(keys[2], observation.locks).astype(float)
    root = observation._scale(observation.for_each(noise)).root()
    missing = root.times(white) - observation._residuals(target.values(contrasts)["all"], locks)
    torques = jnp.linalg.solve(turned(observation.normals)[:, 1:].mT, missing[..., None])[..., 0]
    table = design.table.at[design.reads[:, 4:6], 0].add(torques.astype(np.float32))
    design = replace(design, table=table)
    return changed(target, design=design, anchor=design(jnp.eye(4)[0]))


@jax.jit
@jax.vmap
def run(target, key):
    def sweep(state, key):
        state, (draw, statistics) = full_gibbs.sweep(key, state, target)
        flat = jnp.concatenate([draw["position"], draw["parameters"]])
        return state, (flat, statistics["bounces"])

    keys = jax.random.split(key, 61)
    return jax.lax.scan(sweep, full_gibbs.init(keys[0], target), keys[1:])[1]


def keys(seed):
    return jax.random.split(jax.random.key(seed), CHAINS)


@pytest.mark.long
def test_simulation_based_calibration():
    rng = np.random.default_rng(0)
    truths = prior_draws(rng, CHAINS)
    draws, _ = run(jax.vmap(observe, (None, 0, 0))(regression(rng, 0.3), truths, keys(0)), keys(1))
    thinned, truths = np.asarray(draws)[:, 19::10], np.column_stack(truths)
    for ranks in (thinned < truths[:, None]).sum(axis=1).T:
        assert stats.chisquare(np.bincount(ranks, minlength=6)).pvalue > 1e-3
    assert np.median(thinned.std(axis=1)[:, 2]) < 0.5 * np.median(np.abs(truths[:, 2]))


def test_the_sweep_keeps_the_joint_density():
    """With what the simulation lacks: lost equations, shared votes, and the debiasing."""
    rng = np.random.default_rng(1)
    truth = np.array([-0.05, 0.02, 0.2]), MEDIANS, NOISE_PRIOR.mean + np.eye(7)[0]
    target = observe(regression(rng, 0.3), truth, jax.random.key(2))
    observation = target.likelihoods["all"].observation
    locks, weights = observation.locks.at[:2, 0].set(0.7), observation.weights.at[2:].set(0.25)
    observation = replace(observation, locks=locks, weights=weights)
    debias = jnp.asarray(rng.normal(size=(COUNT, 12)) / 6)
    target = changed(target, observation=observation, weights=weights, debias=debias)

    many = jax.tree.map(lambda part: jnp.broadcast_to(part, (CHAINS, *jnp.shape(part))), target)
    draws, bounces = run(many, keys(3))
    assert bounces.mean() > 0.1

    def term(draw):
        return target.likelihoods["all"](target.values(draw[0])["all"], draw[2]).sum()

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
