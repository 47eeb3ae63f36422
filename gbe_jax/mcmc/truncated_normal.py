"""Draws from a truncated multivariate normal in one call."""

import warnings
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from gbe_jax.errors import ConvergenceWarning, InputError
from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.interior import find_interior_points
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls
from gbe_jax.threads import single_threaded_blas

# Steps a call: one program serves any number of draws, and a hopeless run ends early.
_BLOCK = 50


@single_threaded_blas()
def sample_truncated_normal(
    key: PRNGKeyArray,
    mean: ArrayLike,
    covariance: ArrayLike | None = None,
    linear: tuple[ArrayLike, ArrayLike] | None = None,
    quadratic: Sequence[tuple[ArrayLike, ArrayLike, ArrayLike]] | None = None,
    num_draws: int = 1000,
    num_chains: int = 4,
    *,
    precision: ArrayLike | None = None,
    equality: tuple[ArrayLike, ArrayLike] | None = None,
    num_warmup: int = 100,
    start: ArrayLike | None = None,
    max_bounces: int = exact_hmc.MAX_BOUNCES,
) -> Float[np.ndarray, "chain draw dimension"]:
    """Draw from N(mean, covariance) confined to a region, by exact HMC in float64.

    Args:
        key: a JAX random key.
        mean: the mean before truncation.
        covariance: a matrix, or a vector of variances. Give this or `precision`.
        linear: (F, g) for F x + g ≥ 0.
        quadratic: an (A, b, c) for each xᵀA x + bᵀx + c ≥ 0.
        num_draws: draws to keep from each chain.
        num_chains: independent chains.
        precision: the inverse of the covariance.
        equality: (E, e) for E x + e = 0.
        num_warmup: draws to discard first.
        start: a point of the region, or one for each chain. By default one is found.
        max_bounces: a trajectory that needs more is rejected.

    Raises:
        ValueError: the region is empty or has no interior, the covariance is not positive
            definite, or a chain cannot move.
    """
    counts = (
        ("num_draws", num_draws, 1),
        ("num_chains", num_chains, 1),
        ("num_warmup", num_warmup, 0),
    )
    for name, count, least in counts:
        if not isinstance(count, int | np.integer) or count < least:
            raise InputError(f"{name} is {count!r}: expected a whole number, at least {least}")
    with jax.enable_x64(True):
        center = _numbers("the mean", mean)
        if center.ndim != 1 or not center.size:
            raise InputError(f"the mean has shape {center.shape}: expected a vector")
        factor = _covariance_factor(covariance, precision, len(center))
        walls = _read_walls(linear, quadratic, equality, len(center))

        start_key, key = jax.random.split(key)
        if start is None:
            rng = np.random.default_rng(np.asarray(jax.random.key_data(start_key)))
            dense = np.diag(factor) if factor.ndim == 1 else factor
            positions = find_interior_points(rng, center, dense, walls, num_chains)
        else:
            positions = _read_start(start, (num_chains, len(center)))

        metric = Metric.from_covariance_factor(factor)
        walls = jax.jit(Walls.tabulate)(walls, metric)
        blocks, num_capped = [], 0
        for block in range(-(-(num_warmup + num_draws) // _BLOCK)):
            result = _run_block(key, block, positions, center, metric, walls, max_bounces)
            draws, info = jax.device_get(result)
            _require_progress(info, max_bounces)
            positions = draws[:, -1]
            blocks.append(draws)
            num_capped += info.is_capped.sum()

    draws = np.concatenate(blocks, axis=1)[:, num_warmup : num_warmup + num_draws]
    _warn_of_poor_mixing(draws, num_capped / (num_chains * _BLOCK * len(blocks)))
    return draws


@partial(jax.jit, static_argnames="max_bounces")
def _run_block(
    key: PRNGKeyArray,
    block: int,
    positions: Array,
    mean: Array,
    metric: Metric,
    walls: Walls,
    max_bounces: int,
) -> tuple[Array, exact_hmc.Info]:
    kernel = exact_hmc.build_kernel(max_bounces)

    def step(state: exact_hmc.State, key: PRNGKeyArray) -> tuple[exact_hmc.State, tuple]:
        state, info = kernel(key, state, mean, metric, walls)
        return state, (state.position, info)

    def run(position: Array, keys: PRNGKeyArray) -> tuple:
        return jax.lax.scan(step, exact_hmc.init(position), keys)[1]

    keys = jax.random.split(jax.random.fold_in(key, block), (len(positions), _BLOCK))
    if jax.default_backend() == "cpu":  # where chains in step would only wait for the slowest
        return jax.lax.map(lambda chain: run(*chain), (positions, keys))
    return jax.vmap(run)(positions, keys)


def _numbers(name: str, values: ArrayLike, *, may_be_infinite: bool = False) -> np.ndarray:
    try:
        array = np.array(values, float)
    except jax.errors.TracerArrayConversionError:
        raise InputError("under jit or vmap, use exact_hmc, not sample_truncated_normal") from None
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers") from None
    if np.isnan(array).any() or (np.isinf(array).any() and not may_be_infinite):
        raise InputError(f"{name} holds a NaN or an infinity")
    return array


def _covariance_factor(
    covariance: ArrayLike | None, precision: ArrayLike | None, dimension: int
) -> np.ndarray:
    """S with Σ = S Sᵀ: a vector where Σ is diagonal."""
    metric = Metric.from_either(
        None if covariance is None else _numbers("the covariance", covariance),
        None if precision is None else _numbers("the precision", precision),
    )
    metric.check_shape(dimension)
    factor = np.asarray(metric.factor)
    if metric.is_inverse:
        factor = scipy.linalg.solve_triangular(factor, np.eye(dimension), lower=True).T
    is_diagonal = factor.ndim == 2 and np.count_nonzero(factor) == dimension
    return np.diag(factor) if is_diagonal else factor


def _read_walls(
    linear: tuple | None, quadratic: Sequence[tuple] | None, equality: tuple | None, dimension: int
) -> Walls:
    def read(name: str, parts: tuple, letters: str) -> tuple:
        if not isinstance(parts, tuple | list) or len(parts) != len(letters):
            raise InputError(f"{name} must be a tuple ({', '.join(letters)})")
        return tuple(
            _numbers(f"{letter} of {name}", part, may_be_infinite=letter == "g")
            for letter, part in zip(letters, parts, strict=True)
        )

    walls = Walls.create(
        None if linear is None else read("linear", linear, "Fg"),
        [read(f"quadratic[{i}]", wall, "Abc") for i, wall in enumerate(quadratic or ())],
        None if equality is None else read("equality", equality, "Ee"),
    )
    walls.check_shapes(dimension)
    if walls.linear is None:
        return walls
    matrix, offset = _normalize(*walls.linear)
    if walls.equality is not None:
        matrix, offset = _settle(matrix, offset, *map(np.asarray, walls.equality))
    return walls._replace(linear=jax.device_put((matrix, offset)))


def _normalize(matrix: ArrayLike, offset: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The same linear walls with rows of order one, and rows of zeros for infinite bounds."""
    matrix, offset = np.asarray(matrix), np.asarray(offset)
    # Scaling by a power of two is exact, so the walls round just as the caller's do.
    _, exponents = np.frexp(np.abs(matrix).max(axis=1))
    matrix, offset = np.ldexp(matrix, -exponents[:, None]), np.ldexp(offset, -exponents)
    is_finite = np.isfinite(offset)
    offset = np.where(is_finite, offset, np.sign(offset))
    return matrix * is_finite[:, None], offset


def _settle(
    matrix: np.ndarray, offset: np.ndarray, planes: np.ndarray, plane_offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Make constants of the walls that the equalities decide, or rounding would decide them."""
    weights = matrix @ np.linalg.pinv(planes)
    is_decided = np.abs(matrix - weights @ planes).max(axis=1) < 1e-13
    terms = weights * plane_offsets
    slack = 1e-13 * (np.abs(offset) + np.abs(terms).sum(axis=1))
    constants = offset - terms.sum(axis=1) + slack
    return matrix * ~is_decided[:, None], np.where(is_decided, constants, offset)


def _read_start(start: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    positions = _numbers("start", start)
    if positions.shape not in (shape, shape[1:]):
        raise InputError(f"start has shape {positions.shape}: expected {shape[1:]} or {shape}")
    return np.broadcast_to(positions, shape)


def _require_progress(info: exact_hmc.Info, max_bounces: int) -> None:
    is_stuck = ~info.is_accepted.any(axis=1)
    if not is_stuck.any():
        return
    if info.is_capped[is_stuck].any():
        raise InputError(
            f"{_BLOCK} trajectories in a row needed more than {max_bounces:,} bounces: the region "
            "is very thin, or very far from the mean. Raise max_bounces, or state a thin slab as "
            "equality=(E, e)"
        )
    raise InputError(
        f"{_BLOCK} trajectories in a row ended outside the region: the start lies outside it, or "
        "float64 cannot resolve it. Shift and scale the variables to be of order one"
    )


def _warn_of_poor_mixing(draws: np.ndarray, capped_share: float) -> None:
    if capped_share > 0.05:
        message = f"{capped_share:.0%} of trajectories ran out of bounces: raise max_bounces"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if len(draws) > 1 and draws.shape[1] >= 100:
        between, within = draws.mean(axis=1).var(axis=0, ddof=1), draws.var(axis=1).mean(axis=0)
        rounding = (1e-12 * np.abs(draws).max()) ** 2  # a coordinate may be fixed by an equality
        if (between > 0.5 * within + rounding).any():
            message = (
                "the chains disagree. If the region is in several pieces, a chain never leaves "
                "its own: sample each piece apart. Otherwise raise num_warmup and num_draws"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
