"""The paper's constrained spline regression, for any system A ξ ≈ 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from gbe_jax.errors import ConvergenceWarning, InputError, warn, whole_number
from gbe_jax.io.netcdf import InferenceData, to_inference_data
from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.chains import run_chains
from gbe_jax.mcmc.convergence import assess
from gbe_jax.mcmc.interior import find_interior_points
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.problem import label_draws
from gbe_jax.mcmc.walls import Walls
from gbe_jax.paper.homogeneous.evidence import HomogeneousSystem, learn
from gbe_jax.paper.homogeneous.levels import level_covariances
from gbe_jax.threads import single_threaded_blas

MOST_UNKNOWNS = 5000
_MOST_BOUNCES = 5000


@single_threaded_blas()
def fit_homogeneous(
    A: ArrayLike,
    points: ArrayLike,
    positive: bool = True,
    seed: int = 0,
    *,
    num_basis: int | None = None,
    constraints: ArrayLike | None = None,
    chains: int = 4,
    warmup: int = 100,
    draws: int = 1000,
    progress: bool = False,
) -> InferenceData:
    """Infer a field ξ, up to its scale, from equations A ξ ≈ 0.

    Each component is a B-spline expansion in the inputs plus a latent white term. The variances
    of the expansion's levels, of that term and of the equations' noise are fixed where the
    evidence is highest. ξ is then drawn by exact HMC, outside a norm shell and within the signs.

    Args:
        A: (rows, points × components), point-major; dense or SciPy sparse, with at most 5,000
            columns. A point whose columns are zero is predicted from the others. A stack
            (systems, rows, columns) is fitted under `vmap`, and adds a `system` dimension.
        points: (points,) or (points, inputs); for a stack, also (systems, points, inputs).
        positive: whether no entry of ξ may be negative. With no sign constraint at all, ξ and
            −ξ fit alike, and the draws are turned toward the one with a positive sum.
        seed: equal seeds give equal draws.
        num_basis: splines for each input, in one additive expansion as in the paper. By default
            the equations choose among resolutions, and between additive and interacting inputs.
        constraints: a matrix C for C ξ ≥ 0. Pass `positive=False` if it is all that holds.
        chains: how many chains to run.
        warmup: draws that each chain discards.
        draws: draws that each chain keeps.
        progress: whether to show a progress bar on standard error.

    Returns:
        ArviZ's InferenceData. `posterior["field"]` is (chain, draw, point, component), each draw
        of unit norm; `constant_data["noise_deviation"]` is the noise of A ξ on that scale.

    Examples:
        Each value is 1.1 times the one before it:

        >>> A = np.eye(9, 10, k=1) - 1.1 * np.eye(9, 10)
        >>> field = gbe_jax.fit_homogeneous(A, points=np.arange(10)).posterior["field"]
        >>> round(float((field[..., 1, 0] / field[..., 0, 0]).median()), 1)
        1.1
    """
    matrices = _finite("A", A, {2: "(rows, columns)", 3: "(systems, rows, columns)"})
    is_stack = matrices.ndim == 3
    matrices = np.array(matrices, ndmin=3)
    locations = _check_points(points, matrices, is_stack)
    signs = _check_signs(constraints, positive, matrices.shape[-1])
    if num_basis is not None:
        num_basis = whole_number("num_basis", num_basis, least=4)

    with jax.enable_x64(True):
        system, units = _reduce(matrices, level_covariances(locations, num_basis))
        whitening = jax.device_get(learn(system))
        if not np.isfinite(whitening.frame).all():
            raise InputError("the fit broke down: bring the rows and columns of A to like sizes")
        linear = signs @ whitening.frame
        starts = np.stack(list(map(_start, linear, whitening.shell)))
        positions, stats = run_chains(
            jax.random.key(whole_number("seed", seed, least=0)),
            _init,
            _sweep,
            (starts, linear, whitening.shell),
            num_chains=chains,
            num_warmup=warmup,
            num_draws=draws,
            progress=progress,
        )

    if not len(signs):
        positions = positions * np.sign(positions[..., -1:] * whitening.frame[..., -1:].sum(axis=1))
    fields = np.einsum("cdsw,suw->cdsu", positions, whitening.frame, optimize=True)
    norms = np.linalg.norm(fields, axis=-1, keepdims=True)
    fields = (fields / norms).reshape(*fields.shape[:3], locations.shape[1], -1)
    noise = units * np.sqrt(whitening.noise_variance) / norms.mean(axis=(0, 1, 3))
    groups = {
        "posterior": label_draws({"field": fields}, {"field": ("system", "point", "component")}),
        "sample_stats": label_draws(stats, dict.fromkeys(stats, ("system",))),
        "constant_data": xr.Dataset({"noise_deviation": ("system", noise)}),
    }
    _warn_unless_converged(fields, groups["sample_stats"], warmup)
    if not is_stack:
        groups = {name: group.squeeze("system", drop=True) for name, group in groups.items()}
    return to_inference_data(xr.DataTree.from_dict(groups))


def _reduce(matrices: np.ndarray, levels: np.ndarray) -> tuple[HomogeneousSystem, np.ndarray]:
    """The systems in units of their largest entries, with no more rows than columns."""
    units = np.abs(matrices).max(axis=(1, 2))
    reduced = np.asarray(np.linalg.qr(matrices / units[:, None, None], mode="r"))
    seen = matrices.any(axis=1).sum(axis=1)
    singular = np.linalg.svd(reduced, compute_uv=False)
    ranks = np.sum(singular > 1e-13 * singular[:, :1], axis=1)
    # Rows that repeat others exactly would pass for equations that hold without noise.
    counts = np.where(ranks < seen - 1, ranks, matrices.any(axis=2).sum(axis=1))
    # A dense A that is square or tall seldom has a singular value far below its noise.
    is_dense = matrices.all()
    most_noise = np.where(is_dense & (counts >= seen), (300 * singular[:, -1]) ** 2, np.inf)
    levels = np.broadcast_to(levels, (len(matrices), *levels.shape[1:]))
    pattern = None if is_dense else (matrices != 0).astype(float)
    return HomogeneousSystem(reduced, counts.astype(float), levels, most_noise, pattern), units


def _start(linear: np.ndarray, shell: np.ndarray) -> np.ndarray:
    """A point strictly within the signs, near the shell's closest approach."""
    nearest = np.eye(len(shell))[-1] / np.sqrt(shell[-1])
    if not len(linear):
        return nearest
    nearest *= 1 if (linear @ nearest).sum() >= 0 else -1
    try:
        walls, rng = Walls.create((linear, 0.0)), np.random.default_rng(0)
        (start,) = find_interior_points(rng, nearest, np.eye(len(shell)), walls, 1)
    except InputError as error:
        raise InputError(
            "no field lies strictly within the sign constraints: remove those that contradict "
            "each other, or pass positive=False if some entries may be negative"
        ) from error
    if np.sum((start - nearest) ** 2) > 25 + min(len(linear), nearest @ nearest / 4):
        warn(
            "the equations favour a field that breaks the sign constraints, so the result is a "
            "poor compromise. If the field can be negative, pass positive=False."
        )
    return start


