"""How large the discrepancy ε is. On large sets it is as much of the error as β's spread.

Real energies have cusps, so what lies beyond the finest bumps is in proportion to what those add to
a thinned basis. That is learned. Cusps point downward, so ε grows with the depth of a boundary
below the highest energies.

Noise of tens of degrees also wipes out broad variation with the plane, and then the junctions look
as if there were none. That part is assumed to be as large as is usual in metals.
"""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from gbe_jax._precision import full_precision
from gbe_jax.fields.centres import FINE_LEVELS
from gbe_jax.inference.symmetric.learning import Learned

_THINNING = 8
_AT_TOP, _GROWTH = 1.5, 15.0  # ε over the finest part: at the highest energies, and more toward 0
_MOST_SHARE = 0.25  # of a boundary's own energy
_USUAL_CONTRAST = 0.08
_MEDIAN_OF_NORMAL = 0.6745


def unresolved_detail(learned: Learned, noise: float) -> xr.DataArray:
    """The standard deviation of ε along a coordinate `energy`, for a noise in radians."""
    scale = learned.mean_basis @ np.asarray(learned.origin)
    top, shares = float(learned.estimate.scales.top) / scale, np.linspace(0, 1, 41)
    resolved = _finest_part(learned) / scale * (_AT_TOP + _GROWTH * (1 - shares))
    deviations = np.hypot(resolved, _USUAL_CONTRAST * _share_lost(noise))
    return xr.DataArray(
        np.minimum(deviations, _MOST_SHARE * top * shares), {"energy": top * shares}
    )


def _share_lost(noise: float) -> float:
    """How much of the broadest cubic harmonic, l = 4, the corrected fit still misses."""
    exponent = 4 * 5 * noise**2 / 2
    return 1 - (1 + exponent) * np.exp(-exponent)


def _finest_part(learned: Learned) -> float:
    """The typical size, over the posterior, of what a thinned basis cannot express."""
    field = learned.field
    is_kept = np.ones(field.num_coefficients, bool)
    for place in np.flatnonzero(np.isin(field.level_names, FINE_LEVELS)):
        members = np.flatnonzero(field.levels == place)
        is_kept[members[len(members) // _THINNING :]] = False
    rest = _beyond(learned.sample, np.flatnonzero(is_kept), learned.origin, learned.deviations)
    return float(np.median(np.abs(np.asarray(rest))) / _MEDIAN_OF_NORMAL)


@jax.jit
@full_precision()
def _beyond(
    sample: Array, kept: Int[Array, "kept"], origin: Array, deviations: Array
) -> Float[Array, "boundary draw"]:
    """The residual of some draws' energies, regressed on the kept functions."""
    sample = sample.astype(origin.dtype)
    energies, thinned = sample @ (origin[:, None] + deviations), sample[:, kept]
    gram = thinned.T @ thinned
    gram += jnp.diag(1e-7 * jnp.diag(gram) + 1e-9)
    return energies - thinned @ cho_solve(cho_factor(gram), thinned.T @ energies)
