import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbe_jax.cusps.piles import Pile

WINDOW = np.radians(40)


def find(angles, dimension=2, errors=0.0):
    return Pile.find(angles, errors + 0 * angles, np.ones(len(angles)), WINDOW, dimension)


def even(rng, count, dimension):
    return WINDOW * rng.uniform(size=count) ** (1 / dimension)


@given(st.floats(0.2, 7), st.sampled_from([1, 2]))
def test_a_pile_gives_its_width_and_share_at_any_noise(degrees, dimension):
    rng = np.random.default_rng(0)
    locked = np.linalg.norm(rng.normal(0, np.radians(degrees), (1500, dimension)), axis=1)
    pile = find(np.concatenate([locked, even(rng, 3500, dimension)]), dimension)
    assert np.degrees(pile.width) == pytest.approx(degrees, rel=0.15)
    assert pile.shares[0] == pytest.approx(0.3, abs=0.06)


def test_a_pile_with_long_tails_gives_its_width_and_share():
    rng = np.random.default_rng(0)
    angles = np.hstack([np.radians(np.abs(rng.standard_t(2, 3000))), even(rng, 1000, 1)])
    pile = Pile.find(angles, 0 * angles, np.ones(4000), WINDOW, 1, long_tails=True)
    assert np.degrees(pile.width) == pytest.approx(1, rel=0.15)
    assert pile.shares[0] == pytest.approx(0.75, abs=0.03)


def test_stated_errors_are_not_counted_in_the_width():
    rng = np.random.default_rng(1)
    errors = np.radians(rng.uniform(1, 6, 2000))
    angles = np.hypot(*rng.normal(0, np.hypot(errors, np.radians(2)), (2, 2000)))
    assert np.degrees(find(angles, errors=errors).width) == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("power", [0.5, 0.7, 1.0], ids=["even", "hill", "flank of a cone"])
def test_a_smooth_crowd_is_no_pile(power):
    assert find(WINDOW * np.random.default_rng(2).uniform(size=20_000) ** power) is None
