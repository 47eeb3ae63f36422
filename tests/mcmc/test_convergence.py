import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from gbe_jax.mcmc.convergence import assess

NOISE = np.random.default_rng(0).normal(size=(4, 500, 3))
APART = np.arange(4)[:, None]


def test_independent_draws_pass_even_beside_constants():
    rounded = np.float32(1) + np.float32(1.2e-7) * APART.astype("f4") + np.zeros(500, "f4")
    variables = {
        "beta": NOISE * [1, 1, 0] + 1e-16 * APART[..., None],
        "rounded": rounded,
        "count": np.full((4, 500), 7),
        "none": np.empty((4, 500, 0)),
        "is_high": NOISE[..., 0] > 1,
    }
    convergence = assess(variables, {}, 100)
    assert convergence.converged
    assert convergence.advice is None


@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_one_bad_entry_of_any_variable_is_found_and_named(size):
    matrix = np.stack([NOISE, NOISE], axis=2)
    matrix[:, :, 1, 2] += APART
    convergence = assess({"beta": NOISE, "scale": size * matrix}, {}, 150)
    assert convergence.max_rhat > 1.3
    assert convergence.worst == "scale[1, 2]"
    assert "for scale[1, 2]" in convergence.advice
    assert "warmup 300" in convergence.advice


def test_a_scalar_that_is_stuck_apart_or_not_finite_fails():
    stuck = xr.Dataset({"noise": (("chain", "draw"), APART + np.zeros(500))})
    assert assess(stuck, {}, 0).worst == "noise"
    assert not assess({"beta": NOISE, **stuck}, {}, 0).converged
    broken = np.where(NOISE[..., 0] > 3, np.nan, NOISE[..., 0])
    assert assess({"beta": NOISE, "noise": broken}, {}, 0).symptoms == ("noise is not finite",)


def test_the_advised_draws_are_enough_for_slow_chains():
    slow = lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(4, 9000, 3)), axis=1)
    advice = assess({"beta": slow[:, :500]}, {}, 100).advice
    assert "bulk ESS" in advice
    enough = int(advice.split("with draws ")[1].split(";")[0])
    assert assess({"beta": slow[:, :enough]}, {}, 100).converged


def test_too_few_draws_and_stuck_chains_do_not_pass():
    assert "too short" in assess({"beta": NOISE[:, :2]}, {}, 0).advice
    assert "never moved" in assess({"beta": np.ones_like(NOISE)}, {}, 0).advice
    stats = {"rejected": np.ones((4, 500), bool)}
    beside_a_moving_variable = assess({"beta": np.ones_like(NOISE), "noise": NOISE}, stats, 0)
    assert not beside_a_moving_variable.converged
    assert "rejected 100%" in beside_a_moving_variable.advice


@pytest.mark.parametrize(
    ("cause", "words"), [("capped", "bounces"), ("diverging", "not finite"), ("", "beyond a wall")]
)
def test_many_rejections_are_told_of_even_if_the_chains_agree(cause, words):
    def rejecting(share):
        rejected = np.arange(2000).reshape(4, 500) < 2000 * share
        return assess({"beta": NOISE}, {"rejected": rejected, cause: rejected}, 100)

    assert rejecting(0.2).converged
    assert "rejected 20%" in rejecting(0.2).advice
    assert words in rejecting(0.2).advice
    assert rejecting(0.04).advice is None
