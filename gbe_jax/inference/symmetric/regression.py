"""Gibbs sampling for a linear regression whose coefficients are confined by walls.

The coefficients are origin + transform·z, where z ~ N(0, s²I) inside the walls. The prior scales
with the noise variance s², as a conjugate one does, so every sweep of every chain shares one
factorisation. The joint density is proportional to

    InvGamma(s²; a, a) · s^−(equations + dimension) · exp(−(misfit + ‖z‖²) / 2s²).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls

NOISE_PRIOR = 3.0
"""The shape and the scale a of the prior on s². Residuals arrive whitened, so s² is about 1."""

_kernel = exact_hmc.build_kernel()


class Regression(NamedTuple):
    """The posterior in whitened coordinates.

    Attributes:
        origin, transform: the map from z to the coefficients.
        walls: the region of z.
        anchor: a z strictly inside the walls, near the mode.
        misfit: the penalised sum of squares at z = 0.
        equations: how many independent residuals there are.
    """

    origin: Float[Array, "coefficient"]
    transform: Float[Array, "coefficient dimension"]
    walls: Walls
    anchor: Float[Array, "dimension"]
    misfit: Float[Array, ""]
    equations: Float[Array, ""]

    def coefficients(self, position: Float[Array, "dimension"]) -> Float[Array, "coefficient"]:
        return self.origin + self.transform @ position

    def contains(self, position: Float[Array, "dimension"]) -> Bool[Array, ""]:
        return self.walls.clearance(self.walls.read(position)) > 0


class State(NamedTuple):
    position: Float[Array, "dimension"]
    noise_variance: Float[Array, ""]


def init(rng_key: PRNGKeyArray, regression: Regression) -> State:
    """A start twice as dispersed as the posterior, or as nearly so as the walls allow."""
    white = jax.random.normal(rng_key, (len(regression.anchor) + 1,), regression.anchor.dtype)
    lengths = jnp.append(2.0 ** (1 - jnp.arange(12, dtype=white.dtype)), 0)
    candidates = regression.anchor + lengths[:, None] * white[None, :-1]
    inside = jax.vmap(regression.contains)(candidates)
    return State(candidates[jnp.argmax(inside | (lengths == 0))], jnp.exp(white[-1] / 2))


def sweep(
    rng_key: PRNGKeyArray, state: State, regression: Regression
) -> tuple[State, exact_hmc.Info]:
    """Draw z given s² by exact HMC, s² given z, and s² again given z/s.

    The last block is a Metropolis step that only the walls can reject. Without it, s² mixes slowly
    when there are fewer equations than coefficients.
    """
    position_key, noise_key = jax.random.split(rng_key)
    zero = jnp.zeros_like(state.position)
    metric = Metric.from_covariance_factor(zero + 1).scaled(jnp.sqrt(state.noise_variance))
    (position,), info = _kernel(
        position_key, exact_hmc.State(state.position), zero, metric, regression.walls
    )
    counts = regression.equations + jnp.array([len(position), 0])
    squares = regression.misfit + jnp.array([position @ position, 0])
    gammas = jax.random.gamma(noise_key, NOISE_PRIOR + counts / 2, dtype=position.dtype)
    given_position, given_ratio = (NOISE_PRIOR + squares / 2) / gammas
    stretched = position * jnp.sqrt(given_ratio / given_position)
    state = jax.tree.map(
        partial(jnp.where, regression.contains(stretched)),
        State(stretched, given_ratio),
        State(position, given_position),
    )
    return state, info


@jax.jit
def nearest_point(
    normals: Float[Array, "wall dimension"], offsets: Float[Array, "wall"], num_steps: int = 3000
) -> Float[Array, "dimension"]:
    """The shortest z with F z + g ≥ 0, and so the mode, by projected gradients on the dual."""
    lengths = jnp.linalg.norm(normals, axis=1)
    normals, offsets = normals / lengths[:, None], offsets / lengths
    solver = optax.sgd(1 / jnp.linalg.norm(normals.T @ normals), momentum=0.99, nesterov=True)

    def step(_: int, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        forces, state = carry
        gaps = normals @ (forces @ normals) + offsets
        # A slack wall must gather no momentum, or it would be slow to push when needed.
        updates, state = solver.update(jnp.where(forces > 0, gaps, jnp.minimum(gaps, 0)), state)
        return optax.projections.projection_non_negative(forces + updates), state

    start = jnp.zeros_like(offsets)
    return jax.lax.fori_loop(0, num_steps, step, (start, solver.init(start)))[0] @ normals
