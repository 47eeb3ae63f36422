"""The default model, rescaled for coefficients whose mean energy is 1.

The fit's own gauge fixes the mean over the boundaries that its equations see, which leaves out
the locked ones. The two scales differ by a ratio that is known to a fraction of a percent, so the
change from one to the other is taken to first order about the estimate.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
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
        gauge: takes coefficients to the mean that the fit fixes, relative to the mode's.
        gram, gradient: the pinned log likelihood, as a quadratic in the contrasts' change.
    """

    shift: Float[np.ndarray, "coefficient"]
    deviations: Float[np.ndarray, "coefficient"]
    mode: Float[np.ndarray, "coefficient"]
    gauge: Float[np.ndarray, "coefficient"]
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
        """From a fit's `fixed` group, or else by learning as `fit` does. Needs float64."""
        if fixed is None or load_estimate(fixed) is None:
            fixed = prepare(junctions, gauge="mean", map=True, field=field).fixed
        estimate = jax.device_put(load_estimate(fixed))
        weights = line_weights(junctions)
        likelihood = Likelihood.of(field, load_traps(fixed), estimate, junctions, weights)
        equations = normal_equations(likelihood.batch, estimate, weigh(likelihood.batch, estimate))
        (gram, moment), gauge, fitted, estimate = jax.device_get(
            (equations.for_contrasts(), estimate.gauge, estimate.coefficients, estimate)
        )
        mode = fitted + estimate.correction
        scale = mean_energy @ mode
        return cls(
            shift=estimate.correction / scale,
            # The first departure is taken out again, so any deviation will do for it.
            deviations=np.sqrt(np.append(1, estimate.prior.variances)) / scale,
            mode=mode / scale,
            gauge=scale * gauge,
            gram=scale**2 * gram,
            gradient=scale * (moment - gram @ fitted[1:]),
            likelihood=likelihood,
            discrepancy=Discrepancy.of(field, fixed),
        )

    @full_precision()
    def pinned_log_likelihood(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, ""]:
        """Up to a constant, with the weights and the locks at their estimates."""
        change = (coefficients - (coefficients @ self.gauge) * self.mode)[1:]
        return change @ (self.gradient - change @ self.gram / 2)

    def log_likelihoods(
        self, coefficients: Float[Array, "coefficient"], parameters: Float[Array, "parameter"]
    ) -> Float[Array, "junction"]:
        """With the weights and the locks summed out, in the caller's precision."""
        return jax.tree.map(jnp.asarray, self.likelihood)(coefficients, parameters)

    @full_precision()
    def regauging(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, ""]:
        """The change in the log prior, when it is put on the fit's scale of the coefficients.

        Without it, a prior that prefers small contrasts would get them by raising the energy of
        locked boundaries, and with it the mean. The prior's slope is minus `gradient`.
        """
        return (coefficients @ self.gauge - 1) * (self.gradient @ self.mode[1:])
