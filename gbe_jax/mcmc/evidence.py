"""Learn the variances of a homogeneous regression from its evidence.

    0 | ξ ~ N(Aξ, σ²I)        ξ ~ N(0, K) outside a shell        K = Σₗ Kₗ ⊗ diag(θₗ)

With S the covariance of ξ | 0 before the shell and H the shell's matrix, the posterior's second
moment is close to (S⁻¹ − μH)⁻¹, for the μ that puts it on the shell: the saddle-point
approximation. The evidence is then stationary when each variance explains as much as it has
degrees of freedom, which gives MacKay's (1992) multiplicative update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

# The weight of a Dirichlet prior on the variances' shares. Without it, a variance that the
# equations cannot see falls to zero, and the intervals then take its absence for certain.
# The noise and the white level weigh more, since the intervals' widths rest on them.
_LEVEL_WEIGHT = 0.5
_WHITE_WEIGHT = 2.0
_LEAST_SHARE = 1e-9
_MOST_STEPS = 60


class Regression(NamedTuple):
    """A homogeneous system with the levels of its prior.

    Attributes:
        matrix: any matrix with the Gram matrix of A.
        num_equations: the rows of A that count as observations.
        levels: each Kₗ; the last is white.
        most_noise: a bound on σ² / ‖ξ‖², which may be infinite.
        is_seen: the diagonal of H: 1 for the unknowns that enter an equation.
    """

    matrix: Float[Array, "row point*component"]
    num_equations: Float[Array, ""]
    levels: Float[Array, "level point point"]
    most_noise: Float[Array, ""]
    is_seen: Float[Array, "point*component"]


class Gaussian(NamedTuple):
    """The posterior before its walls: ξ = frame·z, with z ~ N(0, I), and the shell z·(shell z) ≥ 1.

    The last coordinate is the one along which the shell is nearest.
    """

    frame: Float[Array, "point*component white"]
    shell: Float[Array, "white"]
    noise_variance: Float[Array, ""]


@jax.jit
@jax.vmap
def learn(regression: Regression) -> Gaussian:
    """The posterior at the best σ² and θ, for each of a stack of regressions."""
    matrix, num_equations, levels, most_noise, is_seen = regression
    count = levels.shape[-1]
    size = len(is_seen) // count
    loadings = jnp.append(_traces(levels, matrix.T @ matrix), num_equations)
    loadings = jnp.maximum(loadings, _LEAST_SHARE * loadings.max())
    weights = jnp.full(len(loadings), _LEVEL_WEIGHT).at[-size - 1 :].set(_WHITE_WEIGHT)

    def condition(variances: Array) -> tuple[Array, Array, Array]:
        """S, and Z and Z K, where ZᵀZ = Aᵀ (A K Aᵀ + σ²I)⁻¹ A."""
        by_component = jnp.tensordot(variances[:-1].reshape(-1, size), levels, (0, 0))
        prior = jnp.einsum("cpq,cd->pcqd", by_component, jnp.eye(size)).reshape(len(is_seen), -1)
        marginal = matrix @ prior @ matrix.T + variances[-1] * jnp.eye(len(matrix))
        whitened = solve_triangular(jnp.linalg.cholesky(marginal), matrix, lower=True)
        gain = whitened @ prior
        return prior - gain.T @ gain, whitened, gain

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shares, _, number = carry
        variances = shares / loadings
        covariance, whitened, gain = condition(variances)
        spectrum, axes = jnp.linalg.eigh(covariance * jnp.outer(is_seen, is_seen))
        tilt = _tilt(spectrum, num_equations)
        pulls = (axes - whitened.T @ (gain @ axes)) * jnp.sqrt(tilt / (1 - tilt * spectrum))[None]

        def by_variance(moment: Array) -> Array:
            parts = variances[:-1] * _traces(levels, moment)  # the noise takes what is left
            return jnp.append(parts, jnp.maximum(num_equations - parts.sum(), 0))

        explained = by_variance(pulls @ pulls.T) + weights
        allowed = by_variance(whitened.T @ whitened) + weights.sum() * shares
        updated = shares * jnp.clip(explained / allowed, 1e-2, 1e2)
        squared_norm = count * jnp.sum(updated[:-1] / loadings[:-1])
        updated = updated.at[-1].min(most_noise * squared_norm * loadings[-1])
        updated = jnp.maximum(updated / updated.sum(), _LEAST_SHARE)
        return updated, (explained - allowed) @ jnp.log(updated / shares), number + 1

    start = jnp.full(len(loadings), 1 / len(loadings)), jnp.asarray(jnp.inf), jnp.asarray(0)
    shares = jax.lax.while_loop(lambda c: (c[1] > 0.05) & (c[2] < _MOST_STEPS), step, start)[0]

    variances = shares / loadings
    spectrum, axes = jnp.linalg.eigh(condition(variances)[0])
    root = axes * jnp.sqrt(jnp.maximum(spectrum, 0))[None]
    spectrum, axes = jnp.linalg.eigh(root.T @ (is_seen[:, None] * root))
    scale = _tilt(spectrum, num_equations) / num_equations  # of all variances, for a unit shell
    return Gaussian(jnp.sqrt(scale) * root @ axes, scale * spectrum, scale * variances[-1])


def _traces(levels: Array, moment: Array) -> Float[Array, "level*component"]:
    """The trace of `moment` times Kₗ, for each level and component."""
    count = levels.shape[-1]
    blocks = jnp.einsum("pcqc->pqc", moment.reshape(count, -1, count, len(moment) // count))
    return jnp.tensordot(levels, blocks, 2).ravel()


def _tilt(spectrum: Array, num_equations: Array) -> Array:
    """The μ with Σ μs / (1 − μs) = `num_equations`, where the variances' common scale is best."""

    def newton(_: int, tilt: Array) -> Array:  # convex, so it descends from above the root
        rates = spectrum / (1 - tilt * spectrum)
        return tilt - (tilt * rates.sum() - num_equations) / (rates.sum() + tilt * rates @ rates)

    return jax.lax.fori_loop(0, 40, newton, num_equations / (num_equations + 1) / spectrum[-1])
