"""The posterior mode of the hierarchical model, and whitened coordinates about it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from gbe_jax.paper.additive.latent import (
    Coefficients,
    Priors,
    System,
    Variances,
    Vectors,
    log_likelihoods,
    variances_log_density,
)

_ROUNDS = 3
_MOST_STEPS = 300
_MARGIN = 0.02  # the mode keeps about this share of the mean energy between itself and each wall


class Mode(NamedTuple):
    """A point of highest density, with ξ integrated out. It is strictly inside the polytope."""

    coefficients: Coefficients
    variances: Variances


def find_mode(system: System, priors: Priors, gauge: str, inside: Coefficients) -> Mode:
    """Maximise over the variances and over β in turn, from a β that is `inside` the polytope."""
    inside = inside / gauge_size(system, system.field(inside), gauge)
    coefficients, size = inside, inside.shape[1]
    variances = Variances(jnp.asarray(0.1, inside.dtype), 0.01 * jnp.eye(size))
    variances = _best_variances(system, priors, coefficients, variances)
    frame = whitening(system, priors, variances)
    for _ in range(_ROUNDS):
        coefficients = _best_coefficients(system, priors, gauge, coefficients, variances, frame)
        variances = _best_variances(system, priors, coefficients, variances)
    return Mode(_retreat(system, gauge, coefficients, inside), variances)


def held_out_residuals(
    system: System, priors: Priors, gauge: str, mode: Mode, folds: Int[np.ndarray, "group"]
) -> Float[np.ndarray, "group 2"]:
    """Each group's residuals at a mean energy of 1, with β fitted to the other folds.

    The variances stay at the mode. Blocks of zeros leave a fold out, so nothing is compiled anew.
    """
    frame, residuals = whitening(system, priors, mode.variances), np.empty((len(folds), 2))
    for fold in np.unique(folds):
        blocks = np.where((folds == fold)[:, None, None, None], 0.0, system.blocks)
        training = system._replace(blocks=jnp.asarray(blocks))
        field = system.field(_best_coefficients(training, priors, gauge, *mode, frame))
        scaled = system.residuals(field / system.energies(field).mean())
        residuals[folds == fold] = np.asarray(scaled)[folds == fold]
    return residuals


def gauge_size(system: System, field: Vectors, gauge: str) -> Float[Array, ""]:
    """What the gauge holds at 1: the root mean square of Bβ, or the mean energy."""
    return jnp.sqrt(jnp.mean(field**2)) if gauge == "shell" else system.energies(field).mean()


@jax.jit
def whitening(
    system: System, priors: Priors, variances: Variances
) -> Float[Array, "coefficient coefficient"]:
    """W such that β = Ww has, before the walls, unit covariance in w and a diagonal ‖Bβ‖²."""
    groups, _, points, size = system.blocks.shape
    blocks = system.covariances(variances).inverse().root().times(system.blocks)
    basis = system.basis.reshape(groups, points, -1)
    design = sum(basis[:, None, k, :, None] * blocks[:, :, k, None] for k in range(points))
    design = jnp.reshape(design, (2 * groups, -1))
    identity = jnp.eye(design.shape[1])
    precision = design.T @ design + identity / priors.coefficient_deviation**2
    root = solve_triangular(jnp.linalg.cholesky(precision), identity, lower=True).T
    norm = jnp.kron(system.basis.T @ system.basis, jnp.eye(size))
    return root @ jnp.linalg.eigh(root.T @ norm @ root)[1]


@jax.jit
def _best_variances(
    system: System, priors: Priors, coefficients: Coefficients, start: Variances
) -> Variances:
    residuals = system.residuals(system.field(coefficients))
    free = _minimize(
        lambda free: -variances_log_density(free, system, priors, residuals), start.unconstrain()
    )
    return Variances.constrain(free)


@partial(jax.jit, static_argnames="gauge")
def _best_coefficients(
    system: System,
    priors: Priors,
    gauge: str,
    start: Coefficients,
    variances: Variances,
    frame: Array,
) -> Coefficients:
    """The density falls with the scale of β, so the mode lies where the gauge's size is 1."""

    def place(step: Array) -> tuple[Coefficients, Vectors]:
        coefficients = start + (frame @ step).reshape(start.shape)
        field = system.field(coefficients)
        size = gauge_size(system, field, gauge)
        return coefficients / size, field / size

    def loss(step: Array) -> Array:
        coefficients, field = place(step)
        shortfalls = jnp.maximum(1 - system.energies(field) / _MARGIN, 0)
        return (
            -log_likelihoods(system, system.residuals(field), variances).sum()
            + jnp.sum(coefficients**2) / (2 * priors.coefficient_deviation**2)
            + jnp.sum(shortfalls**2)
        )

    return place(_minimize(loss, jnp.zeros(start.size)))[0]


@partial(jax.jit, static_argnames="gauge")
def _retreat(
    system: System, gauge: str, coefficients: Coefficients, inside: Coefficients
) -> Coefficients:
    """Move toward `inside` until no wall is touched, should the penalty have given way."""
    energies, safe = (system.energies(system.field(point)) for point in (coefficients, inside))
    shortfalls = 1e-3 * safe - energies
    share = jnp.max(jnp.where(shortfalls > 0, shortfalls / (safe - energies), 0))
    coefficients += share * (inside - coefficients)
    return coefficients / gauge_size(system, system.field(coefficients), gauge)


def _minimize(loss: Callable[[Array], Array], start: Array) -> Array:
    """L-BFGS, until a step gains a negligible amount of log density."""
    solver = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        point, state, _ = carry
        value, grad = value_and_grad(point, state=state)
        updates, state = solver.update(grad, state, point, value=value, grad=grad, value_fn=loss)
        return point + updates, state, value - optax.tree.get(state, "value")

    def is_gaining(carry: tuple[Array, Any, Array]) -> Array:
        return (carry[2] > 1e-5) & (optax.tree.get(carry[1], "count") < _MOST_STEPS)

    first = start, solver.init(start), jnp.asarray(jnp.inf, start.dtype)
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes integer types
        return jax.lax.while_loop(is_gaining, step, first)[0]
