"""Move the sites at which junctions read the energy, until they are where those balance.

A measured direction holds the same error as the residual does. Read there, the basis would flatten
the energy. The balanced direction is independent of the residual, but it takes a fit to find it.
"""

import jax
import numpy as np
from jaxtyping import Array

from gbe_jax._compilation import quick_jit
from gbe_jax.inference import estimation
from gbe_jax.inference.estimation import Converged, Estimate, Judged
from gbe_jax.inference.model import Gauge, Model, Tabulated
from gbe_jax.inference.prior import Prior
from gbe_jax.observations.observation import Placement, Values

# A mean move of less is not made: a tenth of the finest bumps' width, or this share of the noise.
# Moves that are small beside the noise mostly follow it, and make the energy rough.
_NEAR_ENOUGH, _OF_NOISE = np.radians(1.0), 0.2
_MOST_PLACEMENTS = 3


def converge(model: Model, tables: dict[int, Tabulated], gauge: Gauge, prior: Prior) -> Converged:
    """`estimation.converge`, with pauses in which `place` replaces the tables."""

    def rounds(start: Converged, is_rough: bool) -> Converged:
        return estimation.converge([each.part for each in tables.values()], gauge, start, is_rough)

    found = Converged.start(prior, [each.part for each in tables.values()])
    for _ in range(_MOST_PLACEMENTS):
        found = rounds(found, is_rough=True)
        noises = zip([*tables], found.noises, strict=True)
        if not sum(place(model, tables, *own, gauge, found.estimate) for own in noises):
            break
        found = found._replace(moves=[])
    return rounds(found, is_rough=False)


def place(
    model: Model,
    tables: dict[int, Tabulated],
    at: int,
    noise: Array,
    gauge: Gauge,
    estimate: Estimate,
) -> bool:
    """Whether a table had to be replaced. It is freed before the next is made."""
    batch, (design, observation), sums, *_ = tables[at]
    if not observation.is_placed:
        return False
    values = estimation.values_at(design, gauge, estimate.contrasts)
    judged = estimation.judge(observation, values, noise, estimate.inflation, 0)
    found = jax.tree.map(lambda x: np.asarray(x)[: len(batch.rows)], _placement(judged, values))
    moves = found.turns - (batch.placement.turns if batch.placement else 0)
    if np.abs(moves).mean() < max(_NEAR_ENOUGH, _OF_NOISE * found.errors.mean()):
        return False
    tables[at] = design = None  # type: ignore[assignment]
    moved = model.tabulate(batch._replace(placement=found)).voting(observation.weights)
    tables[at] = moved._replace(sums=sums)  # the mean energy stays that of the measured boundaries
    return True


@quick_jit
def _placement(judged: Judged, values: Values) -> Placement:
    return judged.observation.placement(values, judged.observation.for_each(judged.noise))
