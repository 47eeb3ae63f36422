"""The default model, rescaled for coefficients whose mean energy is 1."""

from typing import NamedTuple, Self

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from gbe_jax._precision import full_precision
from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.discrepancy import Discrepancy
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.inference.symmetric.estimation import normal_equations, weigh
from gbe_jax.inference.symmetric.learning import line_weights
from gbe_jax.inference.symmetric.likelihood import Likelihood
from gbe_jax.inference.symmetric.model import prepare
from gbe_jax.inference.symmetric.saving import load_estimate, load_traps


class LearnedModel(NamedTuple):
    """The prior, the likelihood and the discrepancy that `fit` learns.

    Attributes:
        shift, deviations: the prior of a departure from a constant energy.
        mode: the estimated coefficients.
        to_change: takes coefficients to their contrasts' change from the mode, in the fit's gauge.
        gram, gradient: the pinned log likelihood, as a quadratic in that change.
    """

    shift: Float[np.ndarray, "coefficient"]
    deviations: Float[np.ndarray, "coefficient"]
    mode: Float[np.ndarray, "coefficient"]
    to_change: Float[np.ndarray, "contrast coefficient"]
    gram: Float[np.ndarray, "contrast contrast"]
    gradient: Float[np.ndarray, "contrast"]
    likelihood: Likelihood
    discrepancy: Discrepancy

    @classmethod
    def of(
        cls,
        junctions: Junctions,
        field: SymmetricField,
        fixed: xr.Dataset | None,
        mean_energy: Float[np.ndarray, "coefficient"],
    ) -> Self:
        with jax.enable_x64(True):
            if fixed is None or load_estimate(fixed) is None:
                fixed = prepare(junctions, gauge="mean", map=True, field=field).fixed
            estimate = load_estimate(fixed)
            assert estimate is not None
            weights = line_weights(junctions)
            likelihood = Likelihood.of(field, load_traps(fixed), estimate, junctions, weights)
            equations = normal_equations(
                likelihood.batch, estimate, weigh(likelihood.batch, estimate)
            )
            likelihood, (gram, moment), gauge, fitted = jax.device_get(
                (likelihood, equations.for_contrasts(), estimate.gauge, estimate.coefficients)
            )
        mode = fitted + estimate.correction
        scale = mean_energy @ mode
        return cls(
            shift=np.asarray(estimate.correction) / scale,
            # The first departure is taken out again, so any deviation will do for it.
            deviations=np.sqrt(np.append(1, estimate.prior.variances)) / scale,
            mode=mode / scale,
            to_change=scale * (np.eye(len(mode)) - np.outer(mode, gauge))[1:],
            gram=gram,
            gradient=moment - gram @ fitted[1:],
            likelihood=likelihood,
            discrepancy=Discrepancy.of(field, fixed["unresolved_detail"]),
        )

    @full_precision()
    def pinned_log_likelihood(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, ""]:
        change = coefficients @ self.to_change.T
        return change @ (self.gradient - change @ self.gram / 2)
