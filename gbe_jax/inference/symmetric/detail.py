"""How much energy varies on scales finer than the basis: the ε of γ = Σ βᵢφᵢ + ε.

The posterior of β knows nothing of it, yet on large sets it is most of the error. The junctions
show its size in two independent ways, and the estimate is the geometric mean of the two:

- Real energies have cusps, so what lies beyond the finest bumps is about as large as what those
  bumps add to a thinned basis.
- Torque that the basis misses is concentrated near cusps, and so gives the residuals a mean square
  above what their median implies. Times the basis's resolution, a torque is an energy.

Noise of tens of degrees also wipes out broad variation with the plane, and then the junctions look
as if there were none. That part is assumed to be as large as is usual in metals.
"""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from gbe_jax.fields.centres import FINE_LEVELS
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.inference.symmetric.batch import uncentre
from gbe_jax.inference.symmetric.learning import Learned

_RESOLUTION = 0.15  # radians, about the spacing of the finest centres
_USUAL_CONTRAST = 0.08
_THINNING = 8
_MOST_DEPTH = 8  # in units of the typical depth
_MEDIAN_OF_NORMAL = 0.6745


def unresolved_detail(
    field: SymmetricField, learned: Learned
) -> tuple[Float[np.ndarray, "9"], Float[np.ndarray, "9"]]:
    """Some energies and the standard deviation of ε at each, to interpolate between.

    Cusps point downward, so ε grows with the depth of a boundary below the highest energies.
    """
    size = np.sqrt(_finest_part(field, learned) * _RESOLUTION * _missed_torque(learned))
    energies = learned.sample @ uncentre(np.append(1, learned.mode), learned.centring)
    top = np.quantile(energies, 0.9)
    depths = np.maximum(top - energies, 0)
    typical = (np.median(depths) + np.mean(depths)) / 2 + 1e-6
    steps = np.arange(_MOST_DEPTH, -1, -1)
    blurred = _USUAL_CONTRAST * _share_lost(learned.weighing.noise)
    return top - steps * typical, np.hypot(size * (1 + steps) / 2, blurred)


def _share_lost(noise: float) -> float:
    """How much of the broadest cubic harmonic, l = 4, the corrected fit still misses."""
    exponent = 4 * 5 * noise**2 / 2
    return 1 - (1 + exponent) * np.exp(-exponent)


def _finest_part(field: SymmetricField, learned: Learned) -> float:
    """The typical size, over the posterior, of what a thinned basis cannot express."""
    kept = np.ones(field.num_coefficients, bool)
    for place, name in enumerate(field.level_names):
        if name in FINE_LEVELS:
            members = np.flatnonzero(field.levels == place)
            kept[members[len(members) // _THINNING :]] = False

    white = np.random.default_rng(0).normal(size=(len(learned.mode), 16))
    draws = learned.mode[:, None] + learned.factor @ white
    energies = learned.sample[:, 1:] @ draws
    thinned = learned.sample[:, kept]
    gram = thinned.T @ thinned
    gram[np.diag_indices_from(gram)] += 1e-7 * np.diag(gram) + 1e-9
    rest = energies - thinned @ linalg.cho_solve(linalg.cho_factor(gram), thinned.T @ energies)
    return float(np.median(np.abs(rest)) / _MEDIAN_OF_NORMAL)


def _missed_torque(learned: Learned) -> float:
    """The root mean square residual that a boundary adds beyond the noise in its normal."""
    # A residual's square is exponential, so its median is ln 2 of its mean; three boundaries add.
    squares = learned.weighing.held_out / 3
    noise_variance = np.median(squares) / np.log(2)
    sampling_error = noise_variance / np.sqrt(learned.shares.sum())
    return float(np.sqrt(max(np.mean(squares) - noise_variance, sampling_error)))
