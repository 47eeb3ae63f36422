"""Share the cores among NumPy, JAX and threads of our own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, ParamSpec, TypeVar

import scipy.linalg  # noqa: F401 (loaded first, so that the controller finds SciPy's BLAS too)
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")

_controller = cache(ThreadpoolController)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS threads spin while they wait, which makes many small products several times slower."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def inheriting(function: Callable[P, T]) -> Callable[P, T]:
    """For another thread, which would not inherit this one's precision or default device."""
    import jax

    options: Any = jax.config
    is_x64, device = options.jax_enable_x64, options.jax_default_device

    def call(*arguments: P.args, **named: P.kwargs) -> T:
        with jax.enable_x64(is_x64), jax.default_device(device):
            return function(*arguments, **named)

    return call
