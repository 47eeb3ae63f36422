"""The default model, rescaled for coefficients whose mean energy is 1.

The fit's own gauge fixes the mean over the boundaries that its equations see, which leaves out
the locked ones. The two scales differ by a ratio that is known to a fraction of a percent, so the
change from one to the other is taken to first order about the estimate.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._precision import full_precision
from gbe_jax.basis.discrepancy import Discrepancy
from gbe_jax.errors import InputError
from gbe_jax.inference.learning import learn_model
from gbe_jax.inference.likelihood import Likelihood
from gbe_jax.inference.model import Model
from gbe_jax.inference.preparing import prepare
from gbe_jax.inference.settings import Settings


class LearnedModel(NamedTuple):
    """The prior, the likelihood and the discrepancy that `fit` learns.

    Attributes:
        shift, deviations: the prior of a departure from a constant energy.
        mode: the estimated coefficients.
        gauge: takes coefficients to the mean that the fit fixes, relative to the mode's.
        gram, gradient: the pinned log likelihood, as a quadratic in the contrasts' change.
        likelihoods: each batch's, with the places of its junctions.
    """

    shift: Float[np.ndarray, "coefficient"]
    deviations: Float[np.ndarray, "coefficient"]
    mode: Float[np.ndarray, "coefficient"]
    gauge: Float[np.ndarray, "coefficient"]
    gram: Float[np.ndarray, "contrast contrast"]
    gradient: Float[np.ndarray, "contrast"]
    likelihoods: list[tuple[np.ndarray, Likelihood]]
    discrepancy: Discrepancy

    @classmethod
    def of(cls, model: Model, mean_energy: Float[np.ndarray, "coefficient"]) -> Self:
        """By learning as `fit` does. Needs float64."""
        if model.ties().any():
            raise InputError("no junction ties some phases to the rest: model each set apart")
        learned = learn_model(model)
        gauge, equations, solution, variances = jax.device_get(
            (learned.gauge, learned.equations, learned.solution, learned.estimate.prior.variances)
        )
        scale, places = mean_energy @ solution.origin, model.sources[0].places
        return cls(
            shift=gauge.centres * ~model.field.members("constant") / scale,
            # The first departure is taken out again, so any deviation will do for it.
            deviations=np.sqrt(np.append(1, variances)) / scale,
            mode=solution.origin / scale,
            gauge=scale * gauge.means[0],
            gram=scale**2 * equations.gram,
            gradient=scale * (equations.moment - equations.gram @ solution.contrasts.mean),
            likelihoods=[
                (places[batch.rows], jax.device_get(each)) for batch, each in learned.likelihoods()
            ],
            discrepancy=Discrepancy.of(model.field, prepare(learned, Settings(map=True)).fixed),
        )

    @full_precision()
    def pinned_log_likelihood(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, ""]:
        """Up to a constant, to second order about the estimate."""
        change = (coefficients - (coefficients @ self.gauge) * self.mode)[1:]
        return change @ (self.gradient - change @ self.gram / 2)

    def log_likelihoods(
        self, coefficients: Float[Array, "coefficient"], parameters: Float[Array, "parameter"]
    ) -> Float[Array, "junction"]:
        """With the weights and the locks summed out, in the caller's precision."""
        terms = jnp.zeros(sum(len(places) for places, _ in self.likelihoods), coefficients.dtype)
        for places, saved in self.likelihoods:
            likelihood = jax.tree.map(jnp.asarray, saved)
            own = likelihood(likelihood.values(coefficients), parameters)
            terms = terms.at[places].set(own[: len(places)])
        return terms

    @full_precision()
    def regauging(self, coefficients: Float[Array, "coefficient"]) -> Float[Array, ""]:
        """The change in the log prior, when it is put on the fit's scale of the coefficients.

        Without it, a prior that prefers small contrasts would get them by raising the energy of
        locked boundaries, and with it the mean. The prior's slope is minus `gradient`.
        """
        return (coefficients @ self.gauge - 1) * (self.gradient @ self.mode[1:])
