"""Junctions whose normals were measured: how far their forces stray from Herring's balance.

The net force r = Σₖ γₖ nₖ + γₖ′ tₖ is Student's t with ν degrees of freedom and the scale matrix

    C = Σₖ (mₖ + dₖ + fₖ) tₖtₖᵀ + ρ (mₖ + dₖ) nₖnₖᵀ.

mₖ = (σ² + κ eₖ²) sₖ²   measurement: a normal that is off by δ adds δ s t, where s is about the
                        stiffness γ + γ″. eₖ is the normal's stated error.
dₖ = exp(featuresₖ·a)   torque, and energy, that the basis cannot express.
fₖ                      the unknown torque of a boundary that may be locked in a cusp. If it
                        probably is, fₖ is infinite, and the junction has one equation less.

The energies and torques in mₖ and dₖ are those of the fitted field. A locked boundary has the
energy and the normal of its cusp's tip.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gbe_jax._pytrees import pytree, static
from gbe_jax._two_by_two import Symmetric
from gbe_jax.herring import turned
from gbe_jax.observations.observation import (
    Changes,
    Noise,
    NoisePrior,
    Observation,
    Quadratic,
    Values,
)

NOISE_PRIOR = NoisePrior(
    (  # variances are relative to `Features.unit`, but for κ and the lock's
        "log measurement variance",
        "log stated variance",
        "log discrepancy variance",
        "power of the depth",
        "power of the torque",
        "log excess freedom",
        "log lock variance",
    ),
    np.array([-0.7, 0.0, -3.0, 1.5, 1.5, 1.5, -2.5]),
    np.array([1.0, 1.0, 1.5, 0.7, 0.7, 1.5, 1.0]),
)
FEWEST_DEGREES_OF_FREEDOM = 3.0
# One imagined junction with 5° of noise, or a handful of real ones would be fitted exactly.
IMAGINED_NOISE = math.radians(5)
# An energy is about a torque times the width of the finest bumps, in radians.
RESOLUTION = 0.16
_ACROSS = RESOLUTION**2  # ρ
# No boundary's variance falls below this share of the mean. Where most junctions fit exactly, the
# scale would otherwise collapse, and the few that carry the signal would count as outliers.
_FLOOR = 0.1
_LEAST_ENERGY = 0.1  # that a residual is divided by, to make it an angle
_INFINITE = 1e6
# The least variance of a lock at a cone, in units. Where the pile is overrated, the likelihood
# wants none. But an equation that ends abruptly selects on noise, which no debiasing undoes.
_LEAST_LOCK_VARIANCE = 6.0
_SHALLOW = 0.5  # of the highest energies
_LOCK_STATES = np.array([*product([0.0, 1.0], repeat=3)])

Triple = Float[Array, "junction 3"]


class Forces(NamedTuple):
    """A junction's values: γ and γ′ where each boundary was measured, γ at its tip, and γ″."""

    energies: Triple
    torques: Triple
    tips: Triple
    curvatures: Triple

    @classmethod
    def of(cls, values: Values) -> Self:
        return cls(*jnp.split(values, 4, axis=1))


class Features(NamedTuple):
    """What C takes from the fitted field.

    Attributes:
        depths, steepness: the features of dₖ, which are logarithms.
        top: the energy that about a tenth exceed.
        unit: the mean square residual that one boundary adds.
    """

    stiffnesses: Triple
    depths: Triple
    steepness: Triple
    top: Float[Array, ""]
    unit: Float[Array, ""]
    inflation: Float[Array, ""]


