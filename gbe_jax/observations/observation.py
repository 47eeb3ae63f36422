"""What the engine asks of a likelihood. Everything here is pure, and runs on the device."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from gbe_jax._pytrees import pytree
from gbe_jax.data.dihedrals import Dihedrals

Values = Float[Array, "junction read"]
"""The energies and derivatives that each junction reads, in an order of the observation's own."""
Changes = Float[Array, "draw junction read"]
"""How the values of a few posterior draws differ from those of the estimate."""
Noise = Float[Array, "junction parameter"]
"""Equal rows, so that one gradient gives each junction's own score."""


class NoisePrior(NamedTuple):
    """Independent normals on the parameters of the noise."""

    names: tuple[str, ...]
    mean: Float[np.ndarray, "parameter"]
    deviation: Float[np.ndarray, "parameter"]

    def log_density(self, noise: Float[Array, "parameter"]) -> Float[Array, ""]:
        return -jnp.sum(((noise - self.mean) / self.deviation) ** 2) / 2


class Quadratic(NamedTuple):
    """A weighted log likelihood near some values v₀: slopes·(v − v₀) − ‖roots (v − v₀)‖²/2.

    Attributes:
        roots: they may leave out the last reads.
        weights: of each junction's `log_prob`.
    """

    slopes: Values
    roots: Float[Array, "junction row read"]
    weights: Float[Array, "junction"]


class Placement(NamedTuple):
    """Where a junction is to read the energy, once a first fit has shown how it balances.

    Attributes:
        turns: of each normal about the line, from where it was measured, in radians.
        errors: the standard error of each measured normal.
    """

    turns: Float[Array, "junction 3"]
    errors: Float[Array, "junction 3"]


@pytree
class Observation:
    """Junctions that share a noise. Each array has a row a junction, or is one number.

    Attributes:
        weights: under which the records of one triple line count once together. Padding has 0.
    """

    noise_prior: ClassVar[NoisePrior]
    longest_step: ClassVar[float] = 0.2
    """In any energy: beyond it, the likelihood is far from its quadratic."""
    tolerance: ClassVar[float] = 0.05
    """Scoring ends at a step of this many posterior deviations. Its last steps add up slowly."""
    is_placed: ClassVar[bool] = False
    """Whether its noise moves its sites, so that it has a `placement`."""

    weights: Float[Array, "junction"]

    @property
    def num_equations(self) -> Float[Array, "junction"]:
        return jnp.full_like(self.weights, 2)

    def about(self, values: Values, noise: Noise, inflation: Array) -> Self:
        """With whatever its density takes from the fitted energy."""
        return self

    def log_prob(self, values: Values, noise: Noise, inflation: Array | float = 1.0) -> Array:
        """Each junction's log density, unweighted.

        A fit has seen its residuals, which are therefore smaller than errors by `inflation`.
        """
        raise NotImplementedError

    def linearise(self, values: Values, noise: Noise) -> Quadratic:
        raise NotImplementedError

    def review(
        self, values: Values, changes: Changes, noise: Noise, quadratic: Quadratic, leverages: Array
    ) -> dict[str, Array]:
        """What its `Source` wants to know of each junction, at the estimate."""
        return {}

    def placement(self, values: Values, noise: Noise) -> Placement:
        raise NotImplementedError

    def augment(self, rng_key: PRNGKeyArray, values: Values, noise: Noise) -> "Observation":
        """Given a draw of the latent variables that `log_prob` sums out."""
        return self

    def __getitem__(self, rows: Int[np.ndarray, "n"]) -> Self:
        return jax.tree.map(lambda leaf: leaf[rows] if np.ndim(leaf) else leaf, self)

    def for_each(self, noise: Float[Array, "parameter"]) -> Noise:
        return jnp.broadcast_to(noise, (len(self.weights), len(noise)))


def boundary_numbers(dihedrals: Dihedrals) -> Int[np.ndarray, "junction 3"]:
    """Two boundaries between other grains never have the same angle to so many digits."""
    return np.unique(dihedrals.disorientations.round(6), return_inverse=True)[1].reshape(-1, 3)


def design_effect(
    scores: Float[Array, "junction 3"], boundaries: Int[Array, "junction 3"], weights: Array
) -> Float[Array, ""]:
    """How many junctions say no more than one independent junction would.

    A boundary has several junctions, and carries its own plane and torque to each. So its scores
    agree, and their sum varies more than the likelihood assumes. Those numbered −1 are left out.
    """
    scores = jnp.where(boundaries < 0, 0, scores)
    sums = jax.ops.segment_sum((weights[:, None] * scores).ravel(), boundaries.ravel(), scores.size)
    return jnp.maximum(sums @ sums / (weights @ jnp.vecdot(scores, scores) + 1e-12), 1)
