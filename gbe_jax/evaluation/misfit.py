"""Read a fit's own checks: which kinds of junction the model misfits."""

import math
from typing import Any

from gbe_jax.inference.results import Fit

_STATISTICS = "lines", "spread", "spread_error", "magnification", "magnification_error"
_SIZEABLE = 0.05  # of all lines
_DEVIATIONS = 4.0
# With thousands of junctions any flaw is significant, so a misfit must also be this large a factor.
_FACTORS = {"spread": 2.0, "magnification": 1.16}
_GRAVE_FACTORS = {"spread": 4.0, "magnification": 1.5}


def predictive_checks(fit: Fit) -> list[dict[str, Any]]:
    """One entry for each kind of junction. `misfit` names the statistic that fails, or is None."""
    # A fit without signal has no contrast to magnify, and is condemned already.
    if "check_lines" not in fit.fixed or not (fit.held_out and fit.held_out.is_better()):
        return []
    columns = [fit.fixed[f"check_{name}"].to_numpy().tolist() for name in _STATISTICS]
    checks = []
    for kind, *row in zip(fit.fixed["kind"].to_numpy().tolist(), *columns, strict=True):
        found = dict(zip(_STATISTICS, row, strict=True))
        is_sizeable = found["lines"] >= _SIZEABLE * sum(columns[0])
        failed = [name for name in _FACTORS if is_sizeable and _fails(found, name, _FACTORS)]
        is_grave = any(_fails(found, name, _GRAVE_FACTORS) for name in failed)
        misfit = failed[-1] if failed else None
        checks.append({"kind": kind, **found, "misfit": misfit, "grave": is_grave})
    return checks


def _fails(found: dict[str, float], statistic: str, factors: dict[str, float]) -> bool:
    value, factor = found[statistic], factors[statistic]
    # Residuals that are smaller than expected mislead nobody.
    least = 1 / factor if statistic == "magnification" else -math.inf
    is_significant = abs(value - 1) > _DEVIATIONS * found[f"{statistic}_error"]
    return is_significant and not least <= value <= factor
