import numpy as np

from gbe_jax.inference.symmetric.shrinkage import Prior
from gbe_jax.threads import single_threaded_blas


def test_posterior_is_the_textbook_one():
    rng = np.random.default_rng(0)
    design, moment = rng.normal(size=(30, 5)) * 20, rng.normal(size=5)
    prior = Prior.initial(np.zeros(5, int))
    posterior = prior.posterior(design.T @ design, moment)
    covariance = np.linalg.inv(design.T @ design + np.diag(1 / prior.variances))
    np.testing.assert_allclose(posterior.factor @ posterior.factor.T, covariance)
    np.testing.assert_allclose(posterior.mean, covariance @ moment)
    np.testing.assert_allclose(posterior.determined, np.diag(covariance @ design.T @ design))


@single_threaded_blas()
def test_recovers_level_scales_and_spares_a_lone_large_coefficient():
    rng = np.random.default_rng(1)
    levels, scales = np.repeat([0, 1], 200), np.array([0.1, 0.004])
    truth = scales[levels] * rng.standard_t(3, size=400)
    truth[-1] = 0.2
    design = rng.normal(size=(900, 400)) * 10
    equations = design.T @ design, design.T @ (design @ truth + rng.normal(size=900))
    prior = Prior.initial(levels)
    for _ in range(12):
        prior = prior.update(prior.posterior(*equations))
    np.testing.assert_allclose(np.sqrt(prior.level_variances), scales, rtol=0.25)
    assert abs(prior.posterior(*equations).mean[-1] - 0.2) < 0.015
