"""The cubic B-spline that both fields are made of."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def cubic_bspline(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The cardinal cubic B-spline: even, zero beyond |x| = 2, and its integer shifts sum to 1."""
    distance = jnp.abs(x)
    return (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
