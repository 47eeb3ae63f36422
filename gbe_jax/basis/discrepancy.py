"""The ε of γ = Σ βᵢφᵢ + ε: energy that varies on scales finer than the basis.

ε is a Gaussian process with the crystal's symmetry. Its size depends on the energy, since cusps
point downward, and is greater beside a cusp that holds boundaries. Its correlation is
exp(−κ²(1 − ψ·ψ′)), with ψ the unit vector of the finest basis functions, so it falls off within a
fraction of a bump. Random Fourier features of ψ make a draw of it one function, which any set of
boundaries can be put to.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, Int

from gbe_jax._precision import full_precision
from gbe_jax.basis.field import Field
from gbe_jax.basis.site import root

_ROUGHNESS = 3.5  # κ
_NUM_FREQUENCIES = 256


class Discrepancy(NamedTuple):
    """A pytree.

    Attributes:
        energies, deviations: for each interface, the standard deviation of ε at some energies.
        owners: 1 for each interface's coefficients.
        shifts: the coefficients of errors that whole interfaces share, each as one standard normal.
        at_cusps: the coefficients of further deviations, which add to that in quadrature.
        is_fine: 1 for the basis functions that make up ψ.
    """

    energies: Float[ArrayLike, "knot"]
    deviations: Float[ArrayLike, "interface knot"]
    owners: Float[ArrayLike, "interface coefficient"]
    shifts: Float[ArrayLike, "shift coefficient"]
    at_cusps: Float[ArrayLike, "shape coefficient"]
    is_fine: Float[ArrayLike, "coefficient"]
    frequencies: Float[ArrayLike, "coefficient frequency"]

    @classmethod
    def of(cls, field: Field, fixed: xr.Dataset) -> Self:
        """From a fit's `unresolved_detail`, `_cusps` and `_ratios`. One that it lacks is zero."""
        table = fixed.get("unresolved_detail", xr.DataArray(np.zeros(2), {"energy": [0.0, 1.0]}))
        none = np.zeros((0, field.num_coefficients))
        owners = np.zeros((len(field.blocks), field.num_coefficients))
        at_cusps, shifts = (fixed.get(f"unresolved_{name}", none) for name in ("cusps", "ratios"))
        for row, own in zip(owners, field.blocks.values(), strict=True):
            row[own] = 1
        is_fine = field.is_fine + 1e-3
        # The legacy generator, since NumPy promises never to change its stream.
        frequencies = np.random.RandomState(0).normal(
            0, _ROUGHNESS, (len(is_fine), _NUM_FREQUENCIES)
        )
        parts = (
            table["energy"],
            np.atleast_2d(table),
            owners,
            shifts,
            at_cusps,
            is_fine,
            frequencies,
        )
        return cls(*map(np.asarray, parts))

    @full_precision()
    def deviation(
        self, values: Float[Array, "n coefficient"], energies: Float[Array, "n"]
    ) -> Float[Array, "n"]:
        """The standard deviation of ε, from the basis and the posterior mean of γ."""
        shifts = jnp.asarray(self.shifts, values.dtype)
        return _in_quadrature(self._local(values, energies), shifts @ values.T)

    @full_precision()
    def _local(self, values: Array, energies: Array) -> Float[Array, "n"]:
        """Without the `shifts`."""
        knots, tables, owners, _, at_cusps = (jnp.asarray(part, values.dtype) for part in self[:5])
        each = jnp.stack([jnp.interp(energies, knots, table) for table in tables])
        own = (
            jnp.take_along_axis(each, jnp.argmax(owners @ jnp.abs(values.T), 0)[None], 0)[0]
            if len(each) > 1
            else each[0]
        )
        return _in_quadrature(own, at_cusps @ values.T)

    @full_precision()
    def features(
        self, values: Float[Array, "n coefficient"], mean: Float[ArrayLike, "coefficient"]
    ) -> Float[Array, "n 2*frequency"]:
        """ε = features·η for white η, from the basis and the posterior mean of β."""
        shifts, is_fine, frequencies, mean = (
            jnp.asarray(part, values.dtype) for part in (self.shifts, *self[-2:], mean)
        )
        fine = values * is_fine[None]
        phases = fine * jax.lax.rsqrt(jnp.vecdot(fine, fine) + 1e-20)[:, None] @ frequencies
        sizes = self._local(values, values @ mean) / _NUM_FREQUENCIES**0.5
        features = sizes[:, None] * jnp.hstack([jnp.cos(phases), jnp.sin(phases)])
        # Each shift borrows one η of the hundreds, which ties it to the rest by next to nothing.
        return features.at[:, : len(shifts)].add(values @ shifts.T)

    @jax.jit
    @full_precision()
    def add_to(
        self,
        values: Float[Array, "n coefficient"],
        mean: Float[ArrayLike, "coefficient"],
        coefficients: Float[ArrayLike, "draw coefficient"],
        white: Float[ArrayLike, "draw 2*frequency"],
    ) -> Float[Array, "draw n"]:
        """γ, for draws of β and of η. It is clipped, since walls stand only at the data."""
        coefficients, white = (jnp.asarray(part, values.dtype) for part in (coefficients, white))
        return jnp.maximum(coefficients @ values.T + white @ self.features(values, mean).T, 0)


def _in_quadrature(first: Float[Array, "n"], others: Float[Array, "part n"]) -> Float[Array, "n"]:
    """Unlike `jnp.hypot`, with a gradient where all are zero."""
    return root(first**2 + jnp.sum(others**2, axis=0))


def white_noise(labels: Int[np.ndarray, "draw label"]) -> Float[np.ndarray, "draw 2*frequency"]:
    """The η of each draw, which follows from its (seed, chain, draw) and so is not stored."""
    streams = map(np.random.default_rng, np.abs(labels).tolist())
    return np.array([rng.standard_normal(2 * _NUM_FREQUENCIES) for rng in streams])
