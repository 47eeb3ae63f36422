"""What the summary and the verdict say of known energies, and of a law."""

from typing import Any

import numpy as np

from gbe_jax.evaluation.findings import Finding, Grade
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.cusps import interval

_DEVIATIONS = 3.0
_MOST_SCATTER = 0.15


def summarise_known(fit: Fit) -> dict[str, Any]:
    """`expected` ± `spread` is what the junctions and the other known energies foretell of one."""
    found: dict[str, Any] = {}
    if "law_weight" in fit.posterior:
        found["law"] = interval(fit.posterior["law_weight"], "weight")
    if "known" in fit.fixed.dims:
        columns = {
            name: fit.fixed[f"known_{name}"].to_numpy()
            for name in ("energy", "error", "expected", "spread")
        }
        scores = (columns["energy"] - columns["expected"]) / columns["spread"]
        rows = zip(fit.fixed["known"].to_numpy(), *columns.values(), scores, strict=True)
        found["known"] = [dict(zip(("name", *columns, "score"), row, strict=True)) for row in rows]
        found["known_scatter"] = fit.fixed["known_scatter"].item()
    return found


def known_findings(summary: dict[str, Any]) -> list[Finding]:
    return [
        *_agreement(summary.get("known", []), summary.get("known_scatter", 0)),
        *_law(summary.get("law")),
    ]


def _agreement(rows: list[dict[str, Any]], scatter: float) -> list[Finding]:
    topic = "Known energies"
    if len(rows) < 2:
        text = "One energy sets the scale, and nothing can test it. A second would."
        return [Finding(topic, Grade.GOOD, "", text)] * len(rows)
    misses = np.sqrt(np.mean([(row["energy"] - row["expected"]) ** 2 for row in rows]))
    text = (
        f"Each foretold by the junctions and the others, the {len(rows)} miss by {misses:.2g} J/m² "
        f"(root mean square). Beyond their errors and the fit's, they scatter by {scatter:.0%}."
    )
    far = [row["name"] for row in rows if abs(row["score"]) > _DEVIATIONS]
    if not far and scatter < _MOST_SCATTER:
        return [Finding(topic, Grade.GOOD, "", text)]
    if far:
        names = ", ".join(far[:5]) + " and others" * (len(far) > 5)
        text += f" {names}: over three standard deviations off."
    text += " Check the names and units, and that they are for this material and temperature."
    return [Finding(topic, Grade.CAUTION, "the known energies disagree with the junctions", text)]


def _law(law: dict[str, Any] | None) -> list[Finding]:
    if not law:
        return []
    ends = (
        "" if law["lower"] is None else " (95% interval {lower:.2f} to {upper:.2f})".format(**law)
    )
    text = f"Its weight is {law['weight']:.2f}{ends}, where 1 is the law as given and 0 is no use."
    return [Finding("Law", Grade.GOOD, "", text)]
