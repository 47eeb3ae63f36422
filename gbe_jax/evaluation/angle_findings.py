"""What the verdict says of a misorientation fit, and the summary that it is read from."""

from typing import Any

import numpy as np
import xarray as xr

from gbe_jax.data.sections.quality import Quality
from gbe_jax.evaluation.verdict import Finding, Grade
from gbe_jax.inference.comparison import Comparison
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.misorientations import has_equation, special_energies

_MOST_NOISE_DEGREES = 15.0
_MOST_TWIN_ENERGY = 0.25  # of a general boundary; annealing twins have a few hundredths
_ANNEALING_SHARE = 0.1  # of boundaries that are Σ3


def summarise_angles(fit: Fit) -> dict[str, Any]:
    """The entry `angles` of `summary.json`."""
    kinds, posterior = fit.fixed["twin_kind"].to_numpy(), fit.posterior
    held_out = {
        name: Comparison(fit.fixed[f"{name}_ratio"].item(), fit.fixed[f"{name}_error"].item())
        for name in ("held_out", "untwinned")
        if f"{name}_ratio" in fit.fixed
    }
    classes = [name for name in ("general", "low_angle") if f"{name}_energy" in posterior]
    return {
        "in_sections": fit.dihedrals.sectioned.sum(),
        "without_equation": (~has_equation(fit)).sum(),
        "twin_share": np.mean(kinds > 0),
        "design_effect": fit.fixed["design_effect"].item(),
        **{name: comparison._asdict() for name, comparison in held_out.items()},
        **{name: float(posterior[f"{name}_energy"].mean()) for name in classes},
        "special": [row._asdict() for row in special_energies(fit)],
        "maps": summarise_maps(fit.maps),
    }


def summarise_maps(maps: xr.Dataset) -> list[dict[str, Any]]:
    """Each map's name, frame, measures of quality, and the concerns that they raise."""
    rows = []
    for number in range(maps.sizes.get("map", 0)):
        names = "name", "frame", "frame_evidence", "frame_is_contradicted", *Quality._fields
        row = {name: maps[name][number].item() for name in names}
        rows.append(
            row | {"concerns": Quality(*(row[name] for name in Quality._fields)).concerns()}
        )
    return rows


def describe_frames(maps: xr.Dataset) -> list[str]:
    """A line for each frame that the maps have, with the evidence of the first that has it."""
    rows = summarise_maps(maps)
    lines = []
    for frame in dict.fromkeys(row["frame"] for row in rows):
        first, *others = (row for row in rows if row["frame"] == frame)
        rest = f"; likewise {len(others)} more" if others else ""
        lines.append(f"{first['name']}: {first['frame_evidence']}{rest}")
    return lines


def angle_findings(summary: dict[str, Any]) -> list[Finding]:
    """All the findings but those that every model shares."""
    angles = summary["angles"]
    return [*_signal(angles), _scatter(summary), *_twins(angles), *_maps(angles["maps"])]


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
        findings.append(Finding(topic, Grade.CAUTION, "most of that signal is the twins'", text))
    return findings


def _left(comparison: Comparison) -> str:
    ratio, error = comparison
    return f"{ratio:.1%} ± {error:.1%} of the mean square by which they miss 120°"


def _scatter(summary: dict[str, Any]) -> Finding:
    degrees, angles = summary["noise_degrees"], summary["angles"]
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
    twin = next(iter(angles["special"]), None)
    if not twin or "Σ3" not in twin["name"] or angles["twin_share"] < _ANNEALING_SHARE:
        return []
    ratio = twin["energy"] / angles.get("general", 1)
    text = f"The energy of {twin['name']} is {ratio:.2f} of a general boundary's."
    if not twin["name"].startswith("coherent"):
        text += " Nothing in the input tells the coherent ones from the rest."
    if ratio <= _MOST_TWIN_ENERGY:
        return [Finding("Twins", Grade.GOOD, "", text)]
    text += (
        " An annealing twin has a few hundredths. Smoothing, or too coarse a step, has probably "
        "pulled the angles toward 120°, and then all the energies are too alike."
    )
    return [Finding("Twins", Grade.CAUTION, "the energies are probably flattened", text)]


def _maps(maps: list[dict[str, Any]]) -> list[Finding]:
    if not maps:
        return []
    concerns: dict[str, str] = {}
    for each in maps[::-1]:  # the first map that raises a concern speaks for the rest
        concerns |= each["concerns"]
    doubts = " ".join(text[0].upper() + text[1:] for text in concerns.values())
    findings = [Finding("Maps", Grade.CAUTION, "the maps raised a doubt", doubts)] * bool(doubts)
    if wrong := [each for each in maps if each["frame_is_contradicted"]]:
        text = f"In {wrong[0]['name']}, {wrong[0]['frame_evidence']}. Leave out --frame."
        findings.append(Finding("Frame", Grade.PROBLEM, "the twins contradict the frame", text))
    text = "The grains are resolved, annealed, equiaxed and not strongly textured."
    return findings or [Finding("Maps", Grade.GOOD, "", text)]
