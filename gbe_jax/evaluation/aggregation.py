"""`gbe_jax.block_aggregation`: read, check, and fit the paper's baseline."""

from gbe_jax.data.junctions import Junctions
from gbe_jax.data.screening import require_fittable, require_one_phase, screen
from gbe_jax.evaluation.checks import check
from gbe_jax.io.loading import load_junctions
from gbe_jax.paper.aggregation import BlockAggregation, aggregate


def block_aggregation(junctions: Junctions) -> BlockAggregation:
    """Fit the baseline to the usable junctions. It gives no intervals.

    What `check` finds comes as a `DataWarning`.

    Examples:
        >>> gbe_jax.block_aggregation(junctions).energies.shape
        (300, 3)
    """
    junctions = load_junctions(junctions)
    require_fittable(junctions)
    require_one_phase(junctions, "block aggregation")
    check(junctions).warn()
    return aggregate(junctions, screen(junctions))
