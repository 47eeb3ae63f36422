"""The hierarchical model of Wang, Patala and Reich (2020), and its conjugate conditionals.

    y | ξ ~ N(Aξ, σ²I)        ξ | β ~ N(Bβ, I ⊗ Σ)        β ~ N(0, s²I) within walls
    σ² ~ InverseGamma(a, b)   Σ ~ InverseWishart(Φ, ν)

A is block diagonal: each group of points has two equations of its own.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from gbe_jax.paper.additive.two_by_two import Symmetric

Coefficients = Float[Array, "function component"]
Vectors = Float[Array, "group point component"]
Residuals = Float[Array, "group 2"]


class Priors(NamedTuple):
    """s, a, b, Φ = `covariance_scale`·I and ν. The defaults are vague for a field of size 1."""

    coefficient_deviation: float = 10.0
    noise_shape: float = 1.0
    noise_scale: float = 0.01
    covariance_scale: float = 0.01
    covariance_degrees_of_freedom: float = 5.0


class Variances(NamedTuple):
    """σ² and Σ."""

    noise: Float[Array, ""]
    latent: Float[Array, "component component"]

    def unconstrain(self) -> Float[Array, "variance"]:
        """log σ², the logarithm of the diagonal of Σ's Cholesky factor, and the rest of it."""
        lower = jnp.linalg.cholesky(self.latent)
        below = lower[np.tril_indices(len(lower), -1)]
        return jnp.concatenate([jnp.log(self.noise)[None], jnp.log(jnp.diag(lower)), below])

    @classmethod
    def constrain(cls, free: Float[Array, "variance"]) -> Self:
        lower = _lower_factor(free)
        return cls(jnp.exp(free[0]), lower @ lower.T)


class System(NamedTuple):
    """The data of the model. Build it with `create`.

    Attributes:
        basis: B at each point, group by group; the components share it.
        blocks: the diagonal blocks of A.
        directions: at each point, the direction along which Bβ may not be negative.
        observed: y, which is zero for a homogeneous system.
        loadings: what takes Σ to the three entries of each block of A (I ⊗ Σ) Aᵀ.
    """

    basis: Float[Array, "group*point function"]
    blocks: Float[Array, "group 2 point component"]
    directions: Vectors
    observed: Residuals
    loadings: Float[Array, "component*component 3*group"]

    @classmethod
    def create(cls, basis: Array, blocks: Array, directions: Array) -> Self:
        loadings = jnp.einsum("gepi,gepj->ijeg", blocks[:, [0, 0, 1]], blocks[:, [0, 1, 1]])
        observed = jnp.zeros(blocks.shape[:2], blocks.dtype)
        return cls(basis, blocks, directions, observed, loadings.reshape(-1, 3 * len(blocks)))

    def field(self, coefficients: Coefficients) -> Vectors:
        """Bβ."""
        return (self.basis @ coefficients).reshape(self.directions.shape)

    def energies(self, vectors: Vectors) -> Float[Array, "group point"]:
        """The values that may not be negative."""
        return jnp.sum(self.directions * vectors, axis=-1)

    def residuals(self, vectors: Vectors) -> Residuals:
        """Aξ − y."""
        return jnp.sum(self.blocks * vectors[:, None], axis=(2, 3)) - self.observed

    def spread(self, weights: Residuals) -> Vectors:
        """Aᵀw."""
        return jnp.sum(self.blocks * weights[:, :, None, None], axis=1)

    def covariances(self, variances: Variances) -> Symmetric:
        """V = σ²I + A (I ⊗ Σ) Aᵀ: the covariance of y given β, once ξ is integrated out."""
        first, cross, second = (variances.latent.ravel() @ self.loadings).reshape(3, -1)
        return Symmetric(first + variances.noise, cross, second + variances.noise)


def log_likelihoods(
    system: System, residuals: Residuals, variances: Variances
) -> Float[Array, "group"]:
    """log p(y | β, σ², Σ) of each group, from the residuals of Bβ."""
    covariances = system.covariances(variances)
    distances = covariances.inverse().quadratic_form(residuals)
    return -(distances + jnp.log(covariances.determinant)) / 2 - np.log(2 * np.pi)


def variances_log_density(
    free: Float[Array, "variance"], system: System, priors: Priors, residuals: Residuals
) -> Float[Array, ""]:
    """log p(σ², Σ | β, y) up to a constant, as a density of their unconstrained coordinates."""
    lower = _lower_factor(free)
    size = len(lower)
    inverse = solve_triangular(lower, jnp.eye(size, dtype=free.dtype), lower=True)
    # The powers include the Jacobian of the change of coordinates.
    powers = priors.covariance_degrees_of_freedom + jnp.arange(size, dtype=free.dtype)
    return (
        log_likelihoods(system, residuals, Variances.constrain(free)).sum()
        - (priors.noise_shape * free[0] + priors.noise_scale * jnp.exp(-free[0]))
        - (powers @ free[1 : size + 1] + priors.covariance_scale * jnp.sum(inverse**2) / 2)
    )


def draw_latent(key: PRNGKeyArray, system: System, field: Vectors, variances: Variances) -> Vectors:
    """ξ | β, σ², Σ, y. A draw from the prior is corrected by its misfit, with 2×2 solves only."""
    latent_key, noise_key = jax.random.split(key)
    white = jax.random.normal(latent_key, field.shape, field.dtype)
    latent = field + white @ jnp.linalg.cholesky(variances.latent).T
    noise = jax.random.normal(noise_key, system.observed.shape, field.dtype)
    misfit = system.residuals(latent) + jnp.sqrt(variances.noise) * noise
    weights = system.covariances(variances).inverse().times(misfit)
    return latent - system.spread(weights) @ variances.latent


def draw_noise_variance(key: PRNGKeyArray, priors: Priors, residuals: Residuals) -> Array:
    """σ² | ξ, y, from the residuals of ξ: two degrees of freedom a group."""
    gamma = jax.random.gamma(key, priors.noise_shape + residuals.size / 2, dtype=residuals.dtype)
    return (priors.noise_scale + jnp.sum(residuals**2) / 2) / gamma


def draw_latent_covariance(key: PRNGKeyArray, priors: Priors, deviations: Vectors) -> Array:
    """Σ | ξ, β, from ξ − Bβ, by Bartlett's decomposition."""
    size, dtype = deviations.shape[-1], deviations.dtype
    rows = deviations.reshape(-1, size)
    scatter = priors.covariance_scale * jnp.eye(size, dtype=dtype) + rows.T @ rows
    degrees = priors.covariance_degrees_of_freedom + len(rows) - jnp.arange(size, dtype=dtype)
    diagonal_key, below_key = jax.random.split(key)
    bartlett = jnp.diag(jnp.sqrt(jax.random.chisquare(diagonal_key, degrees, dtype=dtype)))
    bartlett += jnp.tril(jax.random.normal(below_key, (size, size), dtype), -1)
    factor = solve_triangular(bartlett, jnp.linalg.cholesky(scatter).T, lower=True)
    return factor.T @ factor


def _lower_factor(free: Array) -> Array:
    size = int(np.sqrt(2 * (len(free) - 1)))
    return jnp.diag(jnp.exp(free[1 : size + 1])).at[np.tril_indices(size, -1)].set(free[size + 1 :])
