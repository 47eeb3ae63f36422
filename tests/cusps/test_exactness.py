import numpy as np
import pytest

from gbe_jax.cusps.exactness import Exactness, NearTwins

COUNT = 6000


def draw(share_off):
    """Half are locked. Of the rest, some are off by 0.02 about each axis; the noise is 0.01."""
    rng = np.random.default_rng(0)
    locks = (np.arange(COUNT) < COUNT / 2).astype(float)
    real = (
        rng.normal(0, 0.02, (COUNT, 3)) * ((1 - locks) * (rng.random(COUNT) < share_off))[:, None]
    )
    measured = np.linalg.norm(real + rng.normal(0, 0.01, (COUNT, 3)), axis=1)
    near = NearTwins(3 * np.arange(COUNT), measured, rng.random(COUNT))
    return near, locks, np.linalg.norm(real, axis=1)


def test_the_expected_deviation_is_right_whatever_was_measured():
    near, locks, real = draw(0.6)
    found = Exactness.of(near, locks, np.ones(COUNT))
    assert (found.noise, found.real) == pytest.approx((3e-4, 12e-4), rel=0.1)
    expected, free = found.real_deviations(near), np.flatnonzero(locks == 0)
    for rows in np.array_split(free[np.argsort(near.deviations[free])], 4):
        assert expected[rows].mean() == pytest.approx(real[rows].mean(), abs=0.0015)


def test_noise_alone_leaves_every_twin_exact():
    near, locks, _ = draw(0.0)
    assert not Exactness.of(near, locks, np.ones(COUNT)).real_deviations(near).any()
