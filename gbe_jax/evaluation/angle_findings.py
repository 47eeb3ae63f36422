"""What the verdict says of sections and tables of angles, and the summary that it is read from."""

import re
from typing import Any

import numpy as np

from gbe_jax.data.comparison import Comparison
from gbe_jax.evaluation.findings import Finding, Grade
from gbe_jax.evaluation.map_findings import summarise_maps
from gbe_jax.inference.results import Fit
from gbe_jax.observations.source import GENERAL, LOW_ANGLE
from gbe_jax.posterior.misorientations import has_equation, special_energies

_MOST_NOISE_DEGREES = 15.0
_MOST_TWIN_ENERGY = 0.25  # of a general boundary; annealing twins have a few hundredths
_FEWEST_TWINS = 10  # measured ones
_CHANCE_SHARE = 0.005  # of boundaries; a few times those that are Σ3 among random grains


def summarise_angles(fit: Fit) -> dict[str, Any]:
    """The entry `angles` of `summary.json`."""
    kinds, named = fit.fixed["twin_kind"].to_numpy(), fit.posterior.get("named_energy")
    # Format 2 had a variable for each kind, and one name for the test.
    energies = {x: fit.posterior.get(f"{x.replace(' ', '_')}_energy") for x in (GENERAL, LOW_ANGLE)}
    energies |= (
        {} if named is None else {x: named.sel(name=x) for x in named["name"].values.tolist()}
    )
    means = {name: float(draws.mean()) for name, draws in energies.items() if draws is not None}
    tests = [("held_out", "held_out")] * (named is None) + [
        ("held_out", "angles"),
        ("untwinned", "untwinned"),
    ]
    held_out = {
        name: Comparison(fit.fixed[f"{saved}_ratio"].item(), fit.fixed[f"{saved}_error"].item())
        for name, saved in tests
        if f"{saved}_ratio" in fit.fixed
    }
    noises = "sections_noise_degrees", "angles_noise_degrees", "noise_degrees"
    others = {name: mean for name, mean in means.items() if name.endswith(f": {GENERAL}")}
    return {
        "junctions": len(kinds),
        "in_sections": fit.dihedrals.sectioned.sum(),
        "without_equation": (~has_equation(fit)).sum(),
        "twin_share": np.mean(kinds > 0),
        "noise_degrees": float(next(fit.posterior[x] for x in noises if x in fit.posterior).mean()),
        "design_effect": fit.fixed["design_effect"].item(),
        **{name: comparison._asdict() for name, comparison in held_out.items()},
        **{name.replace(" ", "_"): means[name] for name in (GENERAL, LOW_ANGLE) if name in means},
        **({"other_general": others} if others else {}),
        "special": [] if fit.field.has_planes else [row._asdict() for row in special_energies(fit)],
        "maps": summarise_maps(fit.maps),
    }


def angle_findings(angles: dict[str, Any], *, are_alone: bool) -> list[Finding]:
    """From `summarise_angles`. Beside junctions with normals, they need show no signal."""
    return [*(_signal(angles) if are_alone else []), _scatter(angles), *_twins(angles)]


def _signal(angles: dict[str, Any]) -> list[Finding]:
    topic = "Better than a constant?"
    if "held_out" not in angles:
        text = "Not tested: that takes more junctions."
        return [Finding(topic, Grade.PROBLEM, "it rests on a single triple line", text)]
    whole = Comparison(**angles["held_out"])
    measure = (
        f"Each left out in turn, the junctions' angles miss their predictions by {_left(whole)}."
    )
    if not whole.is_better():
        text = (
            f"No. {measure} That is no clear gain, so do not read the figures' hills and valleys "
            "as real. The energies may be nearly equal, or the junctions too few or too noisy."
        )
        return [Finding(topic, Grade.PROBLEM, "it predicts no better than a constant energy", text)]
    brief = "it predicts new junctions better than a constant energy does"
    findings = [Finding(topic, Grade.GOOD, brief, f"Yes. {measure}")]
    if "untwinned" in angles and angles["twin_share"]:
        rest, topic = Comparison(**angles["untwinned"]), "Also without twins?"
        measure = f"Those with no twin miss by {_left(rest)}."
        if rest.is_better():
            return [*findings, Finding(topic, Grade.GOOD, "", f"Yes. {measure}")]
        text = f"Not clearly. {measure} Trust a difference only where the intervals show it."
        findings.append(
            Finding(
                topic, Grade.CAUTION, "only the twins clearly differ from a constant energy", text
            )
        )
    return findings


def _left(comparison: Comparison) -> str:
    ratio, error = comparison
    return f"{ratio:.1%} ± {error:.1%} of the mean square by which they miss 120°"


def _scatter(angles: dict[str, Any]) -> Finding:
    degrees = angles["noise_degrees"]
    text = (
        f"The angles stray from Young's equation by about {degrees:.0f}°, beyond any stated errors "
        "and what a section adds. Torques, unsettled boundaries and errors of measurement do that."
    )
    if angles["without_equation"]:
        text += f" At {angles['without_equation']:,} junctions two twins meet; those say nothing."
    if degrees > _MOST_NOISE_DEGREES:
        return Finding("Scatter", Grade.CAUTION, "the angles scatter widely", text)
    return Finding("Scatter", Grade.GOOD, "", text)


def _twins(angles: dict[str, Any]) -> list[Finding]:
    """The coherent Σ3 is known to cost little, which makes it a test of the angles."""
    twins = [row for row in angles["special"] if re.search(r"coherent Σ3$|Σ3, any", row["name"])]
    if not (twin := max(twins, key=lambda row: row["num_measured"], default=None)):
        return []
    if twin["num_measured"] < _FEWEST_TWINS or angles["twin_share"] < _CHANCE_SHARE:
        return []
    phase = "".join(twin["name"].rpartition(": ")[:2])
    general = angles.get("other_general", {}).get(phase + GENERAL, angles.get("general", 1))
    ratio = twin["energy"] / general
    text = f"The energy of {twin['name']} is {ratio:.2f} of a general boundary's"
    if twin["lower"] is not None and np.isfinite(twin["lower"]):
        ends = np.array([twin["lower"], twin["upper"]]) / general
        text += " (95% interval {:.2f} to {:.2f})".format(*ends)
    text += "."
    if "coherent" not in twin["name"]:
        text += " Nothing in the input tells the coherent ones from the rest."
    if ratio <= _MOST_TWIN_ENERGY:
        return [Finding("Twins", Grade.GOOD, "", text)]
    text += (
        " An annealing twin has a few hundredths. Smoothing or a coarse step has probably "
        "pulled the angles toward 120°, and then all the energies are too alike."
    )
    return [Finding("Twins", Grade.CAUTION, "the energies are probably flattened", text)]
