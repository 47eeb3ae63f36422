"""The density of a junction's dihedral angles, given how it lies in its three crystals.

The true directions θ* of the boundaries balance their forces, F(θ*) = Σₖ γₖ nₖ + γₖ′ tₖ = 0, and
the measured ones are θ* plus noise. This is the Gauss–Helmert model of surveyors. About θ*,

    r = F(θ*) + Σₖ sₖ (θₖ − θₖ*) tₖ   ~   Student's t(ν, 0, Σₖ (σₖ² sₖ² + d²) tₖtₖᵀ),

where s = γ + γ″ is a boundary's stiffness, σₖ the error of its normal, and d the torque that the
basis cannot express. r is affine in the angles, so its Jacobian makes this a density of those.

The density is summed over the states of locking that `balance` lists. A lock takes an equation
away, and leaves the other two boundaries to lean either way.
"""

import math
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from gbe_jax._pytrees import pytree, static
from gbe_jax.observations.balance import (
    Balance,
    ByState,
    Forces,
    Pairs,
    Triple,
    Triples,
    Whitening,
    chances,
    equations_of,
    of_state,
    others,
    total,
)
from gbe_jax.observations.observation import (
    Changes,
    Noise,
    NoisePrior,
    Observation,
    Placement,
    Quadratic,
    Values,
)

NOISE_PRIOR = NoisePrior(
    (  # the first and the third are relative to `Normals.unit`
        "log measurement variance",
        "log stated variance",
        "log torque variance",
        "log excess freedom",
    ),
    np.array([0.0, 0.0, -3.0, 1.5]),
    np.full(4, 1.5),
)
FEWEST_DEGREES_OF_FREEDOM = 3.0
# One imagined junction with 5° of noise, or a handful of real ones would be fitted exactly.
IMAGINED_NOISE = math.radians(5)
# No normal's variance falls below this share of the mean. Where most junctions fit exactly, the
# scale would otherwise collapse, and the few that carry the signal would count as outliers.
_FLOOR = 0.1
_LEAN = 0.45  # radians: the standard deviation of an angle that no equation settles
_SHALLOW = 0.5  # of the mean energy
_NEWTON_STEPS, _RESCALINGS = 3, 8


