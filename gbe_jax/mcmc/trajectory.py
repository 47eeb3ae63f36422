"""The path x(t) = μ + (x − μ) cos t + v sin t, reflected at each wall that it meets.

Times are u = tan(t/2), as in `hit_times`. Nothing is whitened: the metric enters only through the
first velocity and the direction of each bounce.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from gbe_jax.mcmc.hit_times import earliest, quadratic_exit, quartic_exit
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls, WallValues

# Of the distance to a wall. Over thousands of bounces float32 drifts enough to bias the draws.
_MOST_DRIFT = 0.01


class Flight(NamedTuple):
    """A particle between two bounces."""

    position: WallValues
    velocity: WallValues
    time_left: Array
    hit_time: Array
    hit_wall: Array  # linear walls are numbered first
    num_bounces: Array


class Landing(NamedTuple):
    """Where a trajectory ends."""

    position: Array
    clearance: Array  # computed afresh at `position`; NaN if the trajectory cannot be trusted
    num_bounces: Array
    is_capped: Array


def travel(
    position: Array,
    velocity: Array,
    mean: Array,
    metric: Metric,
    walls: Walls,
    time_left: Array,
    max_bounces: int,
) -> Landing:
    """Follow one trajectory for `time_left`, or until it has used up its bounces."""
    sine, versine = _sine_and_versine(time_left)
    free_end = position + versine * (mean - position) + sine * velocity

    # One pass over the walls gives the whole ellipse, and vouches for its end if nothing is hit.
    products = jax.vmap(walls.differentiate)(jnp.stack([position, mean, free_end]))
    start, center, end = (
        walls.add_offsets(WallValues(*row)) for row in zip(*products, strict=True)
    )
    rates = jax.tree.map(lambda x, c, e: (e - x - versine * (c - x)) / sine, start, center, end)
    rates = rates._replace(point=velocity)

    no_bounces = jnp.zeros((), jnp.int32)
    landing = Landing(free_end, walls.clearance(end), no_bounces, jnp.zeros((), bool))
    if not (start.linear.size or start.gradients.size):
        return landing

    def launch(
        position: WallValues, velocity: WallValues, time_left: Array, count: Array
    ) -> Flight:
        hit = _first_hit(walls, position, velocity, center, time_left)
        return Flight(position, velocity, time_left, *hit, count)

    def will_bounce(flight: Flight) -> Array:
        # False for NaN, so that a broken chain cannot hold up the others under `vmap`.
        return (flight.hit_time < flight.time_left) & (flight.num_bounces < max_bounces)

    def bounce(flight: Flight) -> Flight:
        position, velocity = _advance(flight.position, flight.velocity, center, flight.hit_time)
        velocity = _reflect(walls, metric, position, velocity, flight.hit_wall)
        time_left = (flight.time_left - flight.hit_time) / (1 + flight.time_left * flight.hit_time)
        return launch(position, velocity, time_left, flight.num_bounces + 1)

    flight = jax.lax.while_loop(will_bounce, bounce, launch(start, rates, time_left, no_bounces))
    tracked, _ = _advance(flight.position, flight.velocity, center, flight.time_left)
    has_bounced = flight.num_bounces > 0
    last = jnp.where(has_bounced, tracked.point, free_end)

    def read_afresh(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, point, _ = carry
        fresh = walls.read(point)
        clearance = walls.clearance(fresh)
        if point.dtype != jnp.float64:
            drift = jnp.abs(fresh.linear - tracked.linear)
            is_lost = drift > _MOST_DRIFT * (jnp.abs(start.linear) + jnp.abs(fresh.linear))
            clearance = jnp.where(is_lost.any(), jnp.nan, clearance)
        return jnp.zeros((), bool), point, clearance

    # A loop of at most one turn: under `vmap` a `cond` would pay for the product at every step.
    unread = has_bounced, last, landing.clearance
    _, _, clearance = jax.lax.while_loop(lambda carry: carry[0], read_afresh, unread)
    clearance = jnp.where(jnp.isnan(flight.hit_time), jnp.nan, clearance)
    return Landing(last, clearance, flight.num_bounces, flight.hit_time < flight.time_left)


def _sine_and_versine(time: Array) -> tuple[Array, Array]:
    """sin t and 1 − cos t."""
    sine = 2 * time / (1 + time**2)
    return sine, sine * time


def _advance(position: PyTree, velocity: PyTree, center: PyTree, time: Array) -> tuple[PyTree, ...]:
    # Written as increments, which keep their digits when the mean is far away and the step short.
    sine, versine = _sine_and_versine(time)
    parts = position, velocity, center
    return (
        jax.tree.map(lambda x, v, c: x + (sine * v + versine * (c - x)), *parts),
        jax.tree.map(lambda x, v, c: v + (sine * (c - x) - versine * v), *parts),
    )


def _first_hit(
    walls: Walls, position: WallValues, velocity: WallValues, center: WallValues, horizon: Array
) -> tuple[Array, Array]:
    # A wall that the particle is already beyond is taken to pass through it.
    value = jnp.maximum(position.linear, 0)
    times = quadratic_exit(value, velocity.linear, value + 2 * (center.linear - position.linear))
    time, wall = earliest(times)
    if not walls.quadratic:
        return time, wall
    quartics = _quartics(walls, position, velocity, center)
    curved = jax.vmap(quartic_exit, (1, None))(quartics, jnp.minimum(horizon, time))
    first, number = earliest(curved)
    # The minimum hands on a NaN, which `earliest` may lose.
    return jnp.minimum(time, curved.min()), jnp.where(first < time, len(times) + number, wall)


def _quartics(
    walls: Walls, position: WallValues, velocity: WallValues, center: WallValues
) -> Array:
    """The coefficients of (1 + u²)² q(x(u)), lowest first, in a column for each wall q."""
    value = jnp.maximum(walls.quadratic_values(position), 0)
    inward = center.point - position.point
    slope = 2 * position.gradients @ velocity.point
    pull = 2 * position.gradients @ inward
    return jnp.stack(
        [
            value,
            slope,
            2 * value + pull + 2 * velocity.gradients @ velocity.point,
            slope + 4 * velocity.gradients @ inward,
            value + pull + 2 * (center.gradients - position.gradients) @ inward,
        ]
    )


def _reflect(
    walls: Walls, metric: Metric, position: WallValues, velocity: WallValues, wall: Array
) -> WallValues:
    """Reverse the velocity across one wall, keeping its length in the metric."""
    num_linear = len(position.linear)
    tables = walls.tables
    if walls.quadratic:
        normal = position.gradients[jnp.maximum(wall - num_linear, 0)]
        rate = normal @ velocity.point
        if num_linear:
            row = jnp.minimum(wall, num_linear - 1)
            normal = jnp.where(wall < num_linear, walls.row(row, normal), normal)
            rate = jnp.where(wall < num_linear, velocity.linear[row], rate)
        kick = walls.differentiate(walls.kick(metric, normal))
    elif tables is None or tables.kicks is None:
        rate = velocity.linear[wall]
        kick = walls.differentiate(walls.kick(metric, walls.row(wall, position.point)))
    elif tables.gram is None:
        rate, kick = velocity.linear[wall], walls.differentiate(tables.kicks[wall])
    else:
        rate = velocity.linear[wall]
        kick = WallValues(tables.kicks[wall], tables.gram[wall], velocity.gradients)
    return jax.tree.map(lambda v, k: v - 2 * jnp.minimum(rate, 0) * k, velocity, kick)
