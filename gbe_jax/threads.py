"""Share the cores among NumPy, JAX and threads of our own."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 (loaded first, so that the controller finds SciPy's BLAS too)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_controller = cache(ThreadpoolController)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS threads spin while they wait, which makes many small products several times slower."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def on_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, for a JAX program that keeps only one core busy. Few results wait to be taken.

    The threads have the caller's precision and device.
    """
    import jax

    options: Any = jax.config
    is_x64, device = options.jax_enable_x64, options.jax_default_device

    def call(item: Item) -> Result:
        with jax.enable_x64(is_x64), jax.default_device(device):
            return jax.block_until_ready(function(item))

    yield from map(function, items[:1])  # alone, or every thread would compile
    with ThreadPoolExecutor(cores := min(os.cpu_count() or 1, 8)) as pool:
        running = deque(pool.submit(call, item) for item in items[1 : 2 + cores])
        for item in items[2 + cores :]:
            yield running.popleft().result()
            running.append(pool.submit(call, item))
        yield from (each.result() for each in running)
