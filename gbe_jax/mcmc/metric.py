"""The covariance of a Gaussian, held as whichever factor the caller has."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from gbe_jax._precision import full_precision
from gbe_jax.errors import InputError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Metric:
    """A covariance Σ = scale² S Sᵀ, known through products with S and Sᵀ. A frozen pytree.

    Every constructor takes a matrix, or a vector that stands for a diagonal matrix. One
    that cannot be factored is refused; under `jit` it makes every step divergent instead.
    """

    factor: Array
    scale: ArrayLike = 1.0
    is_inverse: bool = field(default=False, metadata={"static": True})

    @classmethod
    def from_covariance(cls, covariance: ArrayLike) -> Self:
        return cls.from_covariance_factor(_finite_cholesky("covariance", covariance))

    @classmethod
    def from_precision(cls, precision: ArrayLike) -> Self:
        return cls.from_precision_cholesky(_finite_cholesky("precision", precision))

    @classmethod
    def from_covariance_factor(cls, factor: ArrayLike) -> Self:
        """From any S with Σ = S Sᵀ, triangular or not. This is the fastest form."""
        return cls(jnp.asarray(factor))

    @classmethod
    def from_precision_cholesky(cls, lower: ArrayLike) -> Self:
        """From the lower triangular L with Σ⁻¹ = L Lᵀ."""
        lower = jnp.asarray(lower)
        return cls(1 / lower) if lower.ndim == 1 else cls(lower, is_inverse=True)

    @classmethod
    def from_either(
        cls, covariance: "ArrayLike | Metric | None", precision: ArrayLike | None
    ) -> "Metric":
        """From the one that is given, which is checked unless it is being traced."""
        if isinstance(covariance, Metric) and precision is None:
            return covariance
        if covariance is not None and not isinstance(covariance, Metric) and precision is None:
            return cls.from_covariance_factor(_checked_cholesky("covariance", covariance))
        if precision is not None and covariance is None:
            return cls.from_precision_cholesky(_checked_cholesky("precision", precision))
        raise InputError("give exactly one of covariance and precision")

    def scaled(self, scale: ArrayLike) -> Self:
        """The metric with standard deviations `scale` times as large. The factor is shared."""
        return replace(self, scale=self.scale * jnp.asarray(scale))

    def check_shape(self, dimension: int) -> None:
        if self.factor.shape[:1] != (dimension,) or self.factor.ndim > 2:
            raise InputError(
                f"the covariance or precision has shape {self.factor.shape}: "
                f"expected {(dimension, dimension)}"
            )

    @full_precision()
    def color(self, white: Float[Array, "white"]) -> Float[Array, "dimension"]:
        """S z, without the scale."""
        if self.is_inverse:
            return solve_triangular(self.factor.T, white, lower=False)
        return self.factor * white if self.factor.ndim == 1 else self.factor @ white

    @full_precision()
    def whiten_normal(self, normal: Float[Array, "dimension"]) -> Float[Array, "white"]:
        """Sᵀ f, without the scale: a wall's normal where the Gaussian is round."""
        if self.is_inverse:
            return solve_triangular(self.factor.T, normal, lower=False, trans="T")
        return self.factor * normal if self.factor.ndim == 1 else normal @ self.factor


def _cholesky(matrix: ArrayLike) -> Array:
    matrix = jnp.asarray(matrix)
    return jnp.sqrt(matrix) if matrix.ndim == 1 else jnp.linalg.cholesky(matrix)


def _finite_cholesky(name: str, matrix: ArrayLike) -> Array:
    """The factor, however ill-conditioned, or else the reason why there is none."""
    factor = _cholesky(matrix)
    if isinstance(factor, jax.core.Tracer):
        return factor
    roots = np.asarray(factor)
    is_flat = name == "precision" and roots.ndim == 1 and not roots.all()
    return _checked_cholesky(name, matrix) if is_flat or np.isnan(roots).any() else factor


def _checked_cholesky(name: str, matrix: ArrayLike) -> Array:
    matrix = jnp.asarray(matrix)
    if matrix.ndim not in (1, 2) or matrix.shape[0] != matrix.shape[-1]:
        raise InputError(f"the {name} has shape {matrix.shape}: expected a square matrix")
    factor = _cholesky(matrix)
    if isinstance(factor, jax.core.Tracer):
        return factor
    values, roots = np.asarray(matrix), np.asarray(factor)
    if not np.isfinite(values).all():
        raise InputError(f"the {name} holds a NaN or an infinity")
    diagonal = values
    if values.ndim == 2:
        diagonal, roots = np.diag(values), np.diag(roots)
        spreads = np.sqrt(np.abs(diagonal))
        if (np.abs(values - values.T) > 1e-4 * np.outer(spreads, spreads)).any():
            raise InputError(f"the {name} is not symmetric: was a factor of it passed instead?")
    # A pivot within a hundred roundings of zero is noise, even if it came out positive.
    if not (roots**2 > 100 * np.finfo(roots.dtype).eps * np.abs(diagonal)).all():
        advice = "state exact relations between coordinates as equality=(E, e)"
        if roots.dtype != np.float64:
            advice += ", or, if it is only ill-conditioned, use float64 under jax.enable_x64(True)"
        raise InputError(f"the {name} is not positive definite in {roots.dtype}: {advice}")
    return factor
