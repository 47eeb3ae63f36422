"""What the summary and the verdict say of a material with several phases."""

from collections import Counter
from typing import Any

import numpy as np

from gbe_jax.crystal.relationships import CUBE_ON_CUBE
from gbe_jax.cusps.saving import load_cusps
from gbe_jax.data.mixed import AnyJunctions
from gbe_jax.evaluation.findings import Finding, Grade
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.cusps import describe_cusps, interval

_FEWEST_BOUNDARIES = 20


def count_junctions(junctions: AnyJunctions) -> dict[str, int]:
    """By the phases that meet, the commonest first. Empty for one phase."""
    names = junctions.material.names[np.sort(junctions.grain_phases)].tolist()
    return dict(Counter(map("–".join, names)).most_common()) if junctions.has_phases else {}


def summarise_phases(fit: Fit) -> dict[str, Any]:
    """The entries of `summary.json`. Ratios are to the first interface, and None if untied."""
    phases = [{"name": x.name, "symmetry": x.symmetry, "numbers": x.numbers} for x in fit.material]
    if not fit.junctions.has_phases:
        return {"phases": phases if fit.material[0].name else []}
    used, rows = fit.junctions[fit.used], []
    sets = dict(zip(fit.field.blocks, fit.fixed["tied_set"].to_numpy(), strict=True))
    first = fit.material.interface(min(sets))
    for interface, is_own in fit.material.by_interface(used.interfaces):
        row = {"name": interface.name, "relative_to": first.name, "boundaries": is_own.sum()}
        for kind, name in [("general", "interface_ratio"), ("all", "interface_ratio_all")]:
            is_tied = sets[interface.number] == sets[first.number] and name in fit.posterior
            row[kind] = (
                interval(fit.posterior[name].sel(interface=interface.name), "ratio")
                if is_tied
                else None
            )
        rows.append(row)
    return {
        "phases": phases,
        "junction_kinds": count_junctions(used),
        "interfaces": rows,
        "relationships": _relationships(fit, rows),
    }


def phase_findings(summary: dict[str, Any]) -> list[Finding]:
    """From `summarise_phases`."""
    findings, (first, *others) = [], summary.get("interfaces") or [{}]
    if untied := [row["name"] for row in others if row["general"] is None]:
        text = (
            f"No chain of junctions leads from {first['name']} to {' or '.join(untied)}, so their "
            "ratio is unknown. Compare energies only within each. Junctions at which the phases "
            "meet would tie them."
        )
        findings.append(Finding("Phases", Grade.CAUTION, "not all phases are on one scale", text))
    if few := [
        row["name"] for row in [first, *others] if 0 < row.get("boundaries", 0) < _FEWEST_BOUNDARIES
    ]:
        text = (
            f"Junctions have fewer than {_FEWEST_BOUNDARIES} boundaries of {', '.join(few)}. The "
            "prior, which takes every interface to be alike within about a half, shapes those "
            "ratios."
        )
        findings.append(Finding("Phases", Grade.CAUTION, "some interfaces are rare", text))
    if twinned := [
        x["name"]
        for x in summary.get("cusps", [])
        if x["kind"] == "relationship" and _is_twin(x["name"])
    ]:
        text = (
            f"Twins run between two phases ({twinned[0]}). That happens where indexing confuses "
            "phases of one lattice. If so, take them as one, as in --phase 1+2."
        )
        findings.append(Finding("Phases", Grade.CAUTION, "two phases may be one", text))
    if any(
        x["name"] == CUBE_ON_CUBE and x["share"] > 0.5 for x in summary.get("relationships", [])
    ):
        text = (
            "Most boundaries between two phases are cube on cube. Coherent precipitates are, but "
            "so are patches of one grain that were indexed as another phase. If the map cannot "
            "tell the phases apart, take them as one, as in --phase 1+2."
        )
        findings.append(Finding("Phases", Grade.CAUTION, "two phases may be confused", text))
    return findings


def _relationships(fit: Fit, interfaces: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each with the share of its interface's boundaries that have it, and any habit plane."""
    counts = {row["name"]: row["boundaries"] for row in interfaces}
    cusps, rows = load_cusps(fit.fixed), []
    described = {each["name"]: each for each in describe_cusps(fit)}
    for cusp in (x for x in cusps if x.kind == "relationship" and not _is_twin(x.name)):
        habits = [x.name for x in cusps if x.kind == "habit" and x.name.startswith(cusp.name)]
        interface = fit.material.interface(cusp.interface)
        count = sum(described.get(x, {}).get("boundaries", 0) for x in (cusp.name, *habits))
        rows.append(
            {
                "name": cusp.name.removeprefix(interface.qualify("")),
                "interface": interface.name,
                "share": count / counts[interface.name],
                "habit": habits[0].removeprefix(cusp.name).strip() if habits else None,
            }
        )
    return rows


def _is_twin(name: str) -> bool:
    return name.endswith(" twin")
