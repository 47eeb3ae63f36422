"""The full sweep, on a regression small enough to simulate from its prior and to integrate."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gbe_jax.inference import full_gibbs
from gbe_jax.inference.design import Design
from gbe_jax.inference.likelihood import Likelihood
from gbe_jax.inference.marginals import Marginal
from gbe_jax.inference.model import Gauge
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.mcmc.walls import Walls
from gbe_jax.observations.normals import FEWEST_DEGREES_OF_FREEDOM, NOISE_PRIOR, Normals

pytestmark = pytest.mark.usefixtures("x64")

COUNT, LEVELS, MEDIANS, CHAINS = 6, np.array([0, 0, 1]), np.log([0.1, 0.2]), 500
WALL = np.array([[1.0, 1.0, 0.0]]), np.array([0.05])


def regression(rng, locks):
    """The boundaries of each junction may be locked, with these chances."""
    angles = np.radians([0, 120, 240] + 7 * rng.normal(size=(COUNT, 3)))
    ones, reads = np.ones((COUNT, 3)), np.arange(12 * COUNT).reshape(COUNT, 12)
    table = rng.normal(size=(reads.size, 4)).astype(np.float32) / 2
    table[reads, 0] = np.repeat([1, 0, 1, 0], 3)
    design, anchor = Design(table, reads, COUNT), table[reads, 0].astype(float)
    observation = Normals(ones[:, 0], angles, angles, angles, 0.03 * ones, ones * locks)
    observation = jax.jit(Normals.about)(
        observation, anchor, observation.for_each(NOISE_PRIOR.mean), np.ones(())
    )
    gauge = Gauge(np.eye(1, 4), np.zeros(1, int), np.zeros(4, int), np.zeros(4), np.ones(4))
    parts = observation, ones[:, 0], anchor, gauge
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
    """Shift the free junctions' residuals, so that the truth's are drawn from the noise."""
    (contrasts, _, noise), observation = truth, target.likelihoods["all"].observation
    keys, freedom = jax.random.split(key), FEWEST_DEGREES_OF_FREEDOM + jnp.exp(noise[3])
    white = jax.random.normal(keys[0], (COUNT, 2))
    white *= jnp.sqrt(freedom / jax.random.chisquare(keys[1], freedom, (COUNT, 1)))
    balance, (first, slope, second) = observation.balance, observation._whitening(noise[None])
    x = white[:, 0] / first[0]
    drawn = jnp.column_stack([x, white[:, 1] / second[0] + slope[0] * x])
    missing = drawn - balance.residuals(target.values(contrasts)["all"])[0]
    balance = balance._replace(offsets=balance.offsets.at[0].add(missing))
    return changed(target, observation=replace(observation, balance=balance))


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
    draws, _ = run(jax.vmap(observe, (None, 0, 0))(regression(rng, 0), truths, keys(0)), keys(1))
    thinned, truths = np.asarray(draws)[:, 19::10], np.column_stack(truths)
    for ranks in (thinned < truths[:, None]).sum(axis=1).T:
        assert stats.chisquare(np.bincount(ranks, minlength=6)).pvalue > 1e-3
    assert np.median(thinned.std(axis=1)[:, 2]) < 0.5 * np.median(np.abs(truths[:, 2]))


@pytest.mark.long
def test_the_sweep_keeps_the_joint_density():
    """With what the simulation lacks: locks, and shared votes."""
    rng = np.random.default_rng(1)
    target = regression(rng, [0.5, 0.2, 0])
    observation = target.likelihoods["all"].observation
    weights = observation.weights.at[2:].set(0.25)
    target = changed(target, observation=replace(observation, weights=weights), weights=weights)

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
        np.asarray(draws)[:, 20:].reshape(-1, 9).T, proposed.T, strict=True
    ):
        edges = np.quantile(weighted, [0.1, 0.5, 0.9], weights=weights, method="inverted_cdf")
        np.testing.assert_allclose(
            (sampled[:, None] < edges).mean(axis=0), [0.1, 0.5, 0.9], atol=0.03
        )
