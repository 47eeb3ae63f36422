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

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from gbe_jax._pytrees import pytree
from gbe_jax.crystal.rotations import unit
from gbe_jax.cusps.twinning import Twinning
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.observations import stereology
from gbe_jax.observations.observation import (
    Changes,
    Noise,
    NoisePrior,
    Observation,
    Quadratic,
    Values,
    boundary_numbers,
    design_effect,
)

NOISE_PRIOR = NoisePrior(
    (
        "log noise",
        "log twin noise",
        "log excess freedom",
        "log section scatter",
        "log odds of a stray",
    ),
    np.log([6.0, 6.0, 6.0, 1.0, 0.03]),
    np.array([1.0, 1.0, 0.8, 0.5, 1.0]),
)
FEWEST_DEGREES_OF_FREEDOM = 2.0
_LEAST_VARIANCE = np.radians(0.1).item() ** 2  # less is the rounding of a file
_LEAST_ENERGY = 0.02  # of a boundary that must give its junction a direction, over the others'
_WETTING = 0.02  # rounds the corner at which one energy exceeds the sum of the others
_OBLIQUITIES = np.radians([10, 170])
_THIRD = 2 * np.pi / 3

_STRAY_SCATTER = np.radians(35).item()  # of a stray's kink about 60°, that of any other junction

_IMAGINED_JUNCTIONS = 10  # whose scores are as large as a normal distribution's would be
_MOST_LEVERAGE = 0.9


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
    def of(cls, parameters: Float[Array, "... parameter"], rounding_left: Array) -> Self:
        noise, twin, tails, section, odds = jnp.exp(parameters).T
        freedom = FEWEST_DEGREES_OF_FREEDOM + tails
        return cls(noise, twin, freedom, section, odds / (1 + odds), rounding_left)


