import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from gbe_jax.inference.symmetric import regression
from gbe_jax.inference.symmetric.regression import NOISE_PRIOR, Regression
from gbe_jax.mcmc.walls import Walls

pytestmark = pytest.mark.usefixtures("x64")

DESIGN = np.random.default_rng(0).normal(size=(4, 3)) / 2
CONE = np.array([[1.0, 0.0, 0.0], [1.0, -1.0, 0.5]])
PRECISION = DESIGN.T @ DESIGN + np.eye(3)
TRANSFORM = np.linalg.cholesky(np.linalg.inv(PRECISION))


def posterior(observed):
    """For y ~ N(Xβ, s²I) and β ~ N(0, s²I) within a cone, whose mass does not depend on s."""
    origin = np.linalg.inv(PRECISION) @ DESIGN.T @ observed
    walls = Walls(linear=(jnp.asarray(CONE @ TRANSFORM), CONE @ origin))
    anchor = np.linalg.inv(TRANSFORM) @ (np.eye(3)[0] - origin)
    misfit = observed @ observed - origin @ PRECISION @ origin
    return Regression(origin, jnp.asarray(TRANSFORM), walls, anchor, misfit, len(DESIGN))


def prior_draws(count):
    rng = np.random.default_rng(1)
    variances = NOISE_PRIOR / rng.gamma(NOISE_PRIOR, size=count)
    betas = np.sqrt(variances)[:, None] * rng.normal(size=(count, 3))
    inside = (betas @ CONE.T >= 0).all(axis=1)
    return betas[inside], variances[inside]


def test_geweke_successive_conditionals_keep_the_prior():
    def step(carry, key):
        beta, variance = carry
        data_key, sweep_key = jax.random.split(key)
        target = posterior(DESIGN @ beta + jnp.sqrt(variance) * jax.random.normal(data_key, (4,)))
        state = regression.State(np.linalg.inv(TRANSFORM) @ (beta - target.origin), variance)
        state, _ = regression.sweep(sweep_key, state, target)
        return (target.coefficients(state.position), state.noise_variance), None

    def last(key):
        start = jnp.array([3.0, 0.0, 0.0]), jnp.array(5.0)
        return jax.lax.scan(step, start, jax.random.split(key, 60))[0]

    chains = jax.jit(jax.vmap(last))(jax.random.split(jax.random.key(0), 3000))
    for sampled, direct in zip(
        np.column_stack(chains).T, np.column_stack(prior_draws(100_000)).T, strict=True
    ):
        assert stats.ks_2samp(sampled, direct).pvalue > 1e-3


def test_agrees_with_importance_sampling_from_the_prior():
    observed = DESIGN @ [-0.5, 1.0, 0.0]  # outside the cone, so that the walls matter
    target = posterior(jnp.asarray(observed))

    def run(key):
        keys = jax.random.split(key, 21)
        return jax.lax.scan(
            lambda state, key: regression.sweep(key, state, target),
            regression.init(keys[0], target),
            keys[1:],
        )

    states, info = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(1), 4000))
    assert info.num_bounces.mean() > 0.5
    sampled = np.column_stack(
        [jax.vmap(target.coefficients)(states.position), np.log(states.noise_variance)]
    )
    betas, variances = prior_draws(600_000)
    weights = stats.norm.pdf(observed, betas @ DESIGN.T, np.sqrt(variances)[:, None]).prod(axis=1)
    weighted = np.column_stack([betas, np.log(variances)])
    np.testing.assert_allclose(sampled.mean(0), np.average(weighted, 0, weights), atol=0.035)
    np.testing.assert_allclose(np.cov(sampled.T), np.cov(weighted.T, aweights=weights), atol=0.035)


def test_nearest_point_matches_scipy():
    rng = np.random.default_rng(2)
    normals = (rng.normal(size=(60, 12)) + 1) * rng.lognormal(size=(60, 1))
    offsets = rng.uniform(0, 3, 60) - normals @ np.ones(12)
    expected = optimize.minimize(
        lambda z: z @ z, np.ones(12), constraints=optimize.LinearConstraint(normals, -offsets)
    )
    assert expected.fun > 1
    np.testing.assert_allclose(regression.nearest_point(normals, offsets), expected.x, atol=2e-3)
