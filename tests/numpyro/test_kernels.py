import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, HMCGibbs
from scipy import integrate, stats

from gbe_jax.numpyro import ExactHMC, exact_hmc_gibbs

KEY = jax.random.key(0)
POSITIVE = np.eye(2), 0


def known_noise(observed):
    point = numpyro.sample("point", dist.Normal(0, 1).expand([2]).to_event(1))
    numpyro.sample(
        "observed", dist.Normal(numpyro.deterministic("double", 2 * point)), obs=observed
    )


def unknown_noise(observed):
    noise = numpyro.sample("noise", dist.Uniform(0.5, 3))
    point = numpyro.sample("point", dist.Normal(0, 1).expand([2]).to_event(1))
    center = numpyro.deterministic("center", point)
    numpyro.sample("observed", dist.Normal(center, noise), obs=observed)


@pytest.mark.parametrize("chain_method", ["vectorized", jax.vmap], ids=["vectorized", "vmap"])
def test_the_kernel_draws_the_truncated_posterior(x64, chain_method):
    observed = np.array([-3.0, 1.0])
    kernel = ExactHMC(known_noise, linear=POSITIVE)
    options = {"num_chains": 2, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=20, num_samples=3000, **options)
    mcmc.run(KEY, observed, extra_fields=["num_bounces"])
    draws, fields = mcmc.get_samples(), mcmc.get_extra_fields()
    np.testing.assert_array_equal(draws["double"], 2 * draws["point"])
    assert fields["num_bounces"].mean() > 1 and not fields["diverging"].any()
    for values, mean in zip(np.asarray(draws["point"]).T, 0.4 * observed, strict=True):
        exact = stats.truncnorm(-mean * 5**0.5, np.inf, mean, 5**-0.5)
        assert stats.kstest(values[::4], exact.cdf).pvalue > 1e-3


def test_the_gibbs_step_agrees_with_quadrature(x64):
    observed = np.array([-2.0, 1.0])
    step = exact_hmc_gibbs(
        unknown_noise, "point", model_args=(observed,), linear=POSITIVE, equality=([[1, 1]], -1)
    )
    kernel = HMCGibbs(NUTS(unknown_noise), step, ["point"])
    options = {"num_chains": 2, "chain_method": jax.vmap, "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=200, num_samples=20_000, **options)
    mcmc.run(KEY, observed)
    draws = jax.device_get(mcmc.get_samples())
    np.testing.assert_allclose(draws["point"].sum(axis=1), 1, atol=1e-12)

    first, noise = np.linspace(0, 1, 401), np.linspace(0.5, 3, 401)
    points = np.stack([first, 1 - first])[:, :, None]
    density = (
        stats.norm.pdf(points) * stats.norm.pdf(observed[:, None, None], points, noise)
    ).prod(0)
    for values, grid, other in [(draws["point"][:, 0], first, 1), (draws["noise"], noise, 0)]:
        mass = integrate.cumulative_trapezoid(density.sum(axis=other), initial=0)
        ranks = np.interp(values[::16], grid, mass / mass[-1])
        assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("prior", "site", "message"),
    [
        (lambda: dist.StudentT(4), "point", "not Gaussian"),
        (lambda: dist.HalfNormal(), "point", "state its bounds"),
        (lambda: dist.Normal(), "pint", "choose one of point"),
    ],
)
def test_a_site_that_does_not_suit_is_refused(x64, prior, site, message):
    with pytest.raises(ValueError, match=message):
        exact_hmc_gibbs(lambda: numpyro.sample("point", prior()), site)


def test_the_kernel_points_to_the_gibbs_step_when_there_are_more_sites(x64):
    with pytest.raises(ValueError, match="exact_hmc_gibbs"):
        ExactHMC(unknown_noise).init(KEY, 0, None, (np.zeros(2),), {})


def test_float32_is_refused_with_advice():
    with pytest.raises(ValueError, match="enable_x64"):
        exact_hmc_gibbs(known_noise, "point", model_args=(np.zeros(2),))


def location(observed, heavy_tails=False):
    """The posterior is N(observed / 2, 1/2)."""
    point = numpyro.sample("point", dist.Normal())
    noise = dist.StudentT(3, point) if heavy_tails else dist.Normal(point)
    numpyro.sample("observed", noise, obs=observed)


def location_and_more(observed, heavy_tails=False):
    numpyro.sample("more", dist.Normal())
    location(observed, heavy_tails)


def mean_of_run(mcmc, *data):
    mcmc.run(KEY, *data)
    return pytest.approx(float(mcmc.get_samples()["point"].mean()), abs=0.15)


@pytest.mark.parametrize("jit_model_args", [False, True])
def test_a_continued_run_follows_new_data(x64, jit_model_args):
    options = {"progress_bar": False, "jit_model_args": jit_model_args}
    mcmc = MCMC(ExactHMC(location), num_warmup=0, num_samples=400, **options)
    first, second = np.array(18.0), np.array(5.0)
    for observed in (first, second, first):
        assert mean_of_run(mcmc, observed) == observed / 2
        mcmc.post_warmup_state = mcmc.last_state
    mcmc.post_warmup_state = None
    first[...] = -4
    assert mean_of_run(mcmc, first) == -2


def test_the_gibbs_step_follows_the_data_of_the_run_and_pickles(x64):
    step = exact_hmc_gibbs(location_and_more, "point", model_args=(np.array(3.0),))
    kernel = HMCGibbs(NUTS(location_and_more), step, ["point"])
    mcmc = MCMC(kernel, num_warmup=5, num_samples=400, progress_bar=False)
    assert mean_of_run(mcmc, np.array(12.0)) == 6
    copy = pickle.loads(pickle.dumps(mcmc))
    copy.post_warmup_state = copy.last_state
    assert mean_of_run(copy, np.array(-8.0)) == -4
    with pytest.raises(ValueError, match="not Gaussian"):
        mcmc.run(KEY, np.array(1.0), heavy_tails=True)


def test_forgotten_model_arguments_are_named(x64):
    with pytest.raises(ValueError, match=r"'observed'.*model_args="):
        exact_hmc_gibbs(location, "point")
