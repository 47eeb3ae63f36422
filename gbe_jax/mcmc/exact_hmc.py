"""Exact Hamiltonian Monte Carlo for truncated Gaussians (Pakman and Paninski, 2014).

A Gibbs sweep reports a step to ArviZ with `sample_stats(info)`, to which it adds `lp` and

    energy = kinetic_energy(key, position, metric, walls) − lp at the sweep's start,

with the key, position, metric and walls that it gave to the kernel.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from gbe_jax._precision import full_precision
from gbe_jax.errors import InputError
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.trajectory import travel
from gbe_jax.mcmc.walls import LinearMap, Walls

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

MAX_BOUNCES = 100_000


class State(NamedTuple):
    """The state of a chain. It caches nothing, so that the target may change between steps."""

    position: Float[Array, "dimension"]


class Info(NamedTuple):
    """What happened in one step.

    Attributes:
        num_bounces: reflections along the trajectory.
        is_accepted: whether the chain moved. A rejection that neither flag below explains is a
            trajectory that ended outside the region: by rounding, or because it began there.
        is_capped: the trajectory needed more than `max_bounces`.
        is_divergent: the position, mean, metric or walls held a NaN or an infinity; or, in
            float32, rounding lost track of a wall. If that recurs, use `jax.enable_x64(True)`.
    """

    num_bounces: Int[Array, ""]
    is_accepted: Bool[Array, ""]
    is_capped: Bool[Array, ""]
    is_divergent: Bool[Array, ""]


Kernel = Callable[[PRNGKeyArray, State, ArrayLike, Metric, Walls], tuple[State, Info]]


def init(position: ArrayLike, rng_key: PRNGKeyArray | None = None) -> State:
    """The state at `position`, which should lie in the region or on its walls."""
    del rng_key
    position = _as_vector("position", position)
    return State(position.astype(jnp.result_type(position, float)))


def build_kernel(
    max_bounces: int = MAX_BOUNCES, integration_time: float = math.pi / 2, jitter: float = 0.25
) -> Kernel:
    """Build a kernel that leaves N(mean, metric), confined by the walls, invariant.

    Args:
        max_bounces: a trajectory that needs more is rejected. Its reverse needs as many, so the
            rejection leaves no bias.
        integration_time: at π/2, a draw that meets no wall is uncorrelated with the last.
        jitter: each step's time is uniform within this share of `integration_time`. With none, a
            chain that starts far up a slope can bounce back to the same height at every step.

    Returns:
        kernel(rng_key, state, mean, metric, walls) → (state, info), in the position's dtype.
    """
    if not (0 <= jitter < 1 and 0 < integration_time * (1 + jitter) < math.pi):
        raise InputError(
            f"integration_time is {integration_time} and jitter {jitter}: "
            "every step's time must lie between 0 and π"
        )
    if max_bounces < 0:
        raise InputError(f"max_bounces is {max_bounces}: it cannot be negative")

    @full_precision()
    def kernel(
        rng_key: PRNGKeyArray, state: State, mean: ArrayLike, metric: Metric, walls: Walls
    ) -> tuple[State, Info]:
        position = _as_vector("position", state.position)
        mean, metric, walls = _match(position, _as_vector("mean", mean), metric, walls)
        if walls.tables is None:
            walls = walls.tabulate(metric, bounces=False)

        momentum, uniform = _draw_momentum(rng_key, metric, walls)
        time = integration_time * (1 + jitter * uniform)
        velocity = metric.color(momentum) * jnp.asarray(metric.scale)
        start, mean = walls.condition(position), walls.condition(mean)
        landing = travel(start, velocity, mean, metric, walls, jnp.tan(time / 2), max_bounces)

        is_divergent = ~jnp.isfinite(landing.position).all() | jnp.isnan(landing.clearance)
        is_accepted = (landing.clearance >= 0) & ~landing.is_capped & ~is_divergent
        info = Info(landing.num_bounces, is_accepted, landing.is_capped, is_divergent)
        return State(jnp.where(is_accepted, landing.position, position)), info

    return kernel


def kinetic_energy(
    rng_key: PRNGKeyArray, position: Array, metric: Metric, walls: Walls
) -> Float[Array, ""]:
    """½ vᵀΣ⁻¹v at the start of the trajectory that the kernel follows from the same arguments."""
    _, metric, walls = _match(position, position, metric, walls)
    if walls.tables is None:
        walls = walls.tabulate(metric, bounces=False)
    return jnp.sum(_draw_momentum(rng_key, metric, walls)[0] ** 2) / 2


def sample_stats(info: Info) -> dict[str, Array]:
    """A step under ArviZ's names. If neither flag explains a rejection, it ended outside."""
    return {
        "bounces": info.num_bounces,
        "rejected": ~info.is_accepted,
        "capped": info.is_capped,
        "diverging": info.is_divergent,
    }


