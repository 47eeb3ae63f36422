"""A pytest plugin under which JAX refuses to promote dtypes and ranks silently."""

import jax
import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    if "numpyro" in item.nodeid:  # its own code cannot pass
        return (yield)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return (yield)