@pytree
class Normals(Observation):
    """
    Attributes:
        normals, tip_normals: n in the plane across the line, when free and when locked.
        errors: the stated standard error of each normal, in radians.
        locks: the probability that the boundary's torque is unknown.
        lock_slopes: the derivative of that, as the normal turns about the line.
        at_cones: 1 if its cusp is a cone, and 0 if it is a groove.
        sums_locks: whether r is summed over locked and free. Otherwise it stands at its mean.
    """

    noise_prior = NOISE_PRIOR
    longest_step, tolerance = math.inf, 0.2  # r is linear in the energy, so scoring is quick

    normals: Float[Array, "junction 3 2"]
    tip_normals: Float[Array, "junction 3 2"]
    errors: Triple
    locks: Triple
    lock_slopes: Triple
    at_cones: Triple
    features: Features = None  # type: ignore[assignment]
    sums_locks: bool = static(default=False)

    @property
    def num_equations(self) -> Float[Array, "junction"]:
        return jnp.maximum(2 - jnp.sum(self.locks >= 0.5, axis=1, dtype=self.locks.dtype), 0)

    def about(self, values: Values, inflation: Array) -> Self:
        forces, free = Forces.of(values), self.weights[:, None] * (1 - self.locks)

        def mean(each: Array) -> Array:
            return jnp.sum(free * each) / free.sum()

        # Moments, not quantiles, since those cost a sort and do not move smoothly.
        centre = mean(forces.energies)
        spread = 1.3 * mean(jnp.abs(forces.energies - centre))
        plain = _scale_matrix(self._likelier_normals, 1 + _held(self.locks), _ACROSS)
        squares = plain.inverse().quadratic_form(inflation * self._residuals(values, self.locks))
        energies = jnp.maximum(self._energies(values), _LEAST_ENERGY)
        # Noise averages the curvature over some degrees, and the fit knows it least well.
        stiffnesses = energies + (1 - self.locks) * forces.curvatures / 2
        depths = jnp.clip((centre + spread - forces.energies) / (spread + 1e-3), 0, 8)
        features = Features(
            stiffnesses=jnp.clip(stiffnesses, energies / 2, 3),
            depths=jnp.log((1 + depths) / 2),
            steepness=jnp.log(0.5 + abs(forces.torques) / (mean(abs(forces.torques)) + 1e-3)),
            top=centre + spread,
            unit=(self.weights @ squares + 2 * IMAGINED_NOISE**2)
            / (self.weights @ self.num_equations + 2),
            inflation=inflation,
        )
        return replace(self, features=features)

    def log_prob(self, values: Values, noise: Noise, inflation: Array | float = 1.0) -> Array:
        if self.sums_locks:
            return logsumexp(self._by_lock_state(values, noise), axis=0) / self._votes
        return self._log_density(inflation * self._residuals(values, self.locks), noise)

    def linearise(self, values: Values, noise: Noise) -> Quadratic:
        """With each t's weight at its mean."""
        precision, (robust, trust) = self._scale(noise).inverse(), self._robust(values, noise)
        debias, late_debias = self._debias(values, noise, robust)
        pinned = self._pinned(self.locks, precision, trust * robust * self.weights)
        slopes, roots, *_ = pinned.linearise(values, noise)
        return Quadratic(slopes + trust * debias, roots, self.weights, debias, trust * late_debias)

    def with_latents(self) -> Self:
        return replace(self, sums_locks=True)

    def augment(self, rng_key: PRNGKeyArray, values: Values, noise: Noise) -> Observation:
        """The locks by enumeration, and then the gamma weight that makes each t a normal."""
        lock_key, weight_key = jax.random.split(rng_key)
        chosen = jax.random.categorical(lock_key, self._by_lock_state(values, noise), axis=0)
        locks, precision = jnp.asarray(_LOCK_STATES)[chosen], self._scale(noise).inverse()
        sizes, freedom = precision.quadratic_form(self._residuals(values, locks)), _freedom(noise)
        shapes = self.weights * (freedom + self.num_equations) / 2
        gammas = jax.random.gamma(weight_key, jnp.maximum(shapes, 1e-12), dtype=sizes.dtype)
        return self._pinned(locks, precision, 2 * gammas / (freedom + sizes))

    def review(
        self, values: Values, changes: Changes, noise: Noise, quadratic: Quadratic, leverages: Array
    ) -> dict[str, Array]:
        """
        Returns:
            angle: the residual as a turn of the normals, in radians, were all equally noisy.
            robust: the mean of its Student's t weight.
            imbalance, constant: the squared net force that is expected were the junction held out,
                and that of equal energies.
            size, expected: log (1 + rᵀC⁻¹r/ν) over the draws, and the model's mean of that.
            score, information: the first two derivatives of the log likelihood, over the draws, as
                the contrast among the boundaries outside deep cusps is magnified.
            noise_slopes: the gradient of the log of the noise's size, by its parameters.
        """
        precision, freedom = self._scale(noise).inverse(), _freedom(noise)
        robust, trust = self._robust(values, noise)
        debias = quadratic.debias / (self.weights[:, None] + 1e-30)
        ones = jnp.ones_like(self.locks)
        constant = jnp.hstack(Forces(ones, 0 * ones, ones, 0 * ones))
        # The depth of a cusp is so well known that it would drown all other contrast.
        fitted, equations = self._energies(values), self.num_equations
        is_shallow = jnp.where(fitted > _SHALLOW * self.features.top, ones, 0)
        level = jnp.sum(is_shallow * fitted) / (is_shallow.sum() + 1e-9)

        def at_draw(draw: Values) -> Array:
            change = jnp.tile(is_shallow, 4) * (draw - level * constant)
            residuals, departure = (self._residuals(each, self.locks) for each in (draw, change))
            squares = precision.quadratic_form(residuals)
            weights = (freedom + equations) / (freedom + squares)
            pull = weights * jnp.vecdot(precision.times(residuals), departure)
            information = trust * weights * precision.quadratic_form(departure)
            size = jnp.log1p(squares / freedom)
            return jnp.stack([size, jnp.vecdot(debias, change) - pull, information])

        size, score, information = jax.lax.map(
            lambda change: at_draw(values + change), changes
        ).mean(axis=0)
        errors, normals = self._errors(values), self._likelier_normals
        squares = (fitted + (1 - self.locks) * Forces.of(values).curvatures) ** 2 + _LEAST_ENERGY**2
        even = _scale_matrix(normals, squares + _held(self.locks), _ACROSS * squares)
        # ψ((ν + k)/2) − ψ(ν/2), for k equations.
        single = equations * jax.vmap(jax.grad(_log_gamma_ratio))(freedom / 2)
        return {
            "angle": jnp.sqrt(even.inverse().quadratic_form(errors)),
            "robust": robust,
            "imbalance": imbalances(normals, self.locks, self.features.inflation * errors),
            "constant": imbalances(normals, self.locks, self._residuals(constant, self.locks)),
            "size": size,
            "expected": jnp.where(equations > 1, 2 / freedom, single),
            "score": score,
            "information": information,
            "noise_slopes": jax.grad(lambda at: jnp.log(sum(self._variances(at))).sum() / 6)(noise),
        }

    @property
    def _votes(self) -> Float[Array, "junction"]:
        return jnp.where(self.weights > 0, self.weights, 1)

    @property
    def _likelier_normals(self) -> Float[Array, "junction 3 2"]:
        return jnp.where(self.locks[..., None] < 0.5, self.normals, self.tip_normals)

    def _directions(self, locks: Triple) -> Float[Array, "junction 2 9"]:
        """In which each energy, torque and tip's energy pulls. Locked torques are left out."""
        free, locked = (1 - locks[..., None]) * self.normals, locks[..., None] * self.tip_normals
        return jnp.concatenate([free, turned(free), locked], axis=1).mT

    def _residuals(self, values: Values, locks: Triple) -> Float[Array, "junction 2"]:
        return jnp.sum(self._directions(locks) * values[:, None, :9], axis=2)

    def _errors(self, values: Values) -> Float[Array, "junction 2"]:
        return self.features.inflation * self._residuals(values, self.locks)

    def _energies(self, values: Values) -> Triple:
        """γ where each boundary lies, as far as that is known."""
        forces = Forces.of(values)
        return forces.energies + self.locks * (forces.tips - forces.energies)

    def _variances(self, noise: Noise) -> tuple[Triple, Triple]:
        """mₖ and dₖ."""
        (shared, stated, missed), own = jnp.exp(noise.T[:3, :, None]), self.features
        angles = own.unit * (_FLOOR + shared) + stated * self.errors**2
        growth = jnp.exp(own.depths * noise[:, 3:4] + own.steepness * noise[:, 4:5])
        return angles * own.stiffnesses**2, own.unit * missed * growth * (1 - self.locks)

    def _lock_variances(self, noise: Noise) -> Triple:
        """The mean square torque of each boundary, were it locked."""
        return jnp.exp(noise[:, 6:]) + _LEAST_LOCK_VARIANCE * self.features.unit * self.at_cones

    def _scale(self, noise: Noise) -> Symmetric:
        """C."""
        variances = jnp.add(*self._variances(noise))
        unknown = _free_torque(self.locks, self._lock_variances(noise))
        return _scale_matrix(self._likelier_normals, variances + unknown, _ACROSS * variances)

    def _log_density(self, residuals: Array, noise: Noise) -> Float[Array, "junction"]:
        """Of the equations that each junction has."""
        matrix, freedom, equations = self._scale(noise), _freedom(noise), self.num_equations
        single = _log_gamma_ratio(freedom / 2) - jnp.log(math.pi * freedom) / 2
        constant = jnp.where(equations > 1, -math.log(2 * math.pi), single)
        volume = jnp.log(matrix.determinant) - (2 - equations) * math.log(_INFINITE)
        tails = jnp.log1p(matrix.inverse().quadratic_form(residuals) / freedom)
        return jnp.where(equations > 0, constant - (volume + (freedom + equations) * tails) / 2, 0)

    def _by_lock_state(self, values: Values, noise: Noise) -> Float[Array, "8 junction"]:
        """The weighted log density, jointly with each way that three boundaries can be locked."""

        def jointly(state: Array) -> Array:
            locks = jnp.broadcast_to(state, self.locks.shape)
            chances = xlogy(locks, self.locks) + xlogy(1 - locks, 1 - self.locks)
            densities = self._log_density(self._residuals(values, locks), noise)
            return self._votes * densities + chances.sum(axis=1)

        return jax.vmap(jointly)(jnp.asarray(_LOCK_STATES, self.locks.dtype))

    def _pinned(self, locks: Triple, precision: Symmetric, weights: Array) -> "_Pinned":
        roots = jnp.sqrt(weights)[:, None, None] * precision.root().times(self._directions(locks))
        return _Pinned(jnp.ones_like(weights), roots)

    def _robust(self, values: Values, noise: Noise) -> tuple[Array, Array]:
        """The mean of each t's weight, and the factor on them that gives the sandwich variance.

        Taken as fixed, the weights alone would overstate what the junctions know.
        """
        sizes = self._scale(noise).inverse().quadratic_form(self._errors(values))
        freedom, equations = _freedom(noise), self.num_equations
        robust = (freedom + equations) / (freedom + sizes)
        mean, spread = self.weights @ (equations * robust), robust**2 * sizes
        slope = mean - self.weights @ (2 * spread / (freedom + equations))
        return robust, jnp.clip(slope**2 / (self.weights @ spread * mean + 1e-12), 0.1, 1)

    def _debias(self, values: Values, noise: Noise, robust: Array) -> tuple[Values, Values]:
        """The slopes that undo flattening: in the energies, and in their derivatives.

        A normal's error δ sits in the design too, as δ (γ + γ″) t, so least squares would favour
        low energies and flat ones. These are the derivative of rᵀC⁻¹r through C, as in total least
        squares.
        """
        precision, errors = self._scale(noise).inverse(), self._errors(values)
        tangents, stiffnesses = turned(self._likelier_normals), self.features.stiffnesses
        weights, free = robust * self.weights, 1 - self.locks
        scores = jnp.sum(tangents * precision.times(errors)[:, None], axis=2)
        shifts = weights[:, None] * self._variances(noise)[0] / stiffnesses * scores**2
        # The rest of rᵀC⁻¹r grows with the free boundaries' energies, so that no junction prefers
        # a scale.
        rest = weights * precision.quadratic_form(errors) - jnp.vecdot(shifts, stiffnesses)
        rest /= jnp.vecdot(free, jnp.maximum(self._energies(values), 0)) + 0.1
        slopes, zero = shifts + rest[:, None] * free, 0 * free
        # Near a cusp, a turn of the normal also changes how much its equation counts.
        torque_variance = partial(_free_torque, variances=self._lock_variances(noise))
        _, loosening = jax.jvp(torque_variance, (self.locks,), (self.lock_slopes,))
        along = jax.vmap(precision.quadratic_form, 1, 1)(tangents)
        fading = -self.lock_slopes - free * loosening * along
        return (
            jnp.hstack(Forces(free * slopes, zero, self.locks * slopes, zero)),
            jnp.hstack(Forces(zero, shifts * fading, zero, shifts * free)),
        )


