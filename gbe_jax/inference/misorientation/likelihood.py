"""The density of a junction's angles, given the energies of its three boundaries.

The angles are the response: with noise this large in a design matrix, the energies would flatten.

With no twin, the true angles scatter about Young's, γₖ ∝ sin ψₖ. A section adds the scatter of
`stereology`, with the line's tilt summed out, and measuring adds the standard errors.

A twin lies in a cusp and bears any torque, so only the balance along it remains:

    γ_T + γ₁ cos ψ(T, 1) + γ₂ cos ψ(T, 2) = 0.

This gives the kink of the boundary that crosses the twin, with that boundary's inclination summed
out. Where two twins meet, no equation remains. Every scatter is Student's t.

Two things go wrong at a twin in a map. The rounding is undone only so well, so the twin seems to
differ too little from the other boundaries by the share z·e, for the mean `contrast_errors` e
and one standard normal z. And some junctions are strays, whose kink says nothing: a probe has
joined the wrong boundaries, or the twin leaves its plane at the very end.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from gbe_jax.crystal.rotations import unit
from gbe_jax.data.dihedrals import Dihedrals, mean_contrast_error
from gbe_jax.inference.misorientation import stereology

_LEAST_VARIANCE = np.radians(0.1).item() ** 2  # less is the rounding of a file
_LEAST_ENERGY = 0.02  # of a boundary that must give its junction a direction, over the others'
_WETTING = 0.02  # rounds the corner at which one energy exceeds the sum of the others
_OBLIQUITIES = np.radians([10, 170])
_THIRD = 2 * np.pi / 3

_STRAY_SCATTER = np.radians(35).item()  # of a stray's kink about 60°, that of any other junction

_MEDIANS, _SPREADS = (6.0, 6.0, 6.0, 1.0, 0.03), (1.0, 1.0, 0.8, 0.5, 1.0)
"""The log-normal priors of `AngleNoise`: of the degrees of freedom beyond 2, and of the odds of a
stray."""


class AngleNoise(NamedTuple):
    """What the likelihood learns besides the energies: numbers, or one for each junction.

    Attributes:
        noise_degrees: the scatter of true angles about Young's, as torques cause it.
        twin_noise_degrees: the same for the kink at a twin.
        degrees_of_freedom: of Student's t.
        section_scatter: a factor on the section's own scatter; 1 if lines point in all directions.
        stray_share: of a map's junctions with a coherent twin.
        rounding_left: z.
    """

    noise_degrees: Float[Array, "..."]
    twin_noise_degrees: Float[Array, "..."]
    degrees_of_freedom: Float[Array, "..."]
    section_scatter: Float[Array, "..."]
    stray_share: Float[Array, "..."]
    rounding_left: Float[Array, "..."]

    @classmethod
    def from_white(cls, *white: Array) -> Self:
        """From six numbers that are standard normal under the prior."""
        terms = zip(_MEDIANS, _SPREADS, white[:-1], strict=True)
        noise, twin, tails, section, odds = (m * jnp.exp(s * each) for m, s, each in terms)
        return cls(noise, twin, 2 + tails, section, odds / (1 + odds), white[-1])


class Untwinned(NamedTuple):
    """Junctions with no twin, in radians. Boundaries come first, so that they vectorise."""

    rows: Int[Array, "junction"]
    angles: Float[Array, "3 junction"]
    variances: Float[Array, "3 junction"]
    aslant: Float[Array, "junction"] | None  # 1 in a section; None if no junction is

    def log_densities(self, energies: Array, noise: AngleNoise) -> Array:
        expected, cosines = _young(energies)
        variances = (self.variances + jnp.radians(noise.noise_degrees).reshape(1, -1) ** 2)[None]
        shares = jnp.ones((1, 1), energies.dtype)
        if self.aslant is not None:
            factors = (noise.section_scatter**2 * self.aslant)[None, None]
            variances = variances + factors * stereology.section_variances(cosines)
            shares = jnp.asarray(stereology.BAND_SHARES[:, None], energies.dtype)
        # As if boundary k turned by itself with the variance uₖ, so that vₖ = uᵢ + uⱼ.
        v1, v2, v3 = variances.swapaxes(0, 1)
        u1, u2, u3 = (v2 + v3 - v1) / 2, (v3 + v1 - v2) / 2, (v1 + v2 - v3) / 2
        e1, e2, e3 = ((self.angles - expected) ** 2)[:, None]
        determinants = jnp.maximum(u1 * u2 + u2 * u3 + u3 * u1, _LEAST_VARIANCE**2 / 2)
        squares = jnp.maximum(u1 * e1 + u2 * e2 + u3 * e3, 0) / determinants
        nu = jnp.reshape(noise.degrees_of_freedom, (1, -1))
        tails = jnp.exp(-(nu + 2) / 2 * jnp.log(1 + squares / nu))
        return _log_sum(shares * tails * jax.lax.rsqrt(determinants)) - np.log(2 * np.pi).item()


class Twinned(NamedTuple):
    """Junctions with one twin, at each inclination that their line may have.

    Attributes:
        boundaries: the twin's place in each junction, and then those of the other two.
        cosines: of the true angles from the twin to those two.
        slopes: how each cosine falls as the kink in the section grows.
        gains: the square of the section's kink over the true one.
        kinks, variances: as measured. The kink is 180° less the angle opposite the twin.
        may_stray: 1 for a coherent twin in a map, and otherwise 0. None if there is no map.
    """

    rows: Int[Array, "junction"]
    boundaries: Int[Array, "3 junction"]
    cosines: Float[Array, "2 inclination junction"]
    slopes: Float[Array, "2 inclination junction"]
    gains: Float[Array, "inclination junction"]
    kinks: Float[Array, "junction"]
    variances: Float[Array, "junction"]
    may_stray: Float[Array, "junction"] | None

    def log_densities(self, energies: Array, noise: AngleNoise) -> Array:
        twin, one, other = jnp.take_along_axis(energies, self.boundaries, axis=0)[:, None]
        one, other = _positive(one), _positive(other)
        imbalance = twin + one * self.cosines[0] + other * self.cosines[1]
        misses = imbalance / (one * self.slopes[0] + other * self.slopes[1])
        scatter = jnp.radians(noise.twin_noise_degrees).reshape(1, -1)
        variances = self.variances[None] + self.gains * scatter**2
        nu = jnp.reshape(noise.degrees_of_freedom, (1, -1))
        tails = jnp.exp(-(nu + 1) / 2 * jnp.log(1 + misses**2 / (nu * variances)))
        # Stirling's series for the t's constant is good to 0.001, and far quicker than log Γ.
        constant = -np.log(2 * np.pi).item() / 2 - 1 / (4 * nu) + 1 / (24 * nu**3)
        own = jnp.exp(constant[0]) * jnp.mean(tails * jax.lax.rsqrt(variances), axis=0)
        if self.may_stray is None:
            return _log_sum(own[None])
        stray = norm.pdf(self.kinks, _THIRD / 2, jnp.sqrt(self.variances + _STRAY_SCATTER**2))
        share = noise.stray_share * self.may_stray
        return _log_sum(jnp.stack([(1 - share) * own, share * stray]))


class AngleLikelihood(NamedTuple):
    """The log density of each junction's angles, as a function of its energies. A pytree.

    Attributes:
        contrast_errors: e at each twin, and 0 at other boundaries.
    """

    untwinned: Untwinned
    twinned: Twinned
    contrast_errors: Float[Array, "junction 3"]

    @classmethod
    def of(
        cls,
        dihedrals: Dihedrals,
        is_twin: Bool[np.ndarray, "junction 3"],
        twin_heights: Float[np.ndarray, "junction 3"],
        columnar: bool = False,
    ) -> Self:
        """Sort the junctions by their twins, and do the geometry that no energy changes.

        Args:
            dihedrals: the junctions.
            is_twin: which boundaries have a twin's misorientation.
            twin_heights: the component of a twin's normal across the section, or NaN.
            columnar: whether all lines stand upright, so that a section shows the true angles.
        """
        angles, aslant = np.radians(dihedrals.angles), dihedrals.sectioned & (not columnar)
        variances = np.nan_to_num(np.radians(dihedrals.standard_errors) ** 2) + _LEAST_VARIANCE
        rows = np.flatnonzero(~is_twin.any(axis=1))
        factors = aslant[rows].astype(float) if aslant.any() else None
        untwinned = Untwinned(*jax.device_put((rows, angles[rows].T, variances[rows].T, factors)))

        rows = np.flatnonzero(is_twin.sum(axis=1) == 1)
        order = (is_twin[rows].argmax(axis=1) + np.arange(3)[:, None]) % 3
        # With the twin along x, boundary 1 lies beyond grain 2, and boundary 2 before grain 1.
        azimuths = np.stack([angles[rows, order[2]], -angles[rows, order[1]]])
        lines = np.broadcast_to([0.0, 0.0, 1.0], (len(rows), 1, 3))
        if aslant.any():
            crossing = np.clip((azimuths.sum(axis=0) + np.pi) / 2, *_OBLIQUITIES)
            tilted = stereology.lines_in_twin(crossing, twin_heights[rows, order[0]])
            lines = np.where(aslant[rows, None, None], tilted, lines)
        measured = np.pi - angles[rows, order[0]], variances[rows, order[0]]
        in_map, is_coherent = map(np.isfinite, (dihedrals.contrast_errors, twin_heights))
        may_stray = 1.0 * (in_map[rows] & is_coherent[rows, order[0]]) if in_map.any() else None
        parts = rows, order, *_across(lines.swapaxes(0, 1), azimuths), *measured, may_stray
        errors = twin_errors(dihedrals, is_twin)
        return cls(untwinned, Twinned(*jax.device_put(parts)), jax.device_put(errors))

    def __call__(
        self, energies: Float[Array, "junction 3"], noise: AngleNoise
    ) -> Float[Array, "junction"]:
        """Densities are by the radian. The scale of the energies does not matter."""
        energies = _scaled(self._as_seen(energies, noise.rounding_left))
        densities = jnp.zeros(len(energies), energies.dtype)
        for part in (self.untwinned, self.twinned):
            local = AngleNoise(*(each[part.rows] if jnp.ndim(each) else each for each in noise))
            own = part.log_densities(energies[part.rows].T, local)
            densities = densities.at[part.rows].set(own, unique_indices=True)
        return densities

    def _as_seen(self, energies: Array, rounding_left: Array) -> Float[Array, "junction 3"]:
        """Each junction's energies, drawn toward the mean of those that are no twin's."""
        others = jnp.ones_like(energies).at[self.twinned.rows, self.twinned.boundaries[0]].set(0)
        means = jnp.average(energies, axis=1, weights=others, keepdims=True)
        return energies + jnp.reshape(rounding_left, (-1, 1)) * self.contrast_errors * (
            means - energies
        )

    @jax.jit
    def expected_degrees(
        self, energies: Float[Array, "junction 3"], rounding_left: Array
    ) -> Float[Array, "junction 3"]:
        """The angles to expect before any is seen.

        Nothing says how a boundary crosses a twin, so it is taken to cross squarely. Of a junction
        with two twins nothing is known.
        """
        rows, places = self.twinned.rows, self.twinned.boundaries
        energies = self._as_seen(energies, rounding_left)
        crossing = energies[rows[None], places[1:]].mean(axis=0)
        known = jnp.ones_like(energies).at[self.untwinned.rows].set(energies[self.untwinned.rows])
        known = known.at[rows, places[0]].set(energies[rows, places[0]] / _positive(crossing))
        return jnp.degrees(young_angles(known))


def twin_errors(
    dihedrals: Dihedrals, is_twin: Bool[np.ndarray, "junction 3"]
) -> Float[np.ndarray, "junction 3"]:
    """One e for all twins, or the data would seem to tell z by comparing maps."""
    return is_twin * mean_contrast_error(dihedrals.contrast_errors[is_twin.sum(axis=1) == 1])


def young_angles(energies: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
    """The angle opposite each boundary at which three tensions balance, in radians."""
    return jnp.moveaxis(_young(jnp.moveaxis(_scaled(energies), -1, 0))[0], 0, -1)


def _young(energies: Float[Array, "3 ..."]) -> tuple[Array, Array]:
    """The angles and their cosines. The forces form a triangle, whose exterior angles they are."""
    a, b, c = _positive(energies)
    # tan(ψₖ/2) = (s − γₖ)/r, for the half perimeter s and the inradius r. These lengths vanish at
    # wetting, and are kept positive beyond it.
    gaps = jnp.stack([b + c - a, c + a - b, a + b - c])
    gaps = (
        gaps + jnp.sqrt(gaps**2 + (_WETTING * jnp.minimum(jnp.minimum(a, b), c))[None] ** 2)
    ) / 2
    tangents = (
        gaps * jax.lax.rsqrt(gaps[0] * gaps[1] * gaps[2] / (gaps[0] + gaps[1] + gaps[2]))[None]
    )
    first, second = 2 * jnp.arctan(tangents[:2])
    angles = jnp.stack([first, second, 2 * jnp.pi - first - second])
    return angles, (1 - tangents**2) / (1 + tangents**2)


def _scaled(energies: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
    return energies * jax.lax.rsqrt(jnp.mean(energies**2, axis=-1, keepdims=True))


def _positive(energies: Array) -> Array:
    return (energies + jnp.sqrt(energies**2 + _LEAST_ENERGY**2)) / 2


def _log_sum(densities: Float[Array, "term junction"]) -> Float[Array, "junction"]:
    return jnp.log(densities.sum(axis=0) + jnp.finfo(densities.dtype).tiny ** 0.5)


def _across(
    lines: Float[np.ndarray, "inclination junction 3"], azimuths: Float[np.ndarray, "2 junction"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `cosines`, `slopes` and `gains` of `Twinned`, from the traces seen along each line."""

    def seen(azimuths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        traces = np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], axis=-1)
        across = traces - np.vecdot(traces, lines)[..., None] * lines
        return unit(across), np.abs(lines[..., 2]) / np.vecdot(across, across)

    (arms, rates), (twin, _) = seen(azimuths[:, None]), seen(np.zeros(1))
    cosines = np.vecdot(arms, twin)
    sines = np.sqrt(np.maximum(1 - cosines**2, np.sin(_OBLIQUITIES[0]) ** 2))
    # Each arm takes half of the kink, and turns `rates` times as far about the line.
    return cosines, sines * rates / 2, rates.mean(axis=0) ** -2
