"""A GPU rounds the factors of a float32 product to three digits, unless it is told not to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gbe_jax import exact_hmc
from gbe_jax.mcmc.chains import run_chains
from gbe_jax.paper.additive.field import AdditiveField
from gbe_jax.simulation.toy_energy import toy_energy
from tests.precision import emulated_tf32, loose_products, lowered_programs

KEY = jax.random.key(0)
rng = np.random.default_rng(0)
ROWS = rng.normal(size=(40, 10))
COVARIANCE = np.cov(rng.normal(size=(10, 30)))


def loose_in(function, *arguments):
    return loose_products([jax.jit(function).lower(*arguments).as_text()])


def test_the_checks_see_a_loose_product():
    x = np.float32([1 + 2**-12, 1])
    with lowered_programs() as programs, emulated_tf32():
        assert jnp.dot(x, x) == 2 < jnp.dot(x, x, precision="highest")
    assert len(loose_products(programs)) == 1
    assert jnp.dot(x, x) > 2


@pytest.mark.parametrize("linear", [ROWS, lambda x: jnp.dot(ROWS, x)], ids=["matrix", "function"])
@pytest.mark.parametrize("quadratic", [[], [(COVARIANCE, 0, -1)]], ids=["flat", "curved"])
def test_no_product_of_the_kernel_is_loose(linear, quadratic):
    def step(key, x, covariance):
        walls = {"linear": (linear, 1), "quadratic": quadratic, "equality": (ROWS[:2], 0)}
        algorithm = exact_hmc(x, covariance, **walls)
        return algorithm.step(key, algorithm.init(x))

    assert not loose_in(step, KEY, np.zeros(10), COVARIANCE)


def test_nor_is_any_of_a_sweep_that_the_chains_run():
    def square(key, state, data):
        return (state @ data,) * 2

    options = {"num_chains": 1, "num_warmup": 0, "num_draws": 1}
    with lowered_programs() as programs:
        run_chains(KEY, lambda key, data: data @ data, square, np.eye(3), **options)
    assert "dot_general" in "".join(programs)
    assert not loose_products(programs)


def test_nor_is_any_of_the_energies_or_their_gradients():
    field = AdditiveField.from_parameters(rng.random((20, 5)), "m-3m", 4)
    boundary, coefficients = (np.eye(3), np.ones(3)), np.ones(field.num_coefficients)
    assert not loose_in(jax.value_and_grad(field.energy, (0, 2)), coefficients, *boundary)
    assert not loose_in(field.capillarity, coefficients, *boundary)
    for microstructure in (None, "annealed", "faceted"):
        assert not loose_in(jax.value_and_grad(toy_energy("m-3m", microstructure), 1), *boundary)


def test_the_kernel_does_not_diverge_under_tf32():
    with emulated_tf32():
        algorithm = exact_hmc(np.ones(10), COVARIANCE, linear=(ROWS, 1))
        keys, start = jax.random.split(KEY, 300), algorithm.init(np.zeros(10))
        _, info = jax.lax.scan(lambda state, key: algorithm.step(key, state), start, keys)
    assert info.num_bounces.mean() > 10
    assert info.is_divergent.mean() < 0.01
