import jax
import numpy as np
import pytest

from gbe_jax import _compilation
from gbe_jax._compilation import quick_jit


@pytest.fixture(autouse=True)
def as_users_have_it(monkeypatch):
    jax.devices()  # so that XLA has read the flags of the suite
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr(
        _compilation, "_compiler_options", _compilation._compiler_options.__wrapped__
    )


def test_a_quick_program_can_be_part_of_another():
    square = quick_jit(lambda x: x**2)
    assert square(3.0) == 9
    assert jax.jit(jax.grad(square))(3.0) == 6


def test_options_that_xla_refuses_are_left_out():
    assert _compilation._compiler_options("no such level") == {}
    np.testing.assert_array_equal(quick_jit(abs, level="no such level")(np.array([-1, 2])), [1, 2])