@pytree
class Angles(Observation):
    """A junction's values are z, and then the energy of each boundary on some planes.

    Attributes:
        angles, variances: as measured, in radians.
        aslant: 1 in a section, whose lines may lie at any tilt.
        order: the twin's place in the junction, and then those of the other two.
        cosines: of the true angles from the twin to those two, at each inclination of the line.
        slopes: how each cosine falls as the kink in the section grows.
        gains: the square of the section's kink over the true one.
        may_stray: 1 for a coherent twin in a map, and otherwise 0.
        contrast_errors: e at each twin, and 0 at other boundaries.
        boundaries: a number for each pair of grains, or −1 for a twin.
        given: where it is not 0, an energy that stands in place of the field's.
    """

    noise_prior = NOISE_PRIOR

    angles: Float[Array, "junction 3"]
    variances: Float[Array, "junction 3"]
    aslant: Float[Array, "junction"]
    order: Int[Array, "junction 3"]
    cosines: Float[Array, "junction inclination 2"]
    slopes: Float[Array, "junction inclination 2"]
    gains: Float[Array, "junction inclination"]
    may_stray: Float[Array, "junction"]
    contrast_errors: Float[Array, "junction 3"]
    boundaries: Int[Array, "junction 3"]
    given: Float[Array, "junction 3"]

    @classmethod
    def of(
        cls,
        dihedrals: Dihedrals,
        twinning: Twinning,
        weights: Float[np.ndarray, "junction"],
        contrast_error: float,
        columnar: bool,
    ) -> Self:
        """Do the geometry that no energy changes. In a `columnar` film all lines stand upright."""
        angles, aslant = np.radians(dihedrals.angles), dihedrals.sectioned & (not columnar)
        variances = np.nan_to_num(np.radians(dihedrals.standard_errors) ** 2) + _LEAST_VARIANCE
        rows = np.arange(len(angles))
        order = (twinning.is_twin.argmax(axis=1) + np.arange(3)[:, None]) % 3
        # With the twin along x, boundary 1 lies beyond grain 2, and boundary 2 before grain 1.
        azimuths = np.stack([angles[rows, order[2]], -angles[rows, order[1]]])
        crossing = np.clip((azimuths.sum(axis=0) + np.pi) / 2, *_OBLIQUITIES)
        heights = twinning.heights[rows, order[0]]
        lines = np.where(
            aslant[:, None, None], stereology.lines_in_twin(crossing, heights), [0, 0, 1]
        )
        cosines, slopes, gains = (each.T for each in _across(lines.swapaxes(0, 1), azimuths))
        build: Any = cls  # from arrays that are still on the host
        return build(
            weights=weights,
            angles=angles,
            variances=variances,
            aslant=1.0 * aslant,
            order=order.T,
            cosines=cosines,
            slopes=slopes,
            gains=gains,
            may_stray=1.0 * (np.isfinite(dihedrals.contrast_errors) & np.isfinite(heights)),
            contrast_errors=contrast_error * twinning.is_twin,
            boundaries=np.where(twinning.is_twin, -1, boundary_numbers(dihedrals)),
            given=0 * angles,
        )

    @property
    def num_equations(self) -> Float[Array, "junction"]:
        return jnp.maximum(2 - jnp.sum(self.boundaries < 0, axis=1, dtype=self.weights.dtype), 0)

    def __call__(self, energies: Float[Array, "junction 3"], noise: AngleNoise) -> Array:
        """Each junction's log density, by the radian. The scale of the energies does not matter."""
        return self._log_density(self._as_seen(energies, noise.rounding_left), noise, 1.0)

    def log_prob(self, values: Values, noise: Noise, inflation: Array | float = 1.0) -> Array:
        return self._log_density(self._seen(values), AngleNoise.of(noise, values[:, 0]), inflation)

    def linearise(self, values: Values, noise: Noise) -> Quadratic:
        """The information is that of normal errors, scaled to match the scores."""
        own, (seen, pull_back) = AngleNoise.of(noise, values[:, 0]), jax.vjp(self._seen, values)
        scores = jax.grad(lambda at: self._log_density(at, own, 1.0).sum())(seen)
        _, turn = jax.linearize(lambda at: self._standardised(at, own), seen)
        units = jnp.broadcast_to(jnp.eye(3, dtype=seen.dtype)[:, None], (3, *seen.shape))
        roots = jax.vmap(turn, out_axes=2)(units)

        ratios = jnp.vecdot(scores, scores) / (jnp.sum(roots**2, axis=(1, 2)) + 1e-30)
        efficiency = jnp.zeros_like(ratios)
        for count in (1, 2):
            shares = jnp.where(self.num_equations == count, self.weights, 0)
            mean = (shares @ ratios + _IMAGINED_JUNCTIONS) / (shares.sum() + _IMAGINED_JUNCTIONS)
            efficiency = jnp.where(self.num_equations == count, mean, efficiency)
        weights = self.weights / design_effect(scores, self.boundaries, self.weights)
        (slopes,) = pull_back(weights[:, None] * scores)
        (roots,) = jax.vmap(pull_back, 1, 1)(jnp.sqrt(weights * efficiency)[:, None, None] * roots)
        return Quadratic(slopes, roots, weights)

    def review(
        self, values: Values, changes: Changes, noise: Noise, quadratic: Quadratic, leverages: Array
    ) -> dict[str, Array]:
        """The angles in degrees that are `expected` of each junction, had its line not been fitted.

        To first order, the line's other records pull as this one does, as a repeat would.
        """
        pulls = jnp.mean(changes * jnp.vecdot(changes, quadratic.slopes[None])[..., None], axis=0)
        remaining = self.weights * (1 - jnp.minimum(leverages, _MOST_LEVERAGE))
        left_out = values - pulls / jnp.maximum(remaining, 1e-30)[:, None]
        return {"expected": self.expected_degrees(left_out)}

    def expected_degrees(self, values: Values) -> Float[Array, "junction 3"]:
        """The angles to expect before any is seen.

        Nothing says how a boundary crosses a twin, so it is taken to cross squarely. Of a junction
        with two twins nothing is known.
        """
        energies, is_twin, count = self._seen(values), self.boundaries < 0, self.num_equations
        crossing = jnp.sum(jnp.where(is_twin, 0, energies), axis=1, keepdims=True) / 2
        known = jnp.where(is_twin & (count == 1)[:, None], energies / _positive(crossing), 1)
        return jnp.degrees(_young(_scaled(jnp.where(count[:, None] == 2, energies, known)).T)[0].T)

    def _seen(self, values: Values) -> Float[Array, "junction 3"]:
        energies = values[:, 1:].reshape(len(values), 3, -1).mean(axis=2)
        return self._as_seen(jnp.where(self.given > 0, self.given, energies), values[:, 0])

    def _as_seen(self, energies: Array, rounding_left: Array) -> Float[Array, "junction 3"]:
        """Each junction's energies, with a twin's drawn toward the mean of the other two."""
        others = (energies.sum(axis=1, keepdims=True) - energies) / 2
        shares = jnp.reshape(rounding_left, (-1, 1)) * self.contrast_errors
        return _scaled(energies + shares * (others - energies))

    def _untwinned(self, energies: Array, noise: AngleNoise) -> tuple[Array, Array]:
        """The three angles' misses, and their variances in each band of the line's tilt."""
        expected, cosines = _young(energies.T)
        own = self.variances.T + jnp.radians(noise.noise_degrees).reshape(1, -1) ** 2
        factors = (noise.section_scatter**2 * self.aslant)[None, None]
        return self.angles.T - expected, own[None] + factors * stereology.section_variances(cosines)

    def _twinned(self, energies: Array, noise: AngleNoise) -> tuple[Array, Array]:
        """The kink's miss and its variance, at each inclination of the line."""
        twin, *others = jnp.take_along_axis(energies, self.order, axis=1).T[:, None]
        (one, other), cosines, slopes = map(_positive, others), self.cosines.T, self.slopes.T
        imbalance = twin + one * cosines[0] + other * cosines[1]
        scatter = jnp.radians(noise.twin_noise_degrees).reshape(1, -1)
        variances = self._at_twin(self.variances)[None] + self.gains.T * scatter**2
        return imbalance / (one * slopes[0] + other * slopes[1]), variances

    def _at_twin(self, each: Float[Array, "junction 3"]) -> Float[Array, "junction"]:
        return jnp.take_along_axis(each, self.order[:, :1], axis=1)[:, 0]

    def _log_density(self, energies: Array, noise: AngleNoise, inflation: Array | float) -> Array:
        nu = jnp.reshape(noise.degrees_of_freedom, (1, -1))

        misses, variances = self._untwinned(energies, noise)
        # As if boundary k turned by itself with the variance uₖ, so that vₖ = uᵢ + uⱼ.
        v1, v2, v3 = variances.swapaxes(0, 1)
        u1, u2, u3 = (v2 + v3 - v1) / 2, (v3 + v1 - v2) / 2, (v1 + v2 - v3) / 2
        e1, e2, e3 = ((inflation * misses) ** 2)[:, None]
        determinants = jnp.maximum(u1 * u2 + u2 * u3 + u3 * u1, _LEAST_VARIANCE**2 / 2)
        squares = jnp.maximum(u1 * e1 + u2 * e2 + u3 * e3, 0) / determinants
        tails = jnp.exp(-(nu + 2) / 2 * jnp.log(1 + squares / nu)) * jax.lax.rsqrt(determinants)
        untwinned = jnp.asarray(stereology.BAND_SHARES, tails.dtype) @ tails / (2 * math.pi)

        misses, variances = self._twinned(energies, noise)
        tails = jnp.exp(-(nu + 1) / 2 * jnp.log(1 + (inflation * misses) ** 2 / (nu * variances)))
        # Stirling's series for the t's constant is good to 0.001, and far quicker than log Γ.
        constant = -math.log(2 * math.pi) / 2 - 1 / (4 * nu) + 1 / (24 * nu**3)
        own = jnp.exp(constant[0]) * jnp.mean(tails * jax.lax.rsqrt(variances), axis=0)
        spread = jnp.sqrt(self._at_twin(self.variances) + _STRAY_SCATTER**2)
        stray = norm.pdf(math.pi - self._at_twin(self.angles), _THIRD / 2, spread)
        twinned = own + noise.stray_share * self.may_stray * (stray - own)

        densities = jnp.select(
            [self.num_equations > 1, self.num_equations > 0], [untwinned, twinned], 1
        )
        return jnp.log(densities + jnp.finfo(densities.dtype).tiny ** 0.5)

    def _standardised(self, energies: Array, noise: AngleNoise) -> Float[Array, "junction 3"]:
        """Misses whose squares would sum to the deviance, were the errors normal."""
        misses, variances = self._untwinned(energies, noise)
        precisions = jnp.tensordot(
            jnp.asarray(stereology.BAND_SHARES, misses.dtype), 1 / variances, 1
        )
        untwinned = misses * jax.lax.stop_gradient(jnp.sqrt(precisions / 1.5))  # three make two
        misses, variances = self._twinned(energies, noise)
        twinned = jnp.mean(misses * jax.lax.rsqrt(3 * variances), axis=0)
        return jnp.where(self.num_equations[None] > 1, untwinned, twinned[None]).T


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


def _across(
    lines: Float[np.ndarray, "inclination junction 3"], azimuths: Float[np.ndarray, "2 junction"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `cosines`, `slopes` and `gains` of `Angles`, from the traces seen along each line."""

    def seen(azimuths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        traces = np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], axis=-1)
        across = traces - np.vecdot(traces, lines)[..., None] * lines
        return unit(across), np.abs(lines[..., 2]) / np.vecdot(across, across)

    (arms, rates), (twin, _) = seen(azimuths[:, None]), seen(np.zeros(1))
    cosines = np.vecdot(arms, twin)
    sines = np.sqrt(np.maximum(1 - cosines**2, np.sin(_OBLIQUITIES[0]) ** 2))
    # Each arm takes half of the kink, and turns `rates` times as far about the line.
    return cosines, sines * rates / 2, rates.mean(axis=0) ** -2
