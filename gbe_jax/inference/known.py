"""Known energies as observations of the field, which also give it its scale.

    γ(xᵢ) = u·(Eᵢ + errorᵢ),      u = the field's units in one J/m²

u has a flat prior and is integrated out, so one known energy gives the scale and changes nothing
else. Each boundary has a narrow bump of its own, whose prior is the discrepancy ε there: a known
energy can then show a cusp that the junctions miss. Beyond their stated errors, the energies
scatter by a share that is learned, with Student's t tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import linalg

from gbe_jax.basis.catalogue import KNOWN
from gbe_jax.basis.discrepancy import Discrepancy
from gbe_jax.data.known import DOUBTFUL, USELESS, Known
from gbe_jax.errors import warn
from gbe_jax.inference.estimation import Equations
from gbe_jax.inference.learning import Learned, with_equations
from gbe_jax.inference.quantities import Ruler

_SCATTER, _SCATTER_WITHOUT_ERRORS, _SCATTER_WITHOUT_PLANES = 0.01, 0.05, 0.1  # prior medians
_SHIFTS = np.linspace(-2.5, 2.5, 11)  # of its logarithm, which is standard normal
_FREEDOM, _ROUNDS = 4.0, 6
_LEAST_SIZE = 0.1  # of the mean energy: a twin scatters as if it had this much


class _Agreement(NamedTuple):
    """At the estimate, with γ in the field's units.

    Attributes:
        adjusted: each energy in J/m², less its likeliest error.
        weights: Student's t's, which divide each one's own variances.
        expected, spreads: each in J/m² as the junctions and the others foretell it.
    """

    unit: float
    scatter: float
    variances: Float[np.ndarray, "known"]
    weights: Float[np.ndarray, "known"]
    adjusted: Float[np.ndarray, "known"]
    expected: Float[np.ndarray, "known"]
    spreads: Float[np.ndarray, "known"]


def observe_known(
    learned: Learned, known: Known, discrepancy: Discrepancy
) -> tuple[Learned, Ruler | None, xr.Dataset]:
    """The model with the known energies in it, its scale, and their agreement. Needs float64."""
    field, count = learned.model.field, len(known.names)
    origin, factor = jax.device_get((learned.solution.origin, learned.solution.factor))
    located = known.boundaries.located(field.material)
    values, scale = field.at(located), learned.mean_basis @ origin
    sizes = np.bincount(known.owners, minlength=count)[:, None]
    rows = np.where(
        sizes > 0,
        (known.owners == np.arange(count)[:, None]) @ values / np.maximum(sizes, 1),
        learned.mean_basis,
    )
    is_single = sizes[:, 0] == 1  # and no mean over several
    details = np.asarray(discrepancy.deviation(jnp.asarray(rows), rows @ origin / scale))
    details = scale * details * is_single

    # The bumps stand in the order of the field's blocks.
    singles = known.owners[known.is_single]
    ranks = [[*field.blocks].index(each) for each in located.interfaces[known.is_single]]
    bumps = np.flatnonzero(field.members(KNOWN))
    owners = singles[np.argsort(ranks, kind="stable")][: len(bumps)]
    heights = np.maximum(rows[owners, bumps], 0.1)
    reaches = np.zeros((count, count))
    reaches[:, owners] = rows[:, bumps] * details[owners] / heights
    stated = np.where(np.isin(np.arange(count), owners), 0, details)

    median = _SCATTER_WITHOUT_ERRORS if np.isnan(known.errors).any() else _SCATTER
    if len(singles) and not field.has_planes:
        median = _SCATTER_WITHOUT_PLANES
    found = _agree(known, rows @ origin, rows @ factor, reaches, stated, median * is_single, scale)
    precisions = found.weights / found.variances
    along = precisions * found.adjusted
    weights = np.diag(precisions) - np.outer(along, along) / (along @ found.adjusted)
    slopes = np.asarray(learned.gauge.slopes(jnp.asarray(rows)))
    start = np.asarray(learned.gauge.coefficients(jnp.zeros(len(origin) - 1)))
    misses = rows @ start - found.unit * known.energies
    sums = slopes.T @ weights @ slopes, -misses @ weights @ slopes, np.float64(count - 1)
    equations = Equations(*jax.device_put(sums))
    prior = learned.estimate.prior
    variances = prior.variances.at[bumps - 1].set(
        (details[owners] / heights) ** 2 / found.weights[owners] + 1e-12
    )
    learned = with_equations(learned, equations, prior._replace(variances=variances))

    shares = along / (along @ found.adjusted)
    ruler = Ruler(
        shares @ rows, found.unit * (1 - shares @ known.energies), (along @ found.adjusted) ** -0.5
    )
    table = {
        "known_energy": known.energies,
        "known_error": known.errors,
        "known_expected": found.expected,
        "known_spread": found.spreads,
    }
    fixed = xr.Dataset(
        {name: ("known", x) for name, x in table.items()}, {"known": np.array(known.names, str)}
    )
    return learned, _if_useful(ruler, learned), fixed.assign(known_scatter=found.scatter * median)


def _agree(
    known: Known,
    fitted: Float[np.ndarray, "known"],
    factor: Float[np.ndarray, "known white"],
    reaches: Float[np.ndarray, "known known"],
    details: Float[np.ndarray, "known"],
    medians: Float[np.ndarray, "known"],
    scale: float,
) -> _Agreement:
    """Iterate on u, the scatter and the weights, with the junctions' posterior as γ's prior."""
    energies, errors, shared = known.energies, np.nan_to_num(known.errors), factor @ factor.T
    unit = max(fitted.sum(), 1e-3) / energies.sum()
    weights = np.ones(len(energies))
    adjusted = energies
    sizes = medians * np.maximum(fitted, _LEAST_SIZE * scale)

    def trial(shift: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The log posterior of a scatter, each energy's variance, and the precision of them all."""
        variances = (unit * errors) ** 2 + details**2 + (np.exp(shift) * sizes) ** 2 + 1e-10
        root = linalg.cho_factor(
            shared + reaches / weights @ reaches.T + np.diag(variances / weights)
        )
        precision = linalg.cho_solve(root, np.eye(len(energies)))
        pulls, misses = precision @ adjusted, fitted - unit * energies
        squares = misses @ precision @ misses - (pulls @ misses) ** 2 / (pulls @ adjusted)
        deviance = squares + 2 * np.log(np.diag(root[0])).sum() + np.log(pulls @ adjusted)
        return -(deviance + shift**2) / 2, variances, precision

    for _ in range(_ROUNDS):
        shift = max(_SHIFTS, key=lambda each: trial(each)[0])
        _, variances, precision = trial(shift)
        pulls = precision @ adjusted
        unit = max(pulls @ fitted / (pulls @ energies), unit / 4)
        # Each one's miss and variance, were it left out.
        free = precision - np.outer(pulls, pulls) / (pulls @ adjusted)
        own, known_by_others = variances + np.diag(reaches) ** 2, np.maximum(np.diag(free), 1e-12)
        misses = free @ (fitted - unit * energies) / known_by_others
        spreads = np.sqrt(np.maximum(1 / known_by_others - own / weights, 0) + own)
        adjusted = energies + variances / weights * (precision @ (fitted - unit * energies)) / unit
        weights = np.minimum((_FREEDOM + 1) / (_FREEDOM + (misses / spreads) ** 2), 1)
    is_alone = np.nan if len(energies) == 1 else 1.0
    foretold = is_alone * (energies + misses / unit), is_alone * spreads / unit
    return _Agreement(unit, float(np.exp(shift)), variances, weights, adjusted, *foretold)


def _if_useful(ruler: Ruler, learned: Learned) -> Ruler | None:
    origin, factor = jax.device_get((learned.solution.origin, learned.solution.factor))
    spread = np.hypot(np.linalg.norm(ruler.row @ factor), ruler.error)
    share = spread / max(ruler.row @ origin + ruler.offset, 1e-9)
    if share > DOUBTFUL:
        outcome = "the energies stay relative" if share > USELESS else "so is every energy in J/m²"
        warn(
            f"the scale that the known energies give is uncertain by {min(share, 9.99):.0%}, and "
            f"{outcome}. Add the energy of a general boundary, or of a few."
        )
    return None if share > USELESS else ruler
