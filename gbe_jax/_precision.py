"""Keep float32 products in float32."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp


@contextmanager
def full_precision() -> Iterator[None]:
    """Trace products at the highest precision, as a `with` block or as `@full_precision()`.

    By default a recent NVIDIA GPU rounds their float32 factors to TF32, which has three digits.
    """
    with jax.default_matmul_precision("highest"):
        yield


def largest(values: jax.Array) -> jax.Array:
    """The maximum along the last axis, for code that is differentiated.

    The derivative of `jnp.max` looks for values that equal the maximum. XLA may compute them a
    second time with other rounding, so that none does, and the derivative is then 0/0.
    """
    return jnp.take_along_axis(values, jnp.argmax(values, -1, keepdims=True), -1)[..., 0]
