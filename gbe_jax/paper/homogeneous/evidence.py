"""Learn the variances of a homogeneous regression from its evidence.

    0 | ξ ~ N(Aξ, σ²I)        ξ ~ N(0, K) outside a shell        K = Σₗ Kₗ ⊗ diag(θₗ)

With S the covariance of ξ | 0 before the shell and H the shell's matrix, the posterior's second
moment is close to (S⁻¹ − μH)⁻¹, for the μ that puts it on the shell: the saddle-point
approximation. The evidence is then stationary when each variance explains as much as it has
degrees of freedom, which gives MacKay's (1992) multiplicative update.

H is the identity if every equation involves every unknown. Otherwise a field could meet a round
shell where few equations look, so H makes each equation's own unknowns carry an equal share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

# The weight of a Dirichlet prior on the variances' proportions. Without it, a variance that the
# equations cannot see falls to zero, and the intervals then take its absence for certain.
# The noise and the white level weigh more, since the intervals' widths rest on them.
_LEVEL_WEIGHT = 0.5
_WHITE_WEIGHT = 2.0
_LEAST_PROPORTION = 1e-9
_MOST_STEPS = 60
_BALANCING_STEPS = 20


class HomogeneousSystem(NamedTuple):
    """A homogeneous system with the levels of its prior.

    Attributes:
        matrix: any matrix with the Gram matrix of A.
        num_equations: the rows of A that count as observations.
        levels: each Kₗ; the last is white.
        most_noise: a bound on σ² / ‖ξ‖², which may be infinite.
        pattern: 1 where A is not zero; `None` if that is everywhere.
    """

    matrix: Float[ArrayLike, "row point*component"]
    num_equations: Float[ArrayLike, ""]
    levels: Float[ArrayLike, "level point point"]
    most_noise: Float[ArrayLike, ""]
    pattern: Float[ArrayLike, "equation point*component"] | None


class Whitening(NamedTuple):
    """The posterior before its walls: ξ = frame·z, with z ~ N(0, I), and the shell z·(shell z) ≥ 1.

    The last coordinate is the one along which the shell is nearest.
    """

    frame: Float[Array, "point*component white"]
    shell: Float[Array, "white"]
    noise_variance: Float[Array, ""]


@jax.jit
@jax.vmap
def learn(system: HomogeneousSystem) -> Whitening:
    """The posterior at the best σ² and θ, for each of a stack of systems."""
    matrix, num_equations, levels, most_noise, pattern = jax.tree.map(jnp.asarray, system)
    count = levels.shape[-1]
    size = matrix.shape[1] // count
    loadings = jnp.append(_traces(levels, matrix.T @ matrix), num_equations)
    loadings = jnp.maximum(loadings, _LEAST_PROPORTION * loadings.max())
    weights = jnp.full(len(loadings), _LEVEL_WEIGHT).at[-size - 1 :].set(_WHITE_WEIGHT)

    def condition(variances: Array) -> tuple[Array, Array, Array]:
        """S, and Z and Z K, where ZᵀZ = Aᵀ (A K Aᵀ + σ²I)⁻¹ A."""
        by_component = jnp.tensordot(variances[:-1].reshape(-1, size), levels, (0, 0))
        prior = jnp.einsum("cpq,cd->pcqd", by_component, jnp.eye(size)).reshape(count * size, -1)
        marginal = matrix @ prior @ matrix.T + variances[-1] * jnp.eye(len(matrix))
        whitened = solve_triangular(jnp.linalg.cholesky(marginal), matrix, lower=True)
        gain = whitened @ prior
        return prior - gain.T @ gain, whitened, gain

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        proportions, _, number, moment = carry
        variances = proportions / loadings
        covariance, whitened, gain = condition(variances)
        shell, moment = _balance_shell(pattern, covariance, moment)
        spectrum, axes = jnp.linalg.eigh(covariance * jnp.sqrt(jnp.outer(shell, shell)))
        axes *= jnp.sqrt(shell)[:, None]
        tilt = _tilt(spectrum, num_equations)
        pulls = (axes - whitened.T @ (gain @ axes)) * jnp.sqrt(tilt / (1 - tilt * spectrum))[None]

        def by_variance(moment: Array) -> Array:
            parts = variances[:-1] * _traces(levels, moment)  # the noise takes what is left
            return jnp.append(parts, jnp.maximum(num_equations - parts.sum(), 0))

        explained = by_variance(pulls @ pulls.T) + weights
        allowed = by_variance(whitened.T @ whitened) + weights.sum() * proportions
        updated = proportions * jnp.clip(explained / allowed, 1e-2, 1e2)
        squared_norm = count * jnp.sum(updated[:-1] / loadings[:-1])
        updated = updated.at[-1].min(most_noise * squared_norm * loadings[-1])
        updated = jnp.maximum(updated / updated.sum(), _LEAST_PROPORTION)
        return updated, (explained - allowed) @ jnp.log(updated / proportions), number + 1, moment

    def is_gaining(carry: tuple[Array, ...]) -> Array:
        return (carry[1] > 0.05) & (carry[2] < _MOST_STEPS)

    proportions = jnp.full(len(loadings), 1 / len(loadings))
    moment = num_equations * condition(proportions / loadings)[0]
    start: tuple[Array, ...] = proportions, jnp.asarray(jnp.inf), jnp.asarray(0), moment
    proportions, _, _, moment = jax.lax.while_loop(is_gaining, step, start)

    variances = proportions / loadings
    covariance = condition(variances)[0]
    shell, _ = _balance_shell(pattern, covariance, moment)
    spectrum, axes = jnp.linalg.eigh(covariance)
    root = axes * jnp.sqrt(jnp.maximum(spectrum, 0))[None]
    spectrum, axes = jnp.linalg.eigh(root.T @ (shell[:, None] * root))
    scale = _tilt(spectrum, num_equations) / num_equations  # of all variances, for a unit shell
    return Whitening(jnp.sqrt(scale) * root @ axes, scale * spectrum, scale * variances[-1])


def _balance_shell(pattern: Array | None, covariance: Array, moment: Array) -> tuple[Array, Array]:
    """The diagonal of H, and the second moment (S⁻¹ − H)⁻¹ that it answers to, from a guess."""
    if pattern is None:
        return jnp.ones(len(covariance)), moment

    def shell(moment: Array) -> Array:
        squared_norms = pattern @ jnp.diag(moment)
        return jnp.where(squared_norms > 0, 1 / squared_norms, 0) @ pattern

    def refine(_: int, moment: Array) -> Array:  # averaged, as in Heron's square root
        tilted = covariance * shell(moment)[None]
        return (moment + covariance + tilted @ (covariance + moment @ tilted.T)) / 2

    moment = jax.lax.fori_loop(0, _BALANCING_STEPS, refine, moment)
    return shell(moment), moment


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
