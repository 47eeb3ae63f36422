"""The densities of the level scales and of each noise, with the coefficients integrated out.

Each is tabulated along some axes, exactly for one axis while the others stay at the estimate. Their
product keeps the skew that Laplace's approximation loses, as where a level or a variance vanishes.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import interpolate, linalg, special

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.inference.estimation import Judged
from gbe_jax.inference.prior import SPREAD, Gaussian, Prior
from gbe_jax.observations.observation import Observation, Values

_SHIFTS = np.linspace(-6, 6, 401)
# A noise's axes are this many deviations long, as its squared scores tell them. Those overstate the
# information several times if some junctions are wild.
_AXIS_LENGTH = 2.5
_NOISE_KNOTS = 6 * np.sinh(np.linspace(-3, 3, 15)) / np.sinh(3)


class Marginal(NamedTuple):
    """Of origin + axes·shifts, for independent shifts. A *white* shift has mean 0 and variance 1.

    Attributes:
        table: each shift's log density along `_SHIFTS`, and linear between those.
    """

    table: Float[Array, "axis knot"]
    means: Float[Array, "axis"]
    deviations: Float[Array, "axis"]
    origin: Float[Array, "parameter"]
    axes: Float[Array, "parameter axis"]

    @classmethod
    def of(cls, table: np.ndarray, origin: np.ndarray, axes: np.ndarray) -> Self:
        chances = special.softmax(table, axis=1)
        means = chances @ _SHIFTS
        deviations = np.sqrt(np.maximum(chances @ _SHIFTS**2 - means**2, 1e-4))
        return cls(*jax.device_put((table, means, deviations, origin, axes)))

    @classmethod
    def of_scales(cls, prior: Prior, posterior: Gaussian, sizes: tuple[int, ...]) -> Self:
        """Of each log τ. `sizes` are those of all the levels but the constant."""
        table = np.asarray(_evidence(prior, posterior, sizes))
        # The estimate was made under Student's t, and so knows better where the peak lies.
        origin = np.asarray(prior.log_scales) - _SHIFTS[table.argmax(axis=1)]
        return cls.of(table, origin, np.eye(len(origin)))

    @classmethod
    def of_noise(cls, judged: Judged, values: Values, inflation: Array) -> Self:
        """From the likelihood at the estimated field, whose residuals are inflated to errors."""
        mode, information = jax.device_get((judged.noise, judged.information))
        precisions, axes = np.linalg.eigh(information)
        axes *= _AXIS_LENGTH / np.sqrt(precisions)
        noises = mode + _NOISE_KNOTS[:, None] * axes.T[:, None]
        knots = _log_posteriors(
            judged.observation, values, noises.reshape(-1, len(mode)), inflation
        )
        knots = np.nan_to_num(np.reshape(knots, (len(mode), -1)), nan=-np.inf)
        knots = np.maximum(knots - knots.max(axis=1, keepdims=True), -1e3)
        table = interpolate.PchipInterpolator(_NOISE_KNOTS, knots, axis=1)(_SHIFTS)
        return cls.of(table, mode, axes)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        *rows, axes = zip(*jax.device_get(parts), strict=True)
        return cls(*jax.device_put((*map(np.concatenate, rows), linalg.block_diag(*axes))))

    def along(self, white: Float[Array, "1"]) -> Float[Array, ""]:
        """The log density along one axis, which `vmap` has picked out."""
        place = (self.means + self.deviations * white[0] - _SHIFTS[0]) / (_SHIFTS[1] - _SHIFTS[0])
        knot = jnp.clip(jnp.floor(place), 0, len(_SHIFTS) - 2)
        below, above = jax.lax.dynamic_slice_in_dim(self.table, knot.astype(int), 2)
        return jnp.where(
            abs(place - knot - 0.5) < 1, below + (place - knot) * (above - below), -jnp.inf
        )

    def log_density(self, white: Float[Array, "axis"]) -> Float[Array, ""]:
        return jax.vmap(Marginal.along)(self, white[:, None]).sum()

    def value(self, white: Float[Array, "axis"]) -> Float[Array, "parameter"]:
        return self.origin + self.axes @ (self.means + self.deviations * white)


@partial(quick_jit, static_argnames="sizes")
@full_precision()
def _evidence(
    prior: Prior, posterior: Gaussian, sizes: tuple[int, ...]
) -> Float[Array, "level knot"]:
    """In the axes of its own posterior, a level's coefficients are independent, with the prior
    N(0, 1) and the posterior N(m, a). Scaling that prior by r multiplies the evidence by
    (r²(1 + ca))^−½ exp(−m²c / 2(1 + ca)), where c = r⁻² − 1.
    """
    whitened = jnp.column_stack(posterior) / jnp.sqrt(prior.variances)[:, None]
    blocks = [whitened[start:stop] for start, stop in pairwise(np.cumsum([0, *sizes]))]
    spectra = [jnp.linalg.eigh(block[:, 1:] @ block[:, 1:].T) for block in blocks]
    m = jnp.hstack([x[:, 0] @ axes for x, (_, axes) in zip(blocks, spectra, strict=True)])[:, None]
    a = jnp.clip(jnp.hstack([each for each, _ in spectra]), 0, 1)[:, None]
    c = jnp.expm1(-2 * (shifts := jnp.asarray(_SHIFTS)[None]))
    deviances = prior.by_level(2 * shifts + jnp.log1p(c * a) + m**2 * c / (1 + c * a))
    return -(deviances + (((prior.log_scales - prior.medians)[:, None] + shifts) / SPREAD) ** 2) / 2


@partial(quick_jit, effort="loops")
@full_precision()
def _log_posteriors(
    observation: Observation, values: Values, noises: Array, inflation: Array
) -> Array:
    def at(noise: Array) -> Array:
        terms = observation.log_prob(values, observation.for_each(noise), inflation)
        return observation.weights @ terms + observation.noise_prior.log_density(noise)

    return jax.lax.map(at, noises)
