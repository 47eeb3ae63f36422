"""Keep NumPy's linear algebra from fighting JAX for the cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (loaded first, so that the controller finds SciPy's BLAS too)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS threads spin while they wait, which makes many small products several times slower."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
