"""Keep float32 products in float32."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def full_precision() -> Iterator[None]:
    """Trace products at the highest precision, as a `with` block or as `@full_precision()`.

    By default a recent NVIDIA GPU rounds their float32 factors to TF32, which has three digits.
    """
    with jax.default_matmul_precision("highest"):
        yield