@jax.vmap
def _disperse(key: PRNGKeyArray, start: Array, linear: Array, shell: Array) -> Array:
    step = 2 * jax.random.normal(key, start.shape)
    position = start + step / jnp.max(-1.1 * (linear @ step) / (linear @ start), initial=1)
    return position / jnp.sqrt(shell @ position**2) * (1 + shell[-1])


@jax.vmap
def _travel(key: PRNGKeyArray, position: Array, linear: Array, shell: Array) -> Any:
    walls = Walls.create((linear, 0.0) if len(linear) else None, quadratic=[(shell, 0.0, -1.0)])
    kernel, metric = exact_hmc.build_kernel(_MOST_BOUNCES), Metric(jnp.ones_like(shell))
    return kernel(key, exact_hmc.init(position), jnp.zeros_like(shell), metric, walls)


def _init(key: PRNGKeyArray, data: tuple[Array, Array, Array]) -> Array:
    return _disperse(jax.random.split(key, len(data[0])), *data)


def _sweep(key: PRNGKeyArray, positions: Array, data: tuple[Array, Array, Array]) -> Any:
    (positions,), info = _travel(jax.random.split(key, len(positions)), positions, *data[1:])
    return positions, (positions, exact_hmc.sample_stats(info))


def _warn_unless_converged(fields: np.ndarray, stats: xr.Dataset, warmup: int) -> None:
    convergence = assess({"field": fields}, stats, warmup)
    if convergence.advice and fields[0, 0, 0].size > 1:
        state = "may have missed a corner" if convergence.converged else "have not converged"
        rejections = f"{convergence.rejected_share:.0%} of the trajectories were rejected"
        warn(
            f"the chains {state}: {'; '.join([*convergence.symptoms, rejections])}. Raise draws=, "
            "or check the sign constraints if many were rejected.",
            ConvergenceWarning,
        )


def _check_points(points: ArrayLike, matrices: np.ndarray, is_stack: bool) -> np.ndarray:
    """The points as (1 or systems, points, inputs)."""
    shapes = {1: "(points,)", 2: "(points, inputs)"}
    array = _finite(
        "points", points, shapes | ({3: "(systems, points, inputs)"} if is_stack else {})
    )
    array = np.array(array[:, None] if array.ndim == 1 else array, ndmin=3)
    columns, count = matrices.shape[-1], array.shape[1]
    if len(array) not in (1, len(matrices)):
        raise InputError(f"A holds {len(matrices)} systems, but points holds {len(array)}")
    if columns % count:
        raise InputError(
            f"A has {columns} columns, which is no multiple of the {count} points: it needs a "
            "column for each component of each point"
        )
    if columns > MOST_UNKNOWNS:
        raise InputError(
            f"A has {columns:,} columns, more than the limit of {MOST_UNKNOWNS:,}: "
            "merge neighbouring points by summing their columns"
        )
    if not matrices.any(axis=(1, 2)).all():
        raise InputError("A is all zeros, so it says nothing about the field")
    return array


def _check_signs(constraints: ArrayLike | None, positive: bool, columns: int) -> np.ndarray:
    """The rows of C ξ ≥ 0 that constrain anything."""
    if not isinstance(positive, bool | np.bool_):
        raise InputError("positive must be True or False: pass a matrix of signs as constraints=")
    signs = np.eye(columns)[: columns if positive else 0]
    if constraints is None:
        return signs
    matrix = _finite("constraints", constraints, {2: "(constraints, columns of A)"})
    if matrix.shape[1] != columns:
        raise InputError(f"constraints has {matrix.shape[1]} columns, but A has {columns}")
    lengths = np.linalg.norm(matrix, axis=1)
    return np.vstack([signs, matrix[lengths > 0] / lengths[lengths > 0, None]])


def _finite(name: str, values: Any, shapes: dict[int, str]) -> np.ndarray:
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.ndim not in shapes or not array.size:
        raise InputError(f"{name} has shape {array.shape}: expected {' or '.join(shapes.values())}")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{name}{index} is a NaN or an infinity: correct or remove it")
    return array
