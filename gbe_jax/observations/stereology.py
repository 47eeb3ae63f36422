"""What a plane section does to the angles about a triple line that it cuts aslant.

A line tilted by θ from the section's normal stretches the picture across it by 1/cos θ. If lines
point in all directions, those that a section meets have cos²θ uniform on (0, 1). The stretch turns
a boundary at the azimuth α from the tilt by

    Σₙ (−μ)ⁿ sin(2nα) / n,    with μ = tan²(θ/2).

Averaged over α, a dihedral angle ψ is therefore seen as itself at every tilt, with the variance

    Σₙ μ²ⁿ (1 − cos 2nψ) / n².
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.crystal.rotations import unit

# Bands of cos²θ. Most lines are nearly upright and scatter little, which a single normal
# distribution would waste.
_EDGES = np.array([1.0, 0.65, 0.25, 0.0])
_ORDERS = np.arange(1, 5)
NUM_INCLINATIONS = 8

BAND_SHARES = -np.diff(_EDGES)


def _band_moments() -> Float[np.ndarray, "order band"]:
    """The mean of μ²ⁿ/n² in each band."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    cosines = np.sqrt(_EDGES[1:, None] + BAND_SHARES[:, None] * (nodes + 1) / 2)
    powers = ((1 - cosines) / (1 + cosines)) ** (2 * _ORDERS[:, None, None])
    return powers @ weights / 2 / _ORDERS[:, None] ** 2


_MOMENTS = _band_moments()


def section_variances(cosines: Float[Array, "..."]) -> Float[Array, "band ..."]:
    """Of the angle that a section shows, in radians², for true angles with these cosines."""
    double = 2 * cosines**2 - 1
    before, harmonic, total = jnp.ones_like(double), double, jnp.zeros((), double.dtype)
    for moments in jnp.asarray(_MOMENTS, cosines.dtype):  # cos 2nψ by Chebyshev's recurrence
        total += moments.reshape(-1, *[1] * cosines.ndim) * (1 - harmonic)[None]
        before, harmonic = harmonic, 2 * double * harmonic - before
    return total


def lines_in_twin(
    obliquities: Float[np.ndarray, "junction"], twin_heights: Float[np.ndarray, "junction"]
) -> Float[np.ndarray, "junction inclination 3"]:
    """Equally likely directions of the line in which a boundary crosses a twin.

    The section is the x–y plane, and the twin's trace is x. A plane that is met by both the section
    and the twin has its normal at ι from z with a density ∝ sin²ι.

    Args:
        obliquities: the angle from the twin's trace to the crossing boundary's, in radians.
        twin_heights: the z component of the twin's normal, or NaN if that is not known either.
    """
    half = NUM_INCLINATIONS // 2
    is_known = np.isfinite(twin_heights)[:, None]
    own = np.where(is_known, twin_heights[:, None], np.repeat(_heights(4)[:2], half))
    crossing = np.where(is_known, _heights(NUM_INCLINATIONS), np.tile(_heights(half), 2))

    def normals(azimuths: np.ndarray, heights: np.ndarray) -> np.ndarray:
        flat = np.sqrt(np.maximum(1 - heights**2, 0.01))
        return np.stack([-flat * np.sin(azimuths), flat * np.cos(azimuths), heights], axis=-1)

    return unit(np.cross(normals(np.zeros(1), own), normals(obliquities[:, None], crossing)))


def _heights(count: int) -> Float[np.ndarray, "count"]:
    """cos ι at the middles of equal shares of the density sin²ι."""
    grid = np.linspace(0, np.pi, 721)
    shares = (grid - np.sin(2 * grid) / 2) / np.pi
    return np.cos(np.interp((np.arange(count) + 0.5) / count, shares, grid))
