"""A batch's log likelihood, for any coefficients and noise."""

from typing import NamedTuple, Self

from jaxtyping import Array, Float, PRNGKeyArray

from gbe_jax._precision import full_precision
from gbe_jax.inference.design import Design
from gbe_jax.inference.model import Gauge
from gbe_jax.observations.observation import Noise, Observation, Values


class Likelihood(NamedTuple):
    """With what its density takes from the field fixed at an estimate. A pytree.

    Attributes:
        weights: as in `Quadratic`.
        anchor: the values at the estimate.
    """

    design: Design
    observation: Observation
    weights: Float[Array, "junction"]
    anchor: Values
    gauge: Gauge

    @full_precision()
    def values(self, coefficients: Float[Array, "coefficient"]) -> Values:
        """As the junctions see coefficients of any scale."""
        return self.design(self.gauge.rescaled(coefficients) * self.gauge.is_seen)

    def augment(self, rng_key: PRNGKeyArray, values: Values, noise: Noise) -> Self:
        """Given a draw of the observation's latent variables, which then hold its weights."""
        given = self.observation.augment(rng_key, values, noise)
        is_plain = given is self.observation
        return self if is_plain else self._replace(observation=given, weights=given.weights)

    def __call__(
        self, values: Values, noise: Float[Array, "parameter"]
    ) -> Float[Array, "junction"]:
        """Each junction's term. Those of the padding, at the end, are zero."""
        return self.weights * self.observation.log_prob(values, self.observation.for_each(noise))
