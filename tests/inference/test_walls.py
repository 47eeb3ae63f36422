import numpy as np
import pytest
from scipy import optimize

from gbe_jax.inference.walls import NUM_WALLS, confine

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(2)
ORIGIN, FACTOR = np.eye(13)[0], np.eye(13)[:, 1:]
NORMALS = (RNG.normal(size=(60, 12)) + 1) * RNG.lognormal(size=(60, 1))
ROWS = np.column_stack([RNG.uniform(0, 3, 60) - NORMALS.sum(axis=1), NORMALS])


def test_the_mode_matches_scipy():
    constraint = optimize.LinearConstraint(NORMALS, -ROWS[:, 0])
    expected = optimize.minimize(lambda z: z @ z, np.ones(12), constraints=constraint)
    assert expected.fun > 1
    mode = ORIGIN + FACTOR @ confine(np.resize(ROWS, (768, 13)), ORIGIN, FACTOR).anchor
    np.testing.assert_allclose(mode[1:], expected.x, atol=0.03)
    assert (ROWS @ mode > 0).all()


def test_hundreds_of_parallel_walls_do_not_crowd_out_a_distinct_one():
    twins = np.eye(13)[1] + 1e-4 * RNG.normal(size=(767, 13))
    twins[:, 0] = np.linspace(0.5, 1.5, len(twins))
    twins[500:, 0] += 9
    other = 2 * np.eye(13)[0] + np.eye(13)[2]
    region = confine(np.vstack([twins, other]), ORIGIN, FACTOR)
    assert len(region.rows) == NUM_WALLS
    np.testing.assert_array_equal(region.rows[:2], [twins[0], other])
