import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from gbe_jax.mcmc.diagnostics import rhat_and_ess


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (3, 101), (2, 13), (2, 10), (4, 4)])
@pytest.mark.parametrize("ties", [False, True])
def test_they_equal_those_of_arviz(chains, length, ties):
    import arviz as az

    rng = np.random.default_rng(length)
    memories = np.linspace(-0.9, 0.999, 60)
    draws = np.stack(
        [lfilter([1], [1, -m], rng.normal(size=(chains, length))) for m in memories], 2
    )
    draws[0, :, ::7] += 2
    draws[1, :, ::5] *= 3
    draws = (np.round(draws * 4) if ties else draws).reshape(chains, length, 20, 3)
    posterior = xr.Dataset({"x": (("chain", "draw", "row", "column"), draws)})
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(rhat, az.rhat(posterior)["x"], rtol=1e-9)
    np.testing.assert_allclose(ess, az.ess(posterior, method="bulk")["x"], rtol=1e-9)


def test_stuck_constant_and_short_chains():
    stuck = np.arange(4.0)[:, None].repeat(50, axis=1)
    assert rhat_and_ess(stuck)[0] > 100
    assert np.isnan(rhat_and_ess(np.ones((4, 50)))[0])
    assert np.isnan(rhat_and_ess(stuck[:, :3])).all()


def test_one_chain_is_compared_with_itself():
    noise = np.random.default_rng(0).normal(size=(1, 1000))
    assert rhat_and_ess(noise)[0] < 1.01 < 1.3 < rhat_and_ess(noise + np.arange(1000) / 200)[0]
