"""Weighted normal equations of the Herring system, for one noise model."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from gbe_jax.inference.symmetric.batch import Batch
from gbe_jax.inference.symmetric.noise import Forces, Noise, inverse_cholesky, squared_sizes

# Added to the Gram matrix's diagonal, relatively, to outweigh its float32 rounding.
_JITTER = 2e-6
_LEAST_ENERGY = 0.1  # that a residual is divided by, to make it an angle


class Weighing(NamedTuple):
    """What the noise model says of each junction.

    Attributes:
        whitening: the inverse Cholesky factor of the Student's t scale matrix.
        weights: the junction's robust weight times its share.
        angles: the residual as an angle in radians, were all normals equally noisy.
        held_out: the square of the residual that a fit without the junction would leave, by
            generalised cross-validation.
    """

    whitening: Float[np.ndarray, "junction 2 2"]
    weights: Float[np.ndarray, "junction"]
    angles: Float[np.ndarray, "junction"]
    held_out: Float[np.ndarray, "junction"]

    @property
    def noise(self) -> float:
        """The standard deviation of a normal's error in radians, undisturbed by outliers."""
        # The median of a chi variable with two degrees of freedom is √(2 ln 2).
        return float(np.median(self.angles) / np.sqrt(2 * np.log(2)))


class Equations(NamedTuple):
    """The log likelihood −θᵀ gram θ / 2 + momentᵀθ of centred coefficients. Batches add.

    Attributes:
        correction: what noise in the angles takes from the moment, by sitting in the design too.
        misfit: the weighted sum of squares at the coefficients that set the weights.
    """

    gram: Float[np.ndarray, "coefficient coefficient"]
    moment: Float[np.ndarray, "coefficient"]
    correction: Float[np.ndarray, "coefficient"]
    misfit: float

    @classmethod
    def build(
        cls, batch: Batch, coefficients: np.ndarray, forces: Forces, noise: Noise, inflation: float
    ) -> tuple[Self, Weighing]:
        """Weigh the junctions by the residuals of `coefficients`, times `inflation`."""
        whitening, errors = noise.whitening(forces), inflation * forces.residuals
        weights, trust = _robust_weights(
            squared_sizes(errors, whitening), forces.shares, noise.degrees_of_freedom
        )
        rows = whitening * np.sqrt(trust * weights)[:, None, None]
        gram = batch.gram(rows)
        gram[np.diag_indices_from(gram)] *= 1 + _JITTER

        # With the gradient taken from the residuals, errors in the Gram matrix only damp the step.
        presses, twists = _pulls(forces, rows)
        # A normal's error δ sits in the design too, as δ (φ + φ″) t, and flattens the fit.
        shifts = inflation**2 * _turns(forces, noise) * twists
        gradient, correction = batch.pull_back(
            np.stack([[presses, shifts], [twists, 0 * shifts], [0 * twists, shifts]], axis=-1)
        )
        misfit = squared_sizes(forces.residuals, rows).sum()
        ideal = inverse_cholesky(forces.stiffnesses**2 + _LEAST_ENERGY**2, forces.tangents)
        angles = np.sqrt(squared_sizes(errors, ideal))
        weighing = Weighing(whitening, weights, angles, np.sum((inflation * errors) ** 2, axis=1))
        return cls(gram, gram @ coefficients - gradient, correction, misfit), weighing


def _robust_weights(
    sizes: np.ndarray, shares: np.ndarray, freedom: float
) -> tuple[np.ndarray, float]:
    """Student's t weights, and the factor on them that gives the sandwich variance.

    Taken as fixed, the weights alone would overstate what the junctions know.
    """
    robust = (freedom + 2) / (freedom + sizes)
    slope, spread, mean = (
        np.average(term, weights=shares)
        for term in (robust - robust**2 * sizes / (freedom + 2), robust**2 * sizes / 2, robust)
    )
    return shares * robust, min(slope**2 / (spread * mean + 1e-12), 1.0)


def _pulls(forces: Forces, whitening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """nₖᵀC⁻¹r and tₖᵀC⁻¹r for each boundary."""
    x, y = np.einsum("nij,nik,nk->jn", whitening, whitening, forces.residuals)[..., None]
    tangent_x, tangent_y = np.moveaxis(forces.tangents, -1, 0)
    return tangent_y * x - tangent_x * y, tangent_x * x + tangent_y * y


def _turns(forces: Forces, noise: Noise) -> Float[np.ndarray, "junction 3"]:
    """How far each normal has most probably turned from equilibrium, in radians.

    Measurement turns every normal alike, and a turn by δ adds δ·γ·t to the residual. What a
    boundary's variance has beyond that is torque that the basis misses, which turns a stiff
    boundary less.
    """
    variances, energies = noise.variances(forces), np.maximum(forces.energies, _LEAST_ENERGY)
    measured = np.minimum(variances, np.median(variances / energies**2))
    unresolved = (variances - measured) / np.maximum(forces.stiffnesses, 1) ** 2
    _, twists = _pulls(forces, inverse_cholesky(variances, forces.tangents))
    return (measured * energies + unresolved) * twists