@pytree
class Normals(Observation):
    """Directions are those of the normals, in radians about the line.

    Attributes:
        measured, sites, tips: θ, where the energy is read, and where each boundary would lock.
        errors: the stated standard error of each normal.
        locks: the probability that the boundary is locked, from its direction alone.
        has_locks: if not, there is only the first state, and a fifth of the work.
        balance, log_rest: the latter is the log of each state's factors beside Student's t.
        unit: the mean square turn of a normal that the residuals ask for.
    """

    noise_prior = NOISE_PRIOR
    longest_step, tolerance = math.inf, 0.2  # r is linear in the energy, so scoring is quick
    is_placed = True

    measured: Triple
    sites: Triple
    tips: Triple
    errors: Triple
    locks: Triple
    has_locks: bool = static(default=True)
    balance: Balance = None  # type: ignore[assignment]
    log_rest: ByState = None  # type: ignore[assignment]
    unit: Float[Array, ""] = None  # type: ignore[assignment]
    inflation: Float[Array, ""] = None  # type: ignore[assignment]

    @property
    def num_equations(self) -> Float[Array, "junction"]:
        return jnp.sum(self._chances * equations_of(self._chances), axis=0)

    def about(self, values: Values, noise: Noise, inflation: Array) -> Self:
        """Newton's method finds the balanced geometry that the noise makes likeliest."""

        def step(_: int, last: Self) -> Self:
            balance, (angles, torques) = last.balance, last._variances(noise)
            whiten = balance.whitening(angles * balance.stiffnesses**2 + torques)
            white = whiten(balance.residuals(values))
            tangents = jnp.stack([-balance.sines, balance.cosines], axis=-1)
            pulls = jnp.sum(whiten.each(tangents) * white[:, :, None], axis=-1)
            turns = (self.measured - self.sites)[None] - angles * balance.stiffnesses * pulls
            return replace(last, balance=self._balance(values, turns))

        start = replace(
            self, balance=self._balance(values, 0 * self._chances[..., None] * self.locks[None])
        )
        squares = self.weights @ start._squared_turns(values, inflation) + 2 * IMAGINED_NOISE**2
        start = replace(start, unit=squares / (self.weights @ self.num_equations + 2))
        found = jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)
        return replace(found, log_rest=found._log_rest(values), inflation=inflation)

    def log_prob(self, values: Values, noise: Noise, inflation: Array | float = 1.0) -> Array:
        """Of two dihedral angles. Those at which two twins meet are no response, and give 0."""
        densities = logsumexp(self._jointly(values, noise, inflation), axis=0)
        return jnp.where(self.num_equations > 0, densities, 0)

    def linearise(self, values: Values, noise: Noise) -> Quadratic:
        """Each t's weight is at its mean, and is scaled to give Fisher's information on average.

        Without the weight, scoring crawls where most junctions fit exactly.
        """
        shares, sizes = self._posterior(values, noise)
        rows, white = self._rows(values, noise)
        freedom, equations = _freedom(noise), self.balance.equations
        robust = shares * (freedom + equations) / (freedom + sizes)
        slopes = -jnp.sum((robust[..., None] * white)[..., None] * rows, axis=(0, 2))
        squares = self.weights[None] * shares * robust * (1 - 2 / (freedom + equations + 2))
        roots = jnp.sum(jnp.sqrt(squares)[..., None, None] * rows, axis=0)
        slopes = jnp.pad(self.weights[:, None] * slopes, ((0, 0), (0, 3)))
        return Quadratic(slopes, roots, self.weights)

    def placement(self, values: Values, noise: Noise) -> Placement:
        """Each boundary's mean θ*, over the states in which it is free."""
        shares = self._posterior(values, noise)[0][..., None] * (1 - self.balance.locked)
        turns = jnp.sum(shares * self.balance.turns, axis=0) / (shares.sum(axis=0) + 1e-3)
        return Placement(self.sites + turns - self.measured, jnp.sqrt(self._variances(noise)[0][0]))

    def augment(self, rng_key: PRNGKeyArray, values: Values, noise: Noise) -> Observation:
        """The state by enumeration, and then the gamma weight that makes its t a normal."""
        state_key, weight_key = jax.random.split(rng_key)
        states = jax.random.categorical(state_key, self._jointly(values, noise), axis=0)
        rows, white = (of_state(states, each) for each in self._rows(values, noise))
        freedom, equations = _freedom(noise)[0], self.balance.equations[states, 0]
        shapes = jnp.maximum(self.weights * (freedom + equations) / 2, 1e-12)
        gammas = jax.random.gamma(weight_key, shapes, dtype=shapes.dtype)
        precisions = 2 * gammas / (freedom + jnp.vecdot(white, white))
        offsets = white - jnp.sum(rows * values[:, None, :9], axis=2)
        whitened = jnp.sqrt(precisions)[:, None, None] * jnp.dstack([rows, offsets[..., None]])
        return _Given(jnp.ones_like(self.weights), whitened, states, self)

    def gain(self, values: Values, noise: Noise) -> Float[Array, "junction"]:
        """In the log density over equal energies, which get a scale of the noise that suits them.

        It is what to expect were the junction held out, by generalised cross-validation.
        """
        equal = jnp.hstack([ones := jnp.ones_like(self.locks), 0 * ones] * 2)
        constant = replace(self, sites=self.measured).about(equal, noise, jnp.ones_like(self.unit))
        counts, freedom = self.num_equations, _freedom(noise)

        def rescale(_: int, inflation: Array) -> Array:
            shares, sizes = replace(constant, inflation=inflation)._posterior(equal, noise)
            squares = shares * sizes * (freedom + self.balance.equations) / (freedom + sizes)
            expected = jnp.sum(shares * self.balance.equations, axis=0) @ self.weights + 1
            return inflation * jnp.sqrt(expected / (squares.sum(axis=0) @ self.weights + 1))

        inflation = jax.lax.fori_loop(0, _RESCALINGS, rescale, constant.inflation)
        gains = self.log_prob(values, noise, self.inflation)
        gains -= constant.log_prob(equal, noise, inflation)
        return gains - counts * jnp.log(self.inflation * inflation)

    def review(
        self, values: Values, changes: Changes, noise: Noise, quadratic: Quadratic, leverages: Array
    ) -> dict[str, Array]:
        """
        Returns:
            angle: the residual as a turn of the normals, in radians, were all equally noisy.
            gain, equations: as `gain` and `num_equations` have them.
            robust: the mean of its Student's t weight.
            size, expected: log (1 + rᵀC⁻¹r/ν), and the model's mean of that.
            score, information: the first two derivatives of the log likelihood, over the posterior,
                as the contrast among the boundaries outside deep cusps is magnified.
            noise_slopes: the gradient of the log of the noise's size, by its parameters.
        """
        shares, sizes = self._posterior(values, noise)
        freedom, equations = _freedom(noise), self.balance.equations
        # ψ((ν + k)/2) − ψ(ν/2), for k equations.
        single = equations * jax.vmap(jax.grad(_log_gamma_ratio))(freedom[0] / 2)[None]
        expected = jnp.where(equations > 1, 2 / freedom, single)

        # The depth of a cusp is so well known that it would drown all other contrast.
        forces = Forces.of(values)
        fitted = forces.energies + self.locks * (forces.tips - forces.energies)
        is_shallow = jnp.where(fitted > _SHALLOW, jnp.ones_like(fitted), 0)
        level = jnp.sum(is_shallow * fitted) / (is_shallow.sum() + 1e-9)
        contrast = jnp.hstack([forces.energies - level, forces.torques, forces.tips - level])
        contrast *= jnp.tile(is_shallow, 3)
        information = jnp.sum(jnp.sum(quadratic.roots * contrast[:, None], axis=2) ** 2, axis=1)

        def log_size(noise: Noise) -> Array:
            return jnp.log(jnp.add(*self._variances(noise))).sum() / 6

        return {
            "angle": jnp.sqrt(self._squared_turns(values, self.inflation)),
            "gain": self.gain(values, noise),
            "equations": self.num_equations,
            "robust": jnp.sum(shares * (freedom + equations) / (freedom + sizes), axis=0),
            "size": jnp.sum(shares * jnp.log1p(sizes / freedom), axis=0),
            "expected": jnp.sum(shares * expected, axis=0),
            "score": jnp.vecdot(quadratic.slopes[:, :9], contrast) - leverages,
            "information": information + leverages,
            "noise_slopes": jax.grad(log_size)(noise),
        }

    @property
    def _chances(self) -> ByState:
        """Of each state, before the angles are seen."""
        return chances(self.locks)[: None if self.has_locks else 1]

    @property
    def _dihedrals(self) -> Triple:
        """Opposite each boundary."""
        return jnp.subtract(*reversed(others(self.measured))) % (2 * math.pi)

    def _balance(self, values: Values, turns: Triples) -> Balance:
        return Balance.of(values, (self.measured, self.sites, self.tips), self.locks, turns)

    def _log_rest(self, values: Values) -> ByState:
        """A state's chance, its Jacobian ∂r/∂(angles), and the density of the angles it leaves."""
        _, x, y, stiffnesses, _ = self.balance
        (x_i, x_j), (y_i, y_j) = others(stiffnesses * x), others(stiffnesses * y)
        locked, equations = self.balance.locked, self.balance.equations
        single = jnp.where(equations > 0, total(locked * (y_i - y_j)) / 2, math.sqrt(3) / 2)
        jacobians = jnp.where(equations > 1, total(x_i * y_j - y_i * x_j) / 3, single)

        # With no torque, two boundaries lean toward the side on which the stronger one is in line.
        stronger = jnp.subtract(*others(Forces.of(values).energies))
        leans = jnp.subtract(*others(self._dihedrals))[None] / 2
        one = total(locked * (leans + math.sqrt(3) / 2 * stronger[None]) ** 2)
        squares = jnp.where(equations > 0, one, 2 / 3 * total(leans**2)) / _LEAN**2
        unsettled = -(squares + (2 - equations) * math.log(2 * math.pi * _LEAN**2)) / 2
        return jnp.log(self._chances * jnp.abs(jacobians) + 1e-30) + unsettled

    def _variances(self, noise: Noise) -> tuple[Triples, Triples]:
        """σₖ² and d², which are the same in every state."""
        shared, stated, torque = jnp.exp(noise.T[:3, None, :, None])
        return self.unit * (_FLOOR + shared) + stated * self.errors[None] ** 2, self.unit * torque

    def _whitening(self, noise: Noise) -> Whitening:
        angles, torques = self._variances(noise)
        return self.balance.whitening(angles * self.balance.stiffnesses**2 + torques)

    def _rows(
        self, values: Values, noise: Noise
    ) -> tuple[Float[Array, "state junction 2 9"], Pairs]:
        """The slopes of the white residuals by the values but for γ″, and those residuals."""
        whiten, (_, x, y, *_) = self._whitening(noise), self.balance
        locked = self.balance.locked
        free, pulls = 1 - locked, [(x, y), (-y, x), (x, y)]
        parts = zip((free, free, locked), pulls, strict=True)
        rows = jnp.concatenate([of[..., None] * jnp.stack(xy, -1) for of, xy in parts], axis=2)
        return whiten.each(rows).mT, whiten(self.balance.residuals(values))

    def _jointly(self, values: Values, noise: Noise, inflation: Array | float = 1.0) -> ByState:
        """The log density of each state together with the angles."""
        whiten, freedom, equations = self._whitening(noise), _freedom(noise), self.balance.equations
        single = _log_gamma_ratio(freedom / 2) - jnp.log(math.pi * freedom) / 2
        constant = jnp.where(equations > 1, -math.log(2 * math.pi), equations * single)
        tails = jnp.log1p(self._sizes(whiten, values, inflation) / freedom)
        volume = jnp.log(whiten.first * whiten.second)
        return self.log_rest + constant + volume - (freedom + equations) / 2 * tails

    def _posterior(self, values: Values, noise: Noise) -> tuple[ByState, ByState]:
        """Each state's probability given the angles, and its rᵀC⁻¹r."""
        shares = jax.nn.softmax(self._jointly(values, noise, self.inflation), axis=0)
        return shares, self._sizes(self._whitening(noise), values, self.inflation)

    def _sizes(self, whiten: Whitening, values: Values, inflation: Array | float) -> ByState:
        white = inflation * whiten(self.balance.residuals(values))
        return white[..., 0] ** 2 + white[..., 1] ** 2

    def _squared_turns(self, values: Values, inflation: Array) -> Float[Array, "junction"]:
        """The least that would bring each junction to balance, in its likeliest state."""
        whiten = self.balance.whitening(self.balance.stiffnesses**2)
        return of_state(self._chances.argmax(axis=0), self._sizes(whiten, values, inflation))


