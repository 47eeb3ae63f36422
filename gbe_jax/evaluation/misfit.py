"""Read a fit's own checks: which kinds of junction the model misfits."""

import math
from typing import Any

from gbe_jax.inference.results import Fit

_STATISTICS = "lines", "spread", "spread_error", "magnification", "magnification_error"
_SIZEABLE = 0.05  # of all lines
_DEVIATIONS = 4.0
# With thousands of junctions any flaw is significant, so a misfit must also be this large a factor.
_FACTORS = {"spread": 2.0, "magnification": 1.15}


def predictive_checks(fit: Fit) -> list[dict[str, Any]]:
    """One entry for each kind of junction. `misfit` names the statistic that fails, or is None."""
    if "check_lines" not in fit.fixed:
        return []
    columns = [fit.fixed[f"check_{name}"].to_numpy().tolist() for name in _STATISTICS]
    checks = []
    for kind, *row in zip(fit.fixed["kind"].to_numpy().tolist(), *columns, strict=True):
        found = dict(zip(_STATISTICS, row, strict=True))
        is_sizeable = found["lines"] >= _SIZEABLE * sum(columns[0])
        failed = [name for name in _FACTORS if is_sizeable and _fails(found, name)]
        checks.append({"kind": kind, **found, "misfit": failed[-1] if failed else None})
    return checks


def _fails(found: dict[str, float], statistic: str) -> bool:
    value, factor = found[statistic], _FACTORS[statistic]
    # Residuals that are smaller than expected mislead nobody.
    least = 1 / factor if statistic == "magnification" else -math.inf
    is_significant = abs(value - 1) > _DEVIATIONS * found[f"{statistic}_error"]
    return is_significant and not least <= value <= factor
