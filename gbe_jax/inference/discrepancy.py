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
from gbe_jax.inference.model import Model
from gbe_jax.inference.quantities import SAMPLE, sample_of
from gbe_jax.observations.source import Doubts

_THINNING = 8
_GROWTH = 28.0  # ε over the finest part, for each unit of relative depth below the highest energies
_MOST_GROWTH = 10.0  # where locked twins measure the depth
_MOST_SHARE = 0.75  # of a boundary's energy, so that ε vanishes with the misorientation
_LEAKAGE = 1 / 3  # of one interface's detail, into those that its junctions tie to it
_TWIN_ENERGY = 0.12  # of the usual one, up to which a boundary can only be a twin
_UNTIED = 1 / 3  # the standard deviation of such a scale, relatively
_MEDIAN_OF_NORMAL = 0.6745
# Junctions can rule out no narrow cusp, so this is the least standard deviation of its depth. The
# published functions of nickel and iron have about so much, and twice that on dense planes.
_UNSEEN_DEPTH = 0.04


def samples_of(model: Model) -> list[Float[np.ndarray, "boundary coefficient"]]:
    """For each of the field's interfaces, the basis at boundaries that the equations see."""
    return [sample_of(model.field, seen, 2 * SAMPLE) for seen in model.seen().values()]


def describe(
    learned: Learned, samples: list[np.ndarray], changed: float | None = None
) -> xr.Dataset:
    """What `Discrepancy.of` reads.

    For a difference, only the `changed` share of the material's own fine detail counts, and the
    rest cancels. Locked twins all lie at one point, whose change they measure, detail included.
    """
    share = 1.0 if changed is None else changed
    origin = np.asarray(learned.solution.origin)
    scale = learned.mean_basis @ origin
    seen = np.array([sample @ origin / scale for sample in samples])
    usuals = np.maximum(np.median(seen, axis=1), 1e-3)
    means = seen.mean(axis=1)
    tops = np.maximum(means + 1.3 * np.abs(seen - means[:, None]).mean(axis=1), 1e-3)
    has_detail = any(each.doubts.has_detail for each in learned.findings)
    finest = np.array([_finest_part(learned, x) / scale if has_detail else 0.0 for x in samples])
    finest = np.maximum(finest, _LEAKAGE * finest.max())
    energies = tops.max() * np.linspace(0, 2.5, 101)

    def variances(doubts: Doubts) -> np.ndarray:
        usual, top = usuals[:, None], tops[:, None]
        growth = np.clip(
            _GROWTH * (1 - energies / top), 1, _MOST_GROWTH if doubts.has_twins else None
        )
        detail = share * doubts.has_detail * finest[:, None] * growth
        if changed is not None and doubts.has_twins:
            is_twin = np.clip(2 - energies / (_TWIN_ENERGY * usual), 0, 1)
            detail += is_twin * (doubts.kink * usual - detail)
        unresolved = np.minimum(np.hypot(detail, doubts.erased * usual), _MOST_SHARE * energies)
        lost = np.hypot(doubts.contrast, doubts.flattening * np.minimum(2 * energies / usual, 1))
        return unresolved**2 + (lost * (energies - usual)) ** 2

    each = [variances(each.doubts) for each in learned.findings]
    deviations = xr.DataArray(
        np.sqrt(np.tensordot(learned.shares, each, 1)), {"energy": energies}, ("block", "energy")
    )
    at_cusps = [row for each in learned.findings for row in each.at_cusps]
    depths = zip(share * _unseen_depth(learned) * np.array([1, 2]) / scale, SPECIAL, strict=True)
    at_cusps += [depth * learned.model.field.members(name) for depth, name in depths]
    found = xr.Dataset({"unresolved_cusps": (("cusp_shape", "coefficient"), np.array(at_cusps))})
    if len(samples) == 1:
        return found.assign(unresolved_detail=deviations[0])
    shifts = ("shift", "coefficient"), _shifts(learned, origin / scale, usuals)
    return found.assign(unresolved_detail=deviations, unresolved_ratios=shifts)


def _shifts(
    learned: Learned, mean: Float[np.ndarray, "coefficient"], usuals: Float[np.ndarray, "interface"]
) -> Float[np.ndarray, "shift coefficient"]:
    """Errors that whole interfaces share, none of which changes the mean energy.

    Whatever flattens the energies within an interface also draws the interfaces together. And of a
    set that no junction ties to the rest, the scale is anyone's guess.
    """
    squares = [x.doubts.contrast**2 + x.doubts.flattening**2 for x in learned.findings]
    constants = [own.start for own in learned.model.field.blocks.values()]
    shares, flattening = learned.mean_basis[constants], np.zeros_like(mean)
    flattening[constants] = (usuals - shares @ usuals / shares.sum()) * (
        learned.shares @ squares
    ) ** 0.5
    sets = np.asarray(learned.gauge.sets)
    untied = [mean * (sets == each) for each in range(1, sets.max() + 1)]
    return np.array(
        [flattening, *(_UNTIED * (x - mean * (learned.mean_basis @ x)) for x in untied)]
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
