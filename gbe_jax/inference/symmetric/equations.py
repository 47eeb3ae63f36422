"""The likelihood as a quadratic in the coefficients, about a fitted field.

Coefficients here are *centred*: the first is the mean energy, and the others, the *contrasts*,
multiply the basis less its mean. The gauge fixes the first at 1.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.fields.symmetric import GROOVE, SymmetricField
from gbe_jax.herring import turned
from gbe_jax.inference.symmetric.batch import Batch, Forces
from gbe_jax.inference.symmetric.noise import Noise, degrees_of_freedom, free_torque

# Added to the Gram matrix's diagonal, relatively, to outweigh its float32 rounding.
_JITTER = 2e-6


def uncentre(centred: Float[Array, "coefficient ..."], centring: Array) -> Array:
    """The field's own coefficients."""
    return jnp.asarray(centred).at[0].add(-centring @ centred)


def weighted_gram(
    batch: Batch, noise: Noise, parameters: Array, weights: Array, centring: Array
) -> Float[Array, "coefficient coefficient"]:
    """Σ w XᵀC⁻¹X."""
    first, cross, second = noise.scale_matrix(parameters).inverse().root()
    root = jnp.stack([first, cross, cross, second], axis=-1).reshape(-1, 2, 2)
    gram = batch.gram(root * jnp.sqrt(weights)[:, None, None], centring)
    return gram * (1 + _JITTER * jnp.eye(len(gram)))


class Tilts(NamedTuple):
    """What each boundary's γ, γ′ and γ″ are multiplied by, in the log likelihood.

    A normal's error δ sits in the design matrix too, as δ (γ + γ″) t, so least squares would favour
    low energies and flat ones. These terms undo that, at the most probable δ. They are the
    derivative of rᵀC⁻¹r through C, as in total least squares.
    """

    energies: Float[Array, "junction 3"]
    torques: Float[Array, "junction 3"]
    curvatures: Float[Array, "junction 3"]

    @classmethod
    def of(
        cls,
        batch: Batch,
        forces: Forces,
        noise: Noise,
        parameters: Array,
        errors: Array,
        robust: Array,
    ) -> Self:
        precision, tangents = noise.scale_matrix(parameters).inverse(), turned(noise.normals)
        weights, pulls = robust * batch.weights, precision.times(errors)
        turns = noise.variances(parameters)[0] / noise.stiffnesses
        scores = tangents[..., 0] * pulls[:, :1] + tangents[..., 1] * pulls[:, 1:]
        shifts = weights[:, None] * turns * scores**2

        # The rest of rᵀC⁻¹r grows with the free boundaries' energies, so that no junction prefers
        # a scale.
        free = 1 - batch.locks
        rest = weights * precision.quadratic_form(errors) - jnp.vecdot(shifts, noise.stiffnesses)
        rest /= jnp.vecdot(free, jnp.maximum(batch.energies(forces), 0)) + 0.1

        # Near a trap, a turn of the normal also changes how much its equation counts.
        torque_variance = partial(free_torque, variances=noise.lock_variances(parameters))
        _, loosening = jax.jvp(torque_variance, (batch.locks,), (batch.lock_slopes,))
        along = jax.vmap(precision.quadratic_form, 1, 1)(tangents)
        fading = -batch.lock_slopes - free * loosening * along
        return cls(shifts + rest[:, None] * free, shifts * fading, shifts * free)


def damping(field: SymmetricField, noise: float, blur: float) -> Float[np.ndarray, "coefficient"]:
    """The derivatives' tilts are a series in noise over width, so they fade for narrow bumps.

    Grooves are as narrow as `blur`, the part of the noise that is known to be in the normals.
    """
    ratios = 12 * noise**2 * field.weights[:, 1:].sum(axis=1)  # a bump has the variance 1/12w
    ratios = np.pad(ratios, (0, field.num_coefficients - len(ratios)))
    grooves, bumps = min(1.2 * blur / noise, 1) ** 4, 1 / np.hypot(1, ratios / 8)
    return np.where(field.members(GROOVE), grooves, bumps)


class Equations(NamedTuple):
    """The log likelihood −θᵀ gram θ / 2 + (moment + tilts[0])ᵀθ, for fixed weights. Batches add.

    Attributes:
        tilts: that of the energies, and that of their derivatives. The second gives Δ, once the
            field has converged: iterated, it would explain any residual by a stiff boundary.
    """

    gram: Float[Array, "coefficient coefficient"]
    moment: Float[Array, "coefficient"]
    tilts: Float[Array, "2 coefficient"]
    num_equations: Float[Array, ""]

    @classmethod
    def of(
        cls,
        batch: Batch,
        gram: Array,
        centred: Array,
        centring: Array,
        forces: Forces,
        pulls: Float[Array, "junction 2"],
        tilts: Tilts,
        num_equations: Array,
    ) -> Self:
        """From the Gram matrix, and `pulls` = w C⁻¹r at the coefficients `centred`."""
        nothing = jax.tree.map(jnp.zeros_like, forces)
        columns = [
            *jax.linear_transpose(batch.residuals, forces)(pulls),
            *jax.linear_transpose(batch.energies, forces)(tilts.energies),
            nothing._replace(torques=tilts.torques, curvatures=tilts.curvatures),
        ]
        sums = batch.pull_back(jax.tree.map(lambda *parts: jnp.stack(parts), *columns))
        sums -= sums[:, :1] * centring[None]
        # With the gradient taken from the residuals, errors in the Gram matrix only damp the step.
        return cls(gram, gram @ centred - sums[0], sums[1:], num_equations)

    def for_contrasts(self) -> tuple[Array, Array]:
        """The Gram matrix and the moment, when the mean energy is 1."""
        return self.gram[1:, 1:], (self.moment + self.tilts[0] - self.gram[0])[1:]


def robust_weights(noise: Noise, parameters: Array, errors: Array) -> tuple[Array, Array]:
    """The mean of each Student's t weight, and the factor on them that gives the sandwich variance.

    Taken as fixed, the weights alone would overstate what the junctions know.
    """
    sizes = noise.scale_matrix(parameters).inverse().quadratic_form(errors)
    freedom, equations = degrees_of_freedom(parameters), noise.equations
    robust = (freedom + equations) / (freedom + sizes)
    mean, spread = noise.weights @ (equations * robust), robust**2 * sizes
    slope = mean - noise.weights @ (2 * spread / (freedom + equations))
    return robust, jnp.clip(slope**2 / (noise.weights @ spread * mean + 1e-12), 0.1, 1)