def as_top_level_api(
    mean: ArrayLike,
    covariance: ArrayLike | Metric | None = None,
    *,
    precision: ArrayLike | None = None,
    linear: tuple[LinearMap, ArrayLike] | None = None,
    quadratic: Sequence[tuple[LinearMap, ArrayLike, ArrayLike]] = (),
    equality: tuple[ArrayLike, ArrayLike] | None = None,
    max_bounces: int = MAX_BOUNCES,
    integration_time: float = math.pi / 2,
    jitter: float = 0.25,
) -> "SamplingAlgorithm":
    """Exact HMC for one fixed truncated Gaussian, as a BlackJAX `SamplingAlgorithm`.

    Args:
        mean: the mean before truncation.
        covariance: a matrix, a diagonal or a `Metric`. Give this or `precision`.
        precision: the inverse of the covariance, as a matrix or a diagonal.
        linear: (F, g) for F x + g ≥ 0; F is a matrix or a linear function.
        quadratic: an (A, b, c) for each xᵀA x + bᵀx + c ≥ 0.
        equality: (E, e) for E x + e = 0.
        max_bounces: a trajectory that needs more is rejected.
        integration_time: the mean duration of a trajectory.
        jitter: each duration is uniform within this share of the mean.

    Examples:
        >>> hmc = gbe_jax.exact_hmc(np.zeros(2), np.eye(2), linear=(np.eye(2), -3))  # x, y ≥ 3
        >>> state, info = jax.jit(hmc.step)(jax.random.key(0), hmc.init(np.full(2, 4.0)))
        >>> bool(info.is_accepted), bool(state.position.min() >= 3)
        (True, True)
    """
    from blackjax.base import SamplingAlgorithm  # slow to import, and a bare kernel can do without

    kernel = build_kernel(max_bounces, integration_time, jitter)
    metric = Metric.from_either(covariance, precision)
    center = init(_as_vector("mean", mean)).position
    _, metric, walls = _match(center, center, metric, Walls.create(linear, quadratic, equality))
    walls = jax.jit(Walls.tabulate)(walls, metric)

    def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        return kernel(rng_key, state, center, metric, walls)

    return SamplingAlgorithm(init, step)


def _draw_momentum(rng_key: PRNGKeyArray, metric: Metric, walls: Walls) -> tuple[Array, Array]:
    """A whitened velocity that keeps the equalities, and a number uniform on (−1, 1)."""
    (key, time_key), dtype = jax.random.split(rng_key), metric.factor.dtype
    white = jax.random.normal(key, metric.factor.shape[-1:], dtype)
    return walls.allow(white), jax.random.uniform(time_key, (), dtype, -1, 1)


def _as_vector(name: str, values: Any) -> Array:
    try:
        return jnp.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the {name} must be one array of numbers, but is a {type(values).__name__}. The walls "
            "act on a flat vector: jax.flatten_util.ravel_pytree makes one of a dict"
        ) from error


def _match(
    position: Array, mean: Array, metric: Metric, walls: Walls
) -> tuple[Array, Metric, Walls]:
    """Check the target's shapes against the position, and give it the position's dtype."""
    if position.ndim != 1 or mean.shape != position.shape:
        raise InputError(
            f"the position has shape {position.shape} and the mean {mean.shape}: expected two "
            "vectors of one length (use jax.vmap for several chains)"
        )
    metric.check_shape(len(position))
    walls.check_shapes(len(position))

    def cast(part: Any) -> Any:
        # A linear function keeps the precision that its author gave it.
        return part if callable(part) else jnp.asarray(part, position.dtype)

    metric, walls = jax.tree.map(cast, (metric, walls), is_leaf=callable)
    return mean.astype(position.dtype), metric, walls


class _ExactHMC:
    """Exact HMC for truncated Gaussians. Call it for a `SamplingAlgorithm`, like `blackjax.hmc`."""

    __call__ = staticmethod(as_top_level_api)
    init = staticmethod(init)
    build_kernel = staticmethod(build_kernel)
    State = State
    Info = Info
    Metric = Metric
    Walls = Walls


exact_hmc = _ExactHMC()