@pytree
class _Given(Observation):
    """Normals with their states and weights drawn. Their white residuals are whitened·(values, 1).

    The states were drawn as if each junction had a whole vote, which the density allows for.
    """

    whitened: Float[Array, "junction 2 10"]
    states: Int[Array, "junction"]
    normals: Normals

    def log_prob(self, values: Values, noise: Noise, inflation: Array | float = 1.0) -> Array:
        white = jnp.sum(self.whitened[..., :9] * values[:, None, :9], 2) + self.whitened[..., 9]
        drawn = of_state(
            self.states, jax.nn.log_softmax(self.normals._jointly(values, noise), axis=0)
        )
        votes = self.normals.weights
        return jnp.where(votes > 0, (1 - votes) * drawn - jnp.vecdot(white, white) / 2, 0)

    def linearise(self, values: Values, noise: Noise) -> Quadratic:
        slopes = jax.grad(lambda at: self.log_prob(at, noise).sum())(values)
        return Quadratic(slopes, self.whitened[..., :9], self.weights)


def _freedom(noise: Noise) -> Float[Array, "1 junction"]:
    return FEWEST_DEGREES_OF_FREEDOM + jnp.exp(noise[None, :, 3])


def _log_gamma_ratio(x: Array) -> Array:
    """log Γ(x + ½) − log Γ(x), to 1e-4 from x = 1.5 on. `lgamma` takes a second to compile."""
    return jnp.log(x) / 2 - 1 / (8 * x) + 1 / (192 * x**3) - 1 / (640 * x**5)
