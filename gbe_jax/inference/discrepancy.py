"""How large the discrepancy ε is. On large sets it is as much of the error as β's spread.

Real energies have cusps, so what lies beyond the finest bumps is in proportion to what those add to
a thinned basis. Cusps point downward, so that part grows with a boundary's depth below the highest
energies. Each source adds its own `Doubts`, which count by its share in the fit. And a special
boundary may lie in a cusp of its own, which is likelier deep if the resolved ones are.
"""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.basis.catalogue import COINCIDENCES, RIDGES, SPECIAL
from gbe_jax.inference.learning import Learned
from gbe_jax.observations.source import Doubts

_THINNING = 8
_GROWTH = 28.0  # ε over the finest part, for each unit of relative depth below the highest energies
_MOST_GROWTH = 10.0  # where locked twins measure the depth
_MOST_SHARE = 0.75  # of a boundary's energy, so that ε vanishes with the misorientation
_MEDIAN_OF_NORMAL = 0.6745
# Junctions can rule out no narrow cusp, so this is the least standard deviation of its depth. The
# published functions of nickel and iron have about so much, and twice that on dense planes.
_UNSEEN_DEPTH = 0.04


def describe(learned: Learned, sample: Float[np.ndarray, "boundary coefficient"]) -> xr.Dataset:
    """What `Discrepancy.of` reads, from the basis at boundaries that the equations see."""
    origin = np.asarray(learned.solution.origin)
    scale = learned.mean_basis @ origin
    seen = sample @ origin / scale
    usual, top = np.median(seen), seen.mean() + 1.3 * np.abs(seen - seen.mean()).mean()
    has_detail = any(each.doubts.has_detail for each in learned.findings)
    finest = _finest_part(learned, sample) / scale if has_detail else 0.0
    energies = top * np.linspace(0, 2.5, 101)

    def variances(doubts: Doubts) -> np.ndarray:
        most = _MOST_GROWTH if doubts.has_twins else None
        detail = doubts.has_detail * finest * np.clip(_GROWTH * (1 - energies / top), 1, most)
        unresolved = np.minimum(np.hypot(detail, doubts.erased * usual), _MOST_SHARE * energies)
        share = np.hypot(doubts.contrast, doubts.flattening * np.minimum(2 * energies / usual, 1))
        return unresolved**2 + (share * (energies - usual)) ** 2

    deviations = np.sqrt(learned.shares @ [variances(each.doubts) for each in learned.findings])
    at_cusps = [row for each in learned.findings for row in each.at_cusps]
    depths = zip(_unseen_depth(learned) * np.array([1, 2]) / scale, SPECIAL, strict=True)
    at_cusps += [depth * learned.model.field.members(name) for depth, name in depths]
    return xr.Dataset(
        {
            "unresolved_detail": xr.DataArray(deviations, {"energy": energies}),
            "unresolved_cusps": (("cusp_shape", "coefficient"), np.array(at_cusps)),
        }
    )


def _unseen_depth(learned: Learned) -> float:
    """The standard deviation of a cusp's depth, where no junction shows it."""
    levels = [level for level in learned.model.field.levels[1:] if level.is_learned]
    scales = zip(levels, np.exp(np.asarray(learned.estimate.prior.log_scales)), strict=True)
    resolved = (scale for level, scale in scales if level.name in (COINCIDENCES, RIDGES))
    return float(np.hypot(_UNSEEN_DEPTH, max(resolved, default=0.0) / 2))


def _finest_part(learned: Learned, sample: np.ndarray) -> float:
    """The size of what a thinned basis cannot express.

    The draws have some even if the material is smooth, and the mean has none if the data are few.
    So this is the geometric mean of the two.
    """
    is_kept = [
        np.arange(level.size) < (level.size // _THINNING if level.is_fine else level.size)
        for level in learned.model.field.levels
    ]
    kept, solution = np.flatnonzero(np.concatenate(is_kept)), learned.solution
    mean, draws = np.hsplit(
        np.asarray(_beyond(sample, kept, solution.origin, solution.deviations)), [1]
    )
    return float(np.sqrt(mean.std() * np.median(np.abs(draws)) / _MEDIAN_OF_NORMAL))


@quick_jit
@full_precision()
def _beyond(
    sample: Array, kept: Int[Array, "kept"], origin: Array, deviations: Array
) -> Float[Array, "boundary draw"]:
    """The residual of the mean's energies and of some draws', regressed on the kept functions."""
    energies = sample @ (origin[:, None] + jnp.pad(deviations, ((0, 0), (1, 0))))
    thinned = sample[:, kept]
    gram = thinned.T @ thinned
    gram += jnp.diag(1e-7 * jnp.diag(gram) + 1e-9)
    return energies - thinned @ cho_solve(cho_factor(gram), thinned.T @ energies)
