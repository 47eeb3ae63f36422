"""Whether samples differ, and where. Looking at many boundaries is allowed for.

Two families of differences are looked at: the mean over each kind of boundary, and single
boundaries from the samples. Each has a limit, in standard deviations, that any of its members
passes with a chance of 2.5%. The samples differ if some difference lies beyond its limit.
"""

from typing import Any

import numpy as np

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.cusps import low_index_planes, plane_name
from gbe_jax.crystal.familiar import familiar_names, general_boundaries
from gbe_jax.crystal.phases import Located
from gbe_jax.data.comparison import Comparison
from gbe_jax.evaluation.findings import Finding, Grade
from gbe_jax.evaluation.map_findings import map_findings
from gbe_jax.evaluation.verdict import Verdict, conclude, of_convergence, of_input, of_iteration
from gbe_jax.inference.comparison import Compared
from gbe_jax.observations.source import ALL, GENERAL
from gbe_jax.posterior.differences import Changes, changes, changes_of_kinds

_CHANCE = 0.025  # for each of the two families
_NUM_PLANES = 3


def looked_at(compared: Compared) -> dict[str, Located]:
    """The samples' own kinds of boundary and, if planes were seen, those on the simplest planes.

    One phase's general boundaries set the scale, and so cannot change.
    """
    field = compared.field
    kinds = {x: at for x, at in compared.kinds.items() if x != GENERAL and not x.endswith(ALL)}
    for interface in map(field.material.interface, sorted(field.blocks)):
        if field.has_planes and not interface.is_interphase:
            symmetry = interface.a.symmetry
            matrices = general_boundaries(symmetry).misorientations[:256]
            for plane in low_index_planes(symmetry)[:_NUM_PLANES]:
                name = interface.qualify(f"{plane_name(plane, symmetry)} in one crystal")
                kinds[name] = Located.of(matrices, [plane] * len(matrices), interface.number)
    if field.phases:
        general = compared.kinds[GENERAL]
        own = general.take(general.interfaces == 0)
        kinds |= {GENERAL: own} if len(own.normals) else {}
    return kinds


def familiar_kinds(compared: Compared) -> dict[str, Located]:
    """Those, and the main phase's boundaries that people look up first."""
    field, kinds = compared.field, looked_at(compared)
    if 0 in field.blocks and field.has_planes:
        names = familiar_names(field.symmetry)
        names = {name: each for name, each in names.items() if not name.startswith("{")}  # need c/a
        located = Boundaries.from_names(names.values(), symmetry=field.symmetry).located(
            field.material
        )
        kinds |= {name: located.take([at]) for at, name in enumerate(names)}
    return kinds or {GENERAL: compared.kinds[GENERAL]}


def single_changes(compared: Compared) -> Changes:
    """At the samples' general boundaries."""
    return changes(compared, compared.kinds[GENERAL])


def summarise_changes(compared: Compared) -> dict[str, Any]:
    """The entries of `summary.json` that answer the question."""
    kinds, singles, rows = looked_at(compared), single_changes(compared), []
    limits = {"boundaries": singles.limit(_CHANCE)}
    if kinds:
        found = changes_of_kinds(compared, [*kinds.values()])
        limits["kinds"], table = found.limit(_CHANCE), found.to_dataset(compared.names)
        for (later, at), mean in np.ndenumerate(found.means):
            rows.append(
                {
                    "sample": compared.names[later + 1],
                    "name": [*kinds][at],
                    "first": found.energies[0, at],
                    **{name: table[name].to_numpy()[later, at] for name in table},
                    "score": (score := mean / found.spreads[later, at]),
                    "changed": abs(score) > limits["kinds"],
                }
            )
    is_changed = np.abs(singles.means) > limits["boundaries"] * singles.spreads
    general = [
        {
            "sample": name,
            "share_changed": is_changed[later].mean(),
            "rms_difference": np.sqrt(np.mean(singles.means[later] ** 2)),
            "half_width": np.median(singles.half_widths[later]),
        }
        for later, name in enumerate(compared.names[1:])
    ]
    differs = bool(is_changed.any() or any(row["changed"] for row in rows))
    return {"differs": differs, "limits": limits, "changes": rows, "general": general}


def judge_comparison(summary: dict[str, Any]) -> Verdict:
    """The headline answers the question, unless a check says not to trust the answer."""
    findings = [of_convergence(summary), *of_iteration(summary["settled"])]
    for sample in summary["samples"]:
        own = [
            *_signal(sample),
            *map_findings(sample["maps"], sample["volumes"]),
            *of_input(sample),
        ]
        findings += [each._replace(topic=f"{each.topic}: {sample['name']}") for each in own]
    grade, headline, reason, _ = conclude(findings)
    answer = "The samples differ" if summary["differs"] else "No difference was found"
    if grade == Grade.PROBLEM:
        return Verdict(grade, headline, f"{reason} As it stands, {answer.lower()}.", findings)
    doubt = "" if grade == Grade.GOOD else f" {headline}: {reason[0].lower()}{reason[1:]}"
    return Verdict(grade, answer, _where(summary) + doubt, findings)


def _where(summary: dict[str, Any]) -> str:
    """A sentence for a paper."""
    first, sentences = summary["samples"][0]["name"], []
    for general in summary["general"]:
        rows = [x for x in summary["changes"] if x["changed"] and x["sample"] == general["sample"]]
        clauses = [
            "{name} by {difference:+.3f} (95% interval {lower:+.3f} to {upper:+.3f})".format(**row)
            for row in sorted(rows, key=lambda row: -abs(row["score"]))[:3]
        ]
        if general["share_changed"]:
            clauses.append(f"at {general['share_changed']:.1%} of the general boundaries")
        text = (
            f"the relative energy changed: {'; '.join(clauses)}"
            if clauses
            else "no boundary changed beyond doubt; the change at a general one is typically known "
            f"to ±{general['half_width']:.2g} of its energy"
        )
        sentences.append(f"From {first} to {general['sample']}, {text}.")
    return " ".join(sentences)


def _signal(sample: dict[str, Any]) -> list[Finding]:
    if sample["held_out"] and Comparison(**sample["held_out"]).is_better():
        return []
    text = (
        "Its junctions predict no better than equal energies do, so only a large change could show."
    )
    return [Finding("Signal", Grade.CAUTION, "a sample shows no anisotropy of its own", text)]
