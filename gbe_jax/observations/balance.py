"""The geometry at which a junction balances, in each of its states, and its residual about that.

The *states* are: all boundaries free, each one locked, and several locked. A locked boundary lies
at its cusp's tip and takes up any torque, so only the equation along its normal is left.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gbe_jax.observations.observation import Values

# A stiffness is within this factor of the mean energy. No stable γ + γ″ is negative, and that near
# a cusp's tip holds for too short a turn.
_STIFFEST = 5.0

_IS_LOCKED = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])[:, None]
_HAS_EQUATION = np.array([[1.0, 1], [1, 0], [1, 0], [1, 0], [0, 0]])[:, None]

Triple = Float[Array, "junction 3"]
Triples = Float[Array, "state junction 3"]
Pairs = Float[Array, "state junction 2"]
ByState = Float[Array, "state junction"]


class Forces(NamedTuple):
    """A junction's values: γ and γ′ at each boundary's site, γ at its tip, and γ″ at its site."""

    energies: Triple
    torques: Triple
    tips: Triple
    curvatures: Triple

    @classmethod
    def of(cls, values: Values) -> Self:
        return cls(*jnp.split(values, 4, axis=1))


class Balance(NamedTuple):
    """Each state's balanced geometry under the fitted energy, about which r is linear in γ.

    Attributes:
        turns: from each site to θ*.
        cosines, sines: of θ*, counted from the normal of the boundary that is likeliest locked.
        stiffnesses: s. A locked boundary has none.
        offsets: what r has beside the forces that the junction reads.
    """

    turns: Triples
    cosines: Triples
    sines: Triples
    stiffnesses: Triples
    offsets: Pairs

    @classmethod
    def of(
        cls, values: Values, directions: tuple[Triple, ...], locks: Triple, turns: Triples
    ) -> Self:
        """With each free boundary turned so far from its site. `Normals` has the directions."""
        energies, torques, _, curvatures = (each[None] for each in Forces.of(values))
        measured, sites, tips = (each[None] for each in directions)
        free = 1 - _by_state(_IS_LOCKED, turns)
        turns = free * turns
        stiffnesses = free * jnp.clip(energies + curvatures, 1 / _STIFFEST, _STIFFEST)
        frames = of_state((locks[None] + 1 - free).argmax(axis=2).T, tips.T).T
        angles = jnp.where(free > 0, sites + turns, tips) - frames[..., None]
        balance = cls(turns, jnp.cos(angles), jnp.sin(angles), stiffnesses, jnp.zeros(()))
        noises = stiffnesses * (measured - sites) - energies * turns
        return balance._replace(offsets=balance.net(torques * turns, noises))

    @property
    def locked(self) -> Float[Array, "state 1 3"]:
        return _by_state(_IS_LOCKED, self.turns)

    @property
    def equations(self) -> Float[Array, "state 1"]:
        return equations_of(self.turns)

    def residuals(self, values: Values) -> Pairs:
        forces, locked = Forces.of(values), self.locked
        tensions = jnp.where(locked > 0, forces.tips[None], forces.energies[None])
        return self.offsets + self.net(tensions, (1 - locked) * forces.torques[None])

    def net(self, tensions: Triples, torques: Triples) -> Pairs:
        x, y = self.cosines, self.sines
        return jnp.stack([total(tensions * x - torques * y), total(tensions * y + torques * x)], -1)

    def whitening(self, variances: Triples) -> "Whitening":
        """For torques of these variances, in the boundaries that are free."""
        variances *= 1 - self.locked
        x, y = self.cosines, self.sines
        first, cross, second = (total(variances * each) for each in (y * y, -x * y, x * x))
        has_first, has_second = jnp.moveaxis(_by_state(_HAS_EQUATION, x) > 0, -1, 0)
        first = jnp.where(has_first, first + 1e-6 * second, 1)
        second = jnp.where(has_second, (1 + 1e-5) * second - cross**2 / first, 1)
        return Whitening(jax.lax.rsqrt(first), cross / first, jax.lax.rsqrt(second))


class Whitening(NamedTuple):
    """The inverse of a Cholesky factor. Its first row is the equation that one lock leaves."""

    first: ByState
    slope: ByState
    second: ByState

    def __call__(self, pairs: Pairs) -> Pairs:
        x, y = pairs[..., 0], pairs[..., 1]
        white = jnp.stack([self.first * x, self.second * (y - self.slope * x)], axis=-1)
        return white * _by_state(_HAS_EQUATION, white)

    def each(self, pairs: Float[Array, "state junction n 2"]) -> Float[Array, "state junction n 2"]:
        return jax.vmap(self.__call__, 2, 2)(pairs)


def chances(locks: Triple) -> ByState:
    """Of each state, from those of the boundaries' locks."""
    locked = jnp.asarray(_IS_LOCKED[:-1], locks.dtype)
    each = jnp.where(locked > 0, locks[None], 1 - locks[None])
    found = each[..., 0] * each[..., 1] * each[..., 2]
    return jnp.vstack([found, jnp.maximum(1 - found.sum(axis=0), 0)])


def equations_of(states: Array) -> Float[Array, "state 1"]:
    return _by_state(_HAS_EQUATION.sum(axis=-1), states)


def _by_state(table: np.ndarray, like: Array) -> Array:
    return jnp.asarray(table[: len(like)], like.dtype)


def of_state(states: Int[Array, "junction ..."], by_state: Array) -> Array:
    """Each junction's entry for its own state."""
    places = jnp.expand_dims(states, [0, *range(states.ndim + 1, by_state.ndim)])
    return jnp.take_along_axis(by_state, places, axis=0)[0]


def others(each: Array) -> tuple[Array, Array]:
    """Of the next boundary, and of the one after."""
    return jnp.roll(each, -1, axis=-1), jnp.roll(each, -2, axis=-1)


def total(each: Array) -> Array:
    """Over the three boundaries. Unrolled, it fuses, and a reduction does not."""
    return each[..., 0] + each[..., 1] + each[..., 2]
