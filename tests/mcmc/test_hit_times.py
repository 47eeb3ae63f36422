import jax
import numpy as np
import pytest
from numpy.polynomial import polynomial

from gbe_jax.mcmc.hit_times import quadratic_exit, quartic_exit

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 2000


@jax.jit
def quartic_exits(coefficients):
    return jax.vmap(quartic_exit, (0, None))(coefficients, jax.numpy.ones(()))


def first_exit(coefficients, horizon):
    """By the eigenvalues of the companion matrix."""
    roots = polynomial.polyroots(coefficients)
    real = roots.real[(roots.imag == 0) & (roots.real >= 0) & (roots.real < horizon)]
    is_exit = polynomial.polyval(real, polynomial.polyder(coefficients)) < 0
    return real[is_exit].min(initial=np.inf)


def random_polynomials(degree):
    rng = np.random.default_rng(degree)
    coefficients = rng.normal(size=(COUNT, degree + 1)) * 10 ** rng.uniform(
        -2, 2, (COUNT, degree + 1)
    )
    coefficients[:, 0] = np.abs(coefficients[:, 0])
    coefficients[::3, 0] = 0  # on the wall, heading in or out
    return coefficients


@pytest.mark.parametrize("scale", [1, 1e-100, 1e100])
def test_quadratic_exit_is_the_first_downward_root(scale):
    coefficients = random_polynomials(2)
    value, slope, curvature = scale * coefficients.T
    expected = [0 if c[0] == 0 and c[1] < 0 else first_exit(c, np.inf) for c in coefficients]
    np.testing.assert_allclose(quadratic_exit(value, slope / 2, curvature), expected, rtol=1e-7)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_quartic_exit_is_the_first_downward_root(scale):
    coefficients = random_polynomials(4)
    expected = [0 if c[0] == 0 and c[1] < 0 else first_exit(c, 1) for c in coefficients]
    np.testing.assert_allclose(quartic_exits(scale * coefficients), expected, 1e-7, atol=1e-30)


def test_a_graze_is_a_hit_and_a_near_miss_is_not():
    rng = np.random.default_rng(0)
    closest = rng.uniform(0.1, 0.9, COUNT)
    depth = 10 ** rng.uniform(-13, -3, COUNT) * rng.choice([-1, 1], COUNT)
    dips = [[u**2 - d, -2 * u, 1] for u, d in zip(closest, depth, strict=True)]
    found = quartic_exits(np.array([polynomial.polymul(dip, [1, 0.3, 2]) for dip in dips]))
    expected = np.where(depth > 0, closest - np.sqrt(np.abs(depth)), np.inf)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("coefficients", "expected"),
    [
        ([1, -2, 0, 0, 0], 0.5),
        ([1, 0, 0, 0, -16], 0.5),
        ([0, 1e-12, -1, 0, 0], 1e-12),
        ([0, 1e-12, 1e-9, 0, -1], first_exit([1e-12, 1e-9, 0, -1], 1)),
        ([-1e-17, 1, -4, 0, 0], 0.25),
        ([0, 0, 1, -2, 0], 0.5),
        ([0, 0, -1, 0, 1], 0),
        ([1, 0, 0, 0, 0], np.inf),
        ([0, 0, 0, 0, 0], np.inf),
    ],
)
def test_degenerate_quartics(coefficients, expected):
    found = quartic_exits(np.tile(np.array(coefficients, float), (COUNT, 1)))
    np.testing.assert_allclose(found[0], expected, rtol=1e-9, atol=1e-30)
