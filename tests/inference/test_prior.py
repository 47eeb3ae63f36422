import jax
import numpy as np
import pytest
from scipy import stats

from gbe_jax.inference.prior import Gaussian, Prior

pytestmark = pytest.mark.usefixtures("x64")


def prior_of(levels):
    medians = np.full(levels.max() + 1, np.log(0.02))
    return Prior(*jax.device_put((levels, medians, medians, np.full(len(levels), 0.02**2))))


def test_posterior_is_the_textbook_one():
    rng = np.random.default_rng(0)
    design, moment = rng.normal(size=(400, 300)), rng.normal(size=300)
    variances = rng.lognormal(size=300)
    posterior = jax.jit(Gaussian.of)(design.T @ design, moment, variances)
    covariance = np.linalg.inv(design.T @ design + np.diag(1 / variances))
    np.testing.assert_allclose(posterior.factor @ posterior.factor.T, covariance, atol=1e-12)
    np.testing.assert_allclose(posterior.mean, covariance @ moment)
    hat = np.diag(covariance @ design.T @ design)
    np.testing.assert_allclose(posterior.determined(variances), hat)


def test_recovers_level_scales_and_spares_a_lone_large_coefficient():
    rng = np.random.default_rng(1)
    levels, scales = np.repeat([0, 1], 120), np.array([0.1, 0.004])
    truth = scales[levels] * rng.standard_t(3, size=240)
    truth[-1] = 0.2
    design = rng.normal(size=(900, 240)) * 10
    equations = design.T @ design, design.T @ (design @ truth + rng.normal(size=900))
    update = jax.jit(lambda prior: prior.update(Gaussian.of(*equations, prior.variances)))
    prior = prior_of(levels)
    for _ in range(12):
        prior = update(prior)
    np.testing.assert_allclose(np.exp(prior.log_scales), scales, rtol=0.3)
    assert abs(Gaussian.of(*equations, prior.variances).mean[-1] - 0.2) < 0.015


def test_the_density_is_students_t_with_log_normal_scales():
    prior, rng = prior_of(np.array([0, 0, 1])), np.random.default_rng(2)

    def by_scipy(beta, logs):
        own = stats.t.logpdf(beta, 3, scale=np.exp(logs)[[0, 0, 1]]).sum()
        return own + stats.norm.logpdf(logs, np.log(0.02)).sum()

    points = [(rng.normal(size=3) / 20, rng.normal(-4, 1, 2)) for _ in range(4)]
    assert np.ptp([prior.log_density(*at) - by_scipy(*at) for at in points]) < 1e-10


def test_the_response_is_the_derivative_of_the_mean():
    rng, levels = np.random.default_rng(3), np.array([0, 0, 1, 1, 1])
    design, prior = 40 * rng.normal(size=(8, 5)), prior_of(levels)

    def given(change):
        return Gaussian.of(
            design.T @ design, design[0], prior.variances * np.exp(2 * change[levels])
        )

    slopes = [(given(step).mean - given(-step).mean) / 2e-5 for step in 1e-5 * np.eye(2)]
    posterior = given(np.zeros(2))
    np.testing.assert_allclose((posterior.factor @ prior.response(posterior)).T, slopes, atol=1e-9)
