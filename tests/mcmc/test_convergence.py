import numpy as np
import xarray as xr
from scipy.signal import lfilter

from gbe_jax.mcmc.convergence import assess

NOISE = np.random.default_rng(0).normal(size=(4, 500, 3))
NO_STATS = xr.Dataset()


def test_independent_draws_pass_even_beside_a_pinned_coefficient():
    assert assess(NOISE * [1, 1, 0], NO_STATS, 100).converged


def test_chains_apart_need_more_warmup():
    verdict = assess(NOISE + np.arange(4)[:, None, None], NO_STATS, 150)
    assert verdict.max_rhat > 1.3
    assert "R-hat" in verdict.advice
    assert "warmup 300" in verdict.advice


def test_the_advised_draws_are_enough_for_slow_chains():
    slow = lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(4, 9000, 3)), axis=1)
    advice = assess(slow[:, :500], NO_STATS, 100).advice
    assert "bulk ESS" in advice
    enough = int(advice.split("with draws ")[1].split(";")[0])
    assert assess(slow[:, :enough], NO_STATS, 100).converged


def test_too_few_draws_and_stuck_chains_do_not_pass():
    assert "too short" in assess(NOISE[:, :2], NO_STATS, 0).advice
    stats = xr.Dataset({"rejected": (("chain", "draw"), np.ones((4, 500), bool))})
    assert "rejected 100%" in assess(np.ones_like(NOISE), stats, 0).advice


def test_many_rejections_are_told_of_even_if_the_chains_agree():
    def rejecting(share):
        rejected = np.arange(2000).reshape(4, 500) < 2000 * share
        return assess(NOISE, xr.Dataset({"rejected": (("chain", "draw"), rejected)}), 100)

    assert rejecting(0.2).converged
    assert "rejected 20%" in rejecting(0.2).advice
    assert rejecting(0.04).advice is None