@pytree
class _Pinned(Observation):
    """Normals with their locks and weights given, whose whitened residuals are roots·values."""

    roots: Float[Array, "junction 2 9"]

    def log_prob(self, values: Values, noise: Noise, inflation: Array | float = 1.0) -> Array:
        return -jnp.sum(jnp.sum(self.roots * values[:, None, :9], axis=2) ** 2, axis=1) / 2

    def linearise(self, values: Values, noise: Noise) -> Quadratic:
        slopes = jax.grad(lambda at: self.log_prob(at, noise).sum())(values)
        return Quadratic(slopes, self.roots, self.weights, 0 * slopes, 0 * slopes)


def imbalances(normals: ArrayLike, locks: ArrayLike, residuals: Array) -> Float[Array, "junction"]:
    """The squared net force, less the part that locked boundaries take up."""
    first, cross, second = _scale_matrix(jnp.asarray(normals), _held(jnp.asarray(locks)), 0)
    return Symmetric(1 + first, cross, 1 + second).inverse().quadratic_form(residuals)


def _freedom(noise: Noise) -> Float[Array, "junction"]:
    return FEWEST_DEGREES_OF_FREEDOM + jnp.exp(noise[:, 5])


def _scale_matrix(normals: Array, along_tangent: Array, along_normal: Array | float) -> Symmetric:
    """Σₖ aₖ tₖtₖᵀ + bₖ nₖnₖᵀ."""
    x, y = normals[..., 0], normals[..., 1]
    entries = (
        along_tangent * y * y + along_normal * x * x,
        (along_normal - along_tangent) * x * y,
        along_tangent * x * x + along_normal * y * y,
    )
    return Symmetric(*(entry[:, 0] + entry[:, 1] + entry[:, 2] for entry in entries))


def _log_gamma_ratio(x: Array) -> Array:
    """log Γ(x + ½) − log Γ(x), to 1e-4 from x = 1.5 on. `lgamma` takes a second to compile."""
    return jnp.log(x) / 2 - 1 / (8 * x) + 1 / (192 * x**3) - 1 / (640 * x**5)


def _free_torque(locks: Array, variances: Array | float) -> Array:
    """fₖ. Its inverse falls smoothly to zero as the probability of a lock rises to a half."""
    return jnp.where(locks < 0.5, variances * locks / (1 - 2 * locks + 1e-6), _INFINITE)


def _held(locks: Array) -> Array:
    """fₖ in units of a typical variance."""
    return _free_torque(locks, math.exp(NOISE_PRIOR.mean[6])) / IMAGINED_NOISE**2
