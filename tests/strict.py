"""A pytest plugin under which JAX refuses to promote dtypes and ranks silently."""

import jax
import pytest

# The examples take every model and public function through it. NumPyro's own code cannot pass.
STRICT = (
    "tests/mcmc/",
    "tests/inference/additive/",
    "tests/inference/homogeneous/",
    "tests/simulation/test_junctions.py",
    "tests/simulation/test_microstructures.py",
    "tests/fields/test_additive.py",
    "tests/test_docstrings.py",
)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    if not item.nodeid.startswith(STRICT) or "numpyro" in item.name:
        return (yield)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return (yield)
