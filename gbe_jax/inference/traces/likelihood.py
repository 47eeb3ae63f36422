"""The density of a junction's three traces, under an energy that depends on the plane.

A trace fixes one of a plane's two parameters, and the triple line's direction l fixes the other.
So l is summed out:

    p(traces | γ) = mean over l of t(Σₖ γₖtₖ + γₖ′nₖ; 0, C) · Σᵢ<ⱼ sᵢ sⱼ sin ψᵢⱼ.

Here sₖ is the stiffness γₖ + γₖ″ times how far the boundary turns when its trace does, so the last
factor takes a density of forces to one of angles. It keeps its sign, so that an unstable balance
cancels the extra stable one that comes with it. Otherwise a field would gain by wiggles alone.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, softmax
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax.crystal.rotations import unit
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.herring import balance

NUM_LINES = 8
"""That each junction keeps, of the `_NUM_TRIED`."""

NOISE_MEDIANS = np.array([0.1, 1.0, 8.0, 2.0])
"""The scatter in radians, a factor on the stated errors, ν, and the power of cos(tilt) in a line's
chance to be met. A noise is the logarithm of these over their medians, with the prior N(0, 1)."""

_NUM_TRIED = 128
_GOLDEN = (5**0.5 - 1) / 2


class Traces(NamedTuple):
    """Junctions in the plane z = 0, each with some lines that it may have. A pytree.

    Attributes:
        energies: of the misorientation fit, pulled toward their mean as the map pulls the angles.
        kept: the share of any difference in energy that this pull leaves.
        variances: of each trace's direction, as stated.
        rates: how far a boundary turns about the line when its trace does.
        heights: the cosine of each line's tilt.
        proposed: the log density, up to a constant, with which each line was drawn.
    """

    energies: Float[Array, "junction 1 3"]
    kept: Float[Array, "junction 1 1"]
    variances: Float[Array, "junction 1 3"]
    tangents: Float[Array, "junction line 3 3"]
    normals: Float[Array, "junction line 3 3"]
    rates: Float[Array, "junction line 3"]
    heights: Float[Array, "junction line"]
    proposed: Float[Array, "junction line"]

    @classmethod
    def of(
        cls,
        seen: Dihedrals,
        energies: Float[np.ndarray, "junction 3"],
        pulls: Float[np.ndarray, "junction"],
        rng: np.random.Generator,
    ) -> Self:
        """With lines as a section meets them, if they point in all directions."""
        errors, kept = np.nan_to_num(seen.standard_errors), 1 - pulls[:, None]
        energies = kept * energies + (1 - kept) * energies.mean(axis=1, keepdims=True)
        squares = np.radians(errors) ** 2  # of the angles, each of which has two traces
        variances = np.maximum(squares.sum(axis=1, keepdims=True) / 2 - squares, 0)

        places = np.arange(_NUM_TRIED)
        heights = np.sqrt((places + rng.random((len(seen), 1))) / _NUM_TRIED)
        turns = 2 * np.pi * (places * _GOLDEN + rng.random((len(seen), 1)))
        flat = np.sqrt(1 - heights**2)
        lines = np.stack([flat * np.cos(turns), flat * np.sin(turns), heights], axis=-1)[:, :, None]
        tangents = seen.traces[:, None] - np.vecdot(seen.traces[:, None], lines)[..., None] * lines
        rates = heights[..., None] / np.vecdot(tangents, tangents)
        geometry = unit(tangents), np.cross(lines, unit(tangents)), rates, heights, 0 * heights
        return cls(
            *jax.device_put((energies[:, None], kept[:, None], variances[:, None], *geometry))
        )

    @quick_jit
    def thinned(self, noise: Float[Array, "4"], offsets: Float[Array, "junction 1"]) -> Self:
        """A few lines, drawn by uniform `offsets` from their posterior under the base fit."""
        densities, jacobians = self._factors(jnp.zeros((1, 1, 3, 3)), noise[None])
        densities += jnp.log(_positive(jacobians))
        edges = jnp.cumsum(softmax(densities, axis=1), axis=1)[:, None, :-1]
        places = (jnp.arange(NUM_LINES, dtype=float)[None] + offsets) / NUM_LINES
        chosen = jnp.arange(len(edges))[:, None], jnp.sum(edges < places[..., None], axis=2)
        return type(self)(*self[:3], *(each[chosen] for each in (*self[3:-1], densities)))

    def scores(
        self, changes: Float[Array, "junction change"], noise: Float[Array, "4"]
    ) -> tuple[
        Float[Array, "junction"], Float[Array, "junction change"], Float[Array, "junction 4"]
    ]:
        """Each junction's log likelihood up to a constant, and its gradients in both arguments.

        The changes are those in γ, γ′ and γ″ of each boundary: for each line, or for all alike.
        """

        def each(changes: Array, noise: Array) -> Array:
            densities, jacobians = self._factors(changes.reshape(len(changes), -1, 3, 3), noise)
            ratios = densities - self.proposed
            mean = jnp.vecdot(softmax(ratios, axis=1), jacobians)
            return logsumexp(ratios, axis=1) + jnp.log(_positive(mean))

        values, pull_back = jax.vjp(each, changes, jnp.tile(noise, (len(changes), 1)))
        slopes, noise_slopes = pull_back(jnp.ones_like(values))
        return values, slopes, noise_slopes

    def _factors(
        self, changes: Float[Array, "junction line 3 3"], noise: Float[Array, "junction 4"]
    ) -> tuple[Float[Array, "junction line"], Float[Array, "junction line"]]:
        """The log density of the line and the net force, and the Jacobian."""
        scatter, factor, freedom, power = (jnp.exp(noise) * NOISE_MEDIANS[None]).T[..., None]
        changes = self.kept[..., None] * changes
        tensions = self.energies + changes[..., 0]
        pulls = (self.tangents, tensions), (self.normals, changes[..., 1])
        per_line = jax.vmap(balance, in_axes=1, out_axes=1)
        net = per_line(
            *((axes, jnp.broadcast_to(sizes, self.rates.shape)) for axes, sizes in pulls)
        )
        measured = factor[..., None] ** 2 * self.variances * self.rates**2
        turns = self.energies**2 * (scatter[..., None] ** 2 + measured)
        sines = jnp.vecdot(jnp.roll(self.normals, -1, 2), jnp.roll(self.tangents, -2, 2))

        def pairs(each: Array) -> Array:
            return jnp.roll(each, -1, 2) * jnp.roll(each, -2, 2)

        determinants = jnp.sum(pairs(turns) * sines**2, axis=2)
        along = jnp.vecdot(self.tangents, net[:, :, None])
        jacobians = jnp.sum(pairs((tensions + changes[..., 2]) * self.rates) * sines, axis=2)
        squares = jnp.sum(turns * along**2, axis=2) / determinants
        tilts = jnp.log(power / 2) + (power - 2) * jnp.log(self.heights)
        tails = (freedom + 2) * jnp.log1p(squares / freedom)
        return tilts - (jnp.log(determinants) + tails) / 2, jacobians * jnp.sign(sines.sum(axis=2))


def _positive(x: Array) -> Array:
    """max(x, 0), rounded off."""
    return (x + jnp.sqrt(x**2 + 0.01)) / 2
