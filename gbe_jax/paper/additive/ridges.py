"""Metropolis moves along the ridges of p(σ², Σ | β, y).

The equations tell the total variance well, and hardly how it is shared between the noise and the
axes of Σ = Q diag(λ) Qᵀ. The ridges that result are straight in (σ², λ), and so are bent in the
logarithms where a random walk goes. One move here passes variance between two of (σ², λ) at a
constant total. The other turns Q.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from gbe_jax.paper.additive.latent import Priors, Residuals, System, Variances, log_likelihoods

# Each step's size is log-uniform between these, since the ridges' lengths depend on the data.
_TRANSFER_LOGITS = 0.2, 4.0
_TURN_RADIANS = 0.03, 1.5


def follow_ridges(
    key: PRNGKeyArray,
    variances: Variances,
    system: System,
    priors: Priors,
    residuals: Residuals,
    count: int,
) -> Variances:
    """`count` moves, each a transfer or a turn, that leave σ², Σ | β, y invariant."""
    size = len(variances.latent)
    # The mean variance of an equation is σ² + ⟨loading, Σ⟩.
    loading = system.loadings.reshape(size, size, 3, -1)[:, :, ::2].mean(axis=(2, 3))

    def assemble(parts: Array, axes: Array) -> Variances:
        return Variances(parts[0], (axes * parts[None, 1:]) @ axes.T)

    def log_density(parts: Array, axes: Array) -> Array:
        """Of log σ², log λ and Q."""
        noise, spectrum = parts[0], parts[1:]
        first, second = np.triu_indices(size, 1)
        degrees = priors.covariance_degrees_of_freedom + size - 1
        return (
            log_likelihoods(system, residuals, assemble(parts, axes)).sum()
            - (priors.noise_shape * jnp.log(noise) + priors.noise_scale / noise)
            - jnp.sum(degrees * jnp.log(spectrum) + priors.covariance_scale / spectrum) / 2
            + jnp.log(jnp.abs(spectrum[first] - spectrum[second])).sum()
        )

    def attempt(current: tuple[Array, ...], move: tuple[Array, ...]) -> tuple[tuple, None]:
        (parts, axes, _), (pair, logit, turn, level) = current, move
        totals = (parts * jnp.append(1, jnp.sum(axes * (loading @ axes), axis=0)))[pair]
        factors = jnp.stack([jnp.exp(logit), jnp.ones_like(logit)])
        parts = parts.at[pair].multiply(factors * totals.sum() / (factors @ totals))
        axes = axes @ turn
        proposed = parts, axes, log_density(parts, axes)
        accept = current[2] - proposed[2] < level
        return jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, current), None

    spectrum, axes = jnp.linalg.eigh(variances.latent)
    parts = jnp.append(variances.noise, spectrum)
    start: tuple[Array, ...] = parts, axes, log_density(parts, axes)
    (parts, axes, _), _ = jax.lax.scan(attempt, start, _draw_moves(key, size, count))
    return assemble(parts, axes)


def _draw_moves(key: PRNGKeyArray, size: int, count: int) -> tuple[Array, ...]:
    """For each move: a pair of (σ², λ), a step in the logit of its shares, a turn, and a level."""
    kind, pick, spread, sign, level = jax.random.uniform(key, (5, count))
    pairs = jnp.asarray(np.transpose(np.triu_indices(size + 1, 1)))
    pair = pairs[(pick * len(pairs)).astype(int)]
    # A turn is in the plane of the pair's axes, so a pair with the noise always transfers.
    is_turn = (kind < 0.5) & (pair[:, 0] > 0)

    def step(least: float, most: float) -> Float[Array, "count"]:
        return jnp.sign(sign - 0.5) * least * (most / least) ** spread

    angle = jnp.where(is_turn, step(*_TURN_RADIANS), 0)[:, None, None]
    one, other = jnp.eye(size)[pair.T - 1]
    cross = one[:, :, None] * other[:, None] - other[:, :, None] * one[:, None]
    turns = jnp.eye(size)[None] + jnp.sin(angle) * cross + (1 - jnp.cos(angle)) * cross @ cross
    return pair, jnp.where(is_turn, 0, step(*_TRANSFER_LOGITS)), turns, -jnp.log1p(-level)
