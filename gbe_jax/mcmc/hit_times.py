"""When a harmonic trajectory first leaves through a wall.

Time is measured as u = tan(t/2). Then cos t and sin t are rational in u, so a linear wall becomes
a quadratic and a quadratic wall a quartic, and no bounce needs a trigonometric function.

Only a crossing from inside to outside counts. A particle that has just bounced is heading in, so
it cannot hit the same spot again. That is why nothing here has a tolerance, and why a wall's
scale does not matter.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Convergence is quadratic at a crossing, and gains about a bit a step at a tangent.
_MAX_STEPS = 200


def quadratic_exit(value: Array, half_slope: Array, curvature: Array) -> Array:
    """The first u ≥ 0 at which value + 2 half_slope u + curvature u² turns negative, or inf.

    A value that rounding has taken below zero counts as zero.
    """
    value = jnp.maximum(value, 0)
    discriminant = half_slope**2 - value * curvature
    # Of the two ways to write the root, each branch takes the one that does not cancel.
    stable = jnp.abs(half_slope) + jnp.sqrt(jnp.maximum(discriminant, 0))
    is_leaving = half_slope < 0
    root = jnp.where(is_leaving, value, stable) / jnp.where(is_leaving, stable, -curvature)
    return jnp.where((discriminant > 0) & (is_leaving | (curvature < 0)), root, jnp.inf)


def quartic_exit(coefficients: Float[Array, "5"], horizon: Array) -> Array:
    """The first u in [0, horizon) at which Σ coefficients[k] uᵏ turns negative, or inf.

    Each step goes to the exit of a parabola that lies below the quartic throughout a window, so
    that no crossing, however shallow, is stepped over. The result is NaN if the steps run out.
    """
    coefficients = coefficients / jnp.max(jnp.abs(coefficients))
    c0, c1, c2, c3, c4 = coefficients
    resolution = jnp.finfo(coefficients.dtype).eps
    c0 = jnp.maximum(c0, resolution**4)  # at the tip of a cone, value and slope both vanish

    def is_moving(carry: tuple[Array, Array, Array]) -> Array:
        time, step, count = carry
        return (step > resolution * time) & (time < horizon) & (count < _MAX_STEPS)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        time, step, count = carry
        window = jnp.minimum(4 * step, horizon)
        value = c0 + time * (c1 + time * (c2 + time * (c3 + time * c4)))
        slope = c1 + time * (2 * c2 + time * (3 * c3 + time * 4 * c4))
        second = c2 + time * (3 * c3 + time * 6 * c4)
        third = c3 + time * 4 * c4
        least = second + window * jnp.minimum(third + window * jnp.minimum(c4, 0), 0)
        step = jnp.minimum(quadratic_exit(value, slope / 2, least), window)
        return time + step, step, count + 1

    start = (jnp.zeros_like(c0), horizon.astype(c0.dtype), jnp.zeros((), jnp.int32))
    time, _, count = jax.lax.while_loop(is_moving, advance, start)
    return jnp.where(time >= horizon, jnp.inf, jnp.where(count < _MAX_STEPS, time, jnp.nan))


def earliest(times: Float[Array, "wall"]) -> tuple[Array, Array]:
    """The least time and its index. Five times as fast on a CPU as `argmin`, which minds NaN."""

    def earlier(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
        is_later = other[0] < one[0]
        return jnp.where(is_later, other[0], one[0]), jnp.where(is_later, other[1], one[1])

    never = (jnp.array(jnp.inf, times.dtype), jnp.zeros((), jnp.int32))
    if not len(times):
        return never
    _, index = jax.lax.reduce((times, jnp.arange(len(times), dtype=jnp.int32)), never, earlier, [0])
    # Indexing keeps XLA from fusing the times into the reduction, where they are not vectorised.
    return times[index], index
