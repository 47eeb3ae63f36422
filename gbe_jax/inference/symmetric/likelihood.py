"""The default model, written down once. The samplers, the checks and NumPyro all call it.

    γ = Σ βᵢφᵢ + ε                      `fields.symmetric`, `fields.discrepancy`
    βᵢ − Δᵢ ~ N(0, τ²λᵢ), with γ ≥ 0    `inference.prior`, `constraints`
    zₖ ~ Bernoulli(pₖ)                  `locking`: whether boundary k lies in a cusp
    r = Σₖ ξₖ(β − Δ, zₖ) × l            `batch`
    r ~ Student's t(ν, 0, C)            `noise`

Noise in the normals flattens the field that the junctions see. Δ and the tilts of `equations` undo
that. Δ also centres the cones of `unseen` twins below zero. docs/method.md gives all this in words.
"""

from itertools import product
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy
from jaxtyping import Array, Float

from gbe_jax._precision import full_precision
from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.inference.symmetric.batch import Batch, Forces
from gbe_jax.inference.symmetric.estimation import Estimate, weigh
from gbe_jax.inference.symmetric.locking import Locks, Trap
from gbe_jax.inference.symmetric.noise import Noise

LOCK_STATES = np.array(list(product([0.0, 1.0], repeat=3)))
"""The ways in which a junction's three boundaries can be free or locked."""


class Likelihood(NamedTuple):
    """The log likelihood of some junctions, for any coefficients and noise parameters. A pytree.

    Attributes:
        tilts, energies: what each boundary's energy is multiplied by, and its fitted value.
        gauge: takes the field's own coefficients to the scale that they are divided by.
        correction: Δ.
    """

    batch: Batch
    noise: Noise
    tilts: Float[Array, "junction 3"]
    energies: Float[Array, "junction 3"]
    gauge: Float[Array, "coefficient"]
    correction: Float[Array, "coefficient"]

    @classmethod
    def about(cls, estimate: Estimate, batch: Batch) -> Self:
        """With the stiffnesses, depths and torques in C taken from the estimated field."""
        weighing = weigh(batch, estimate)
        tilts, energies = weighing.tilts.energies, batch.energies(weighing.forces)
        return cls(batch, weighing.noise, tilts, energies, estimate.gauge, estimate.correction)

    @classmethod
    def of(
        cls,
        field: SymmetricField,
        traps: list[Trap],
        estimate: Estimate,
        junctions: Junctions,
        weights: Float[np.ndarray, "junction"],
    ) -> Self:
        """For any usable junctions, under what a fit has learned."""
        locks = Locks.of(junctions, traps)
        return cls.about(estimate, Batch.build(field, junctions, locks, traps, weights))

    def __call__(
        self,
        coefficients: Float[Array, "coefficient"],
        parameters: Float[Array, "parameter"],
        *,
        sum_locks: bool = True,
    ) -> Float[Array, "junction"]:
        """Each junction's term, for coefficients of any scale, with the weights integrated out.

        The locks are summed out too, or else stand at their means, as `pinned` has them.
        """
        forces = self.forces(coefficients)
        if sum_locks:
            return logsumexp(self.by_lock_state(forces, parameters), axis=0) + self.tilt(forces)
        return self.given_locks(forces, parameters, self.batch.locks) + self.tilt(forces)

    @full_precision()
    def forces(self, coefficients: Float[Array, "coefficient"]) -> Forces:
        """As the junctions see them."""
        return self.batch.forces(coefficients / (self.gauge @ coefficients) - self.correction)

    def tilt(self, forces: Forces) -> Float[Array, "junction"]:
        return jnp.sum(self.tilts * (self.batch.energies(forces) - self.energies), axis=1)

    def given_locks(
        self, forces: Forces, parameters: Array, locks: Float[Array, "junction 3"]
    ) -> Float[Array, "junction"]:
        """Without the tilt."""
        residuals = self.batch._replace(locks=locks).residuals(forces)
        return self.noise.log_likelihoods(parameters, residuals)

    def by_lock_state(self, forces: Forces, parameters: Array) -> Float[Array, "8 junction"]:
        """Jointly with each of `LOCK_STATES`, and without the tilt."""
        chances = self.batch.locks

        def jointly(state: Array) -> Array:
            locks = jnp.broadcast_to(state, chances.shape)
            log_chances = xlogy(locks, chances) + xlogy(1 - locks, 1 - chances)
            return self.given_locks(forces, parameters, locks) + log_chances.sum(axis=1)

        return jax.vmap(jointly)(jnp.asarray(LOCK_STATES, chances.dtype))
