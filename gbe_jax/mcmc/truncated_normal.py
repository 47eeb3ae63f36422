"""Draws from a truncated multivariate normal in one call."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from gbe_jax.errors import ConvergenceWarning, InputError, warn, whole_number
from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.chains import Sweep, run_chains
from gbe_jax.mcmc.convergence import LEAST_ESS, MOST_REJECTED, RHAT_APART, assess
from gbe_jax.mcmc.interior import find_interior_points
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls
from gbe_jax.threads import single_threaded_blas

_MOST_REJECTIONS = 50  # in a row; every run makes at least this many steps
_FEWEST_JUDGED = 100  # draws of a chain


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

    Examples:
        >>> positive = np.eye(2), 0
        >>> draws = gbe_jax.sample_truncated_normal(jax.random.key(0), [0, 0], np.eye(2), positive)
        >>> draws.shape, float(draws.mean().round(1))  # √(2/π)
        ((4, 1000, 2), 0.8)
    """
    num_draws = whole_number("num_draws", num_draws, least=1)
    num_chains = whole_number("num_chains", num_chains, least=1)
    num_warmup = whole_number("num_warmup", num_warmup, least=0)
    with jax.enable_x64(True):
        center = _numbers("the mean", mean)
        if center.ndim != 1 or not center.size:
            raise InputError(f"the mean has shape {center.shape}: expected a vector")
        factor = _covariance_factor(covariance, precision, len(center))
        walls = _read_walls(linear, quadratic, equality, len(center))

        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        chains_key = jax.random.key(rng.integers(2**63))
        if start is None:
            dense = np.diag(factor) if factor.ndim == 1 else factor
            positions = find_interior_points(rng, center, dense, walls, num_chains)
        else:
            positions = _read_start(start, (num_chains, len(center)))

        metric = Metric.from_covariance_factor(factor)
        (device,) = metric.factor.devices()
        draws, stats = run_chains(
            chains_key,
            _Chain(positions, np.zeros(num_chains, np.int32), np.zeros(num_chains, bool)),
            _build_sweep(max_bounces),
            (center, metric, jax.jit(Walls.tabulate)(walls, metric)),
            num_chains=num_chains,
            num_warmup=num_warmup,
            num_draws=max(num_draws, _MOST_REJECTIONS - num_warmup),
            devices=[device],
            vectorize=device.platform != "cpu",
            watch=partial(_require_progress, max_bounces=max_bounces),
        )
    _warn_unless_converged(draws, stats, num_warmup)
    return draws[:, :num_draws]


class _Chain(NamedTuple):
    """A position, the rejections since the chain last moved, and whether any was for the cap."""

    position: ArrayLike
    rejections: ArrayLike
    was_capped: ArrayLike


@cache  # one function for each cap, so that its compiled program is found again
def _build_sweep(max_bounces: int) -> Sweep:
    kernel = exact_hmc.build_kernel(max_bounces)

    def sweep(key: PRNGKeyArray, chain: Any, target: tuple[Array, Metric, Walls]) -> tuple:
        (position,), info = kernel(key, exact_hmc.init(chain.position), *target)
        # A chain once stuck stays marked, so the outcome does not depend on when it is looked at.
        is_held = ~info.is_accepted | (chain.rejections >= _MOST_REJECTIONS)
        was_capped = is_held & (chain.was_capped | info.is_capped)
        chain = _Chain(position, jnp.where(is_held, chain.rejections + 1, 0), was_capped)
        return chain, (position, exact_hmc.sample_stats(info))

    return sweep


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


def _require_progress(chains: _Chain, max_bounces: int) -> None:
    is_stuck = np.greater_equal(chains.rejections, _MOST_REJECTIONS)
    if (is_stuck & chains.was_capped).any():
        raise InputError(
            f"{_MOST_REJECTIONS} trajectories in a row needed more than {max_bounces:,} bounces: "
            "the region is very thin, or very far from the mean. Raise max_bounces, or state a "
            "thin slab as equality=(E, e)"
        )
    if is_stuck.any():
        raise InputError(
            f"{_MOST_REJECTIONS} trajectories in a row ended outside the region: the start lies "
            "outside it, or float64 cannot resolve it. Shift and scale the variables to be of "
            "order one"
        )


def _warn_unless_converged(draws: np.ndarray, stats: dict[str, np.ndarray], warmup: int) -> None:
    if (capped := stats["capped"].mean()) > MOST_REJECTED:
        message = f"{capped:.0%} of trajectories ran out of bounces: raise max_bounces"
        warn(message, ConvergenceWarning)
    num_chains, num_draws, _ = draws.shape
    if num_draws < _FEWEST_JUDGED:
        return
    convergence = assess({"x": draws}, {}, warmup)
    symptoms = " and ".join(convergence.symptoms)
    if convergence.max_rhat > RHAT_APART:
        message = (
            f"the chains disagree: {symptoms}. If the region is in several pieces, a chain never "
            "leaves its own: sample each piece apart. Otherwise raise num_warmup and num_draws"
        )
        warn(message, ConvergenceWarning)
    # Few draws may be all that the caller wants, and equalities may leave nothing to move.
    elif symptoms and num_chains * num_draws >= 10 * LEAST_ESS and convergence.worst:
        message = f"the chains move slowly: {symptoms}. Raise num_draws"
        warn(message, ConvergenceWarning)
