"""How large the discrepancy ε is. On large sets it is as much of the error as β's spread.

Real energies have cusps, so what lies beyond the finest bumps is in proportion to what those add to
a thinned basis. That is learned, and is raised by the share of such detail that the noise hides.
Cusps point downward, so ε grows with the depth of a boundary below the highest energies.

Noise of tens of degrees also wipes out broad variation with the plane, and then the junctions look
as if there were none. That part is assumed to be as large as is usual in metals.

What stays unknown of a map's rounding may stretch or shrink all differences from the usual energy.
"""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.data.dihedrals import mean_contrast_error
from gbe_jax.fields.centres import FINE_LEVELS
from gbe_jax.inference.symmetric.learning import Learned
from gbe_jax.inference.symmetric.noise import RESOLUTION

_THINNING = 8
_AT_TOP, _GROWTH = 1.2, 15.0  # ε over the finest part: at the highest energies, and more toward 0
# ε is at most this share of a boundary's energy. Locked twins measure the lowest energy directly.
_MOST_SHARE, _MOST_SHARE_WITH_TWINS = 0.75, 0.25
_USUAL_CONTRAST = 0.08
_MEDIAN_OF_NORMAL = 0.6745


def unresolved_detail(learned: Learned, contrast_errors: np.ndarray | None) -> xr.DataArray:
    """The standard deviation of ε along a coordinate `energy`."""
    scale = learned.mean_basis @ np.asarray(learned.origin)
    top, shares = float(learned.estimate.scales.top) / scale, np.linspace(0, 1, 41)
    finest = _finest_part(learned) / scale * (1 + learned.noise / RESOLUTION)
    resolved = finest * (_AT_TOP + _GROWTH * (1 - shares))
    deviations = np.hypot(resolved, _USUAL_CONTRAST * _share_lost(learned.noise))
    has_twins = any(trap.cusp.kind == "twin" for trap in learned.traps)
    most = _MOST_SHARE_WITH_TWINS if has_twins else _MOST_SHARE
    deviations, energies = np.minimum(deviations, most * top * shares), top * shares
    if contrast_errors is not None:
        usual = np.median(np.asarray(learned.sample) @ np.asarray(learned.origin)) / scale
        deviations = np.hypot(deviations, mean_contrast_error(contrast_errors) * (energies - usual))
    return xr.DataArray(deviations, {"energy": energies})


def _share_lost(noise: float) -> float:
    """How much of the broadest cubic harmonic, l = 4, the corrected fit still misses."""
    exponent = 4 * 5 * noise**2 / 2
    return 1 - (1 + exponent) * np.exp(-exponent)


def _finest_part(learned: Learned) -> float:
    """The size of what a thinned basis cannot express.

    The draws have some even if the material is smooth, and the mean has none if the data are few.
    So this is the geometric mean of the two.
    """
    field = learned.field
    is_kept = np.ones(field.num_coefficients, bool)
    for place in np.flatnonzero(np.isin(field.level_names, FINE_LEVELS)):
        members = np.flatnonzero(field.levels == place)
        is_kept[members[len(members) // _THINNING :]] = False
    rest = _beyond(learned.sample, np.flatnonzero(is_kept), learned.origin, learned.deviations)
    mean, draws = np.hsplit(np.asarray(rest), [1])
    return float(np.sqrt(mean.std() * np.median(np.abs(draws)) / _MEDIAN_OF_NORMAL))


@quick_jit
@full_precision()
def _beyond(
    sample: Array, kept: Int[Array, "kept"], origin: Array, deviations: Array
) -> Float[Array, "boundary draw"]:
    """The residual of the mean's energies and of some draws', regressed on the kept functions."""
    sample = sample.astype(origin.dtype)
    energies, thinned = (
        sample @ (origin[:, None] + jnp.pad(deviations, ((0, 0), (1, 0)))),
        sample[:, kept],
    )
    gram = thinned.T @ thinned
    gram += jnp.diag(1e-7 * jnp.diag(gram) + 1e-9)
    return energies - thinned @ cho_solve(cho_factor(gram), thinned.T @ energies)
