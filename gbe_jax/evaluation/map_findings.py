"""What the verdict says of the maps behind a fit, and the summaries that it is read from."""

from typing import Any

import numpy as np
import xarray as xr

from gbe_jax.data.outlines import VOLUME_MEASURES
from gbe_jax.data.sections.frame import Distortion
from gbe_jax.data.sections.quality import Quality
from gbe_jax.data.sections.rounding import MOST_RADIUS
from gbe_jax.data.sections.traces import FATES
from gbe_jax.evaluation.findings import Finding, Grade, sentence

_SHARP_STEPS = 0.5  # a radius that biases a twin by less than 0.02
# Beyond these, simulated maps lose twins and small grains outright, and keep some of the rounding.
_MOST_RADIUS_IN_GRAINS = {"step": 0.09, "voxel": 0.05}
_LEAST_MEASURED, _MUCH_MORE = 0.5, 0.2


def summarise_maps(maps: xr.Dataset) -> list[dict[str, Any]]:
    """Each EBSD map's name, frame, distortion, measures of quality, and the concerns they raise."""
    rows = []
    for number in range(maps.sizes.get("map", 0)):
        names = ["name", "step", "threshold", "frame", "frame_evidence", "frame_is_contradicted"]
        names += [*Distortion._fields, *Quality._fields]
        # What an earlier release did not measure is 0.
        row = {name: maps[name][number].item() if name in maps else 0 for name in names}
        quality = Quality(*(row[name] for name in Quality._fields))
        rows.append(row | {"concerns": quality.concerns(), "dropped": _dropped(maps, number + 1)})
    return rows


def summarise_volumes(maps: xr.Dataset) -> list[dict[str, Any]]:
    """Each 3-D map's name, and the measures of `Volume`."""
    return [
        {
            name: maps[f"volume_{name}"][at].to_numpy().tolist() if f"volume_{name}" in maps else 0
            for name in ("name", *VOLUME_MEASURES)
        }
        for at in range(maps.sizes.get("volume", 0))
    ]


def describe_maps(maps: xr.Dataset) -> list[str]:
    """A line for each frame, with the evidence of the first map that has it, and the rounding."""
    rows, lines = summarise_maps(maps), []
    for frame in dict.fromkeys(row["frame"] for row in rows):
        first, *others = (row for row in rows if row["frame"] == frame)
        rest = f"; likewise {len(others)} more" if others else ""
        lines.append(f"{first['name']}: {first['frame_evidence']}{rest}")
    findings = _rounding(rows, "step") + _rounding(summarise_volumes(maps), "voxel")
    return lines + [each.text for each in findings]


def map_findings(maps: list[dict[str, Any]], volumes: list[dict[str, Any]]) -> list[Finding]:
    """From what `summarise_maps` and `summarise_volumes` give."""
    return [*_rounding(maps, "step"), *_rounding(volumes, "voxel"), *_scans(maps), *_samples(maps)]


def map_warnings(maps: list[dict[str, Any]]) -> list[str]:
    """What reading the maps warned of, and their findings say again."""
    frames = [each["frame_evidence"] for each in maps if each["frame_is_contradicted"]]
    return frames + [text for each in maps for text in each["concerns"].values()]


def unmeasured(maps: list[dict[str, Any]], volumes: list[dict[str, Any]]) -> Finding | None:
    """The junctions that a map has and a fit never saw, if there are any."""
    found, measured = (
        sum(each[n] for each in maps + volumes) for n in ("num_found", "num_measured")
    )
    more = ""
    if others := sum(each.get("num_at_other_phases", 0) for each in maps + volumes):
        more = f" At least {others:,} more have a grain of a phase that was not chosen" + (
            ", so --phase all would add much." if others > _MUCH_MORE * found else "."
        )
    if found == measured:
        text = f"All {found:,} of the chosen phases were measured.{more}"
        return Finding("Junctions left out", Grade.GOOD, "", text) if more else None
    reasons = [
        f"at {count:,} {reason}"
        for reason in FATES[1:]
        if (count := sum(each.get("dropped", {}).get(reason, 0) for each in maps))
    ]
    share = 1 - measured / found
    text = f"{found - measured:,} of the {found:,} mapped ({share:.0%}) could not be measured"
    text += f": {', '.join(reasons)}." if reasons else "."
    text += more
    if measured >= _LEAST_MEASURED * found:
        return Finding("Junctions left out", Grade.GOOD, "", text)
    text += " The energies are those of the longer boundaries. A finer step would measure more."
    return Finding(
        "Junctions left out", Grade.CAUTION, "most junctions could not be measured", text
    )


def _dropped(maps: xr.Dataset, number: int) -> dict[str, int]:
    if "corner_fate" not in maps:
        return {}
    fates = maps["corner_fate"].to_numpy()[maps["corner_map"].to_numpy() == number]
    return dict(zip(FATES[1:], np.bincount(fates, minlength=len(FATES))[1:].tolist(), strict=True))


def _rounding(maps: list[dict[str, Any]], unit: str) -> list[Finding]:
    if not maps:
        return []
    weights = [each["num_found"] for each in maps]
    radius, size = (
        np.average([each[name] for each in maps], weights=weights)
        for name in ("rounding", "grain_size")
    )
    if radius < _SHARP_STEPS:
        text = f"The junctions are sharp: they are rounded over a radius of {radius:.1f} {unit}s."
        return [Finding("Rounding", Grade.GOOD, "", text)]
    text = (
        f"A probe, lost points or a clean-up have rounded the junctions over a radius of "
        f"{radius:.1f} {unit}s. That is undone, and what stays unknown of it widens the intervals."
    )
    if radius >= MOST_RADIUS:
        text += " But no wider rounding can be told. Keep every second point, and fit again."
        return [Finding("Rounding", Grade.CAUTION, "the junctions may be rounded further", text)]
    if radius <= _MOST_RADIUS_IN_GRAINS[unit] * size:
        return [Finding("Rounding", Grade.GOOD, "", text)]
    text += (
        f" But in grains {size:.0f} {unit}s across it also wipes out thin twins and short "
        "boundaries, and the energies may stay too alike. Use the map from before its clean-up, or "
        "a finer probe."
    )
    return [Finding("Rounding", Grade.CAUTION, "the junctions are heavily rounded", text)]


def _scans(maps: list[dict[str, Any]]) -> list[Finding]:
    if wrong := [each for each in maps if each["frame_is_contradicted"]]:
        text = f"In {wrong[0]['name']}, {wrong[0]['frame_evidence']}. Leave out --frame."
        return [Finding("Frame", Grade.PROBLEM, "the twins contradict the frame", text)]
    found = [[each[name] for name in Distortion._fields] for each in maps]
    if not (distorted := [each for each in found if any(each)]):
        return []
    typical = Distortion(*np.median(distorted, axis=0)).describe()
    where = f"In {len(distorted)} of {len(maps)} maps, the" if maps[1:] else "The"
    text = f"{where} twins' traces show {typical}. That is undone."
    return [Finding("Distortion", Grade.GOOD, "", text)]


def _samples(maps: list[dict[str, Any]]) -> list[Finding]:
    concerns: dict[str, str] = {}
    for each in maps[::-1]:  # the first map that raises a concern speaks for the rest
        concerns |= each["concerns"]
    if concerns:
        doubts = " ".join(map(sentence, concerns.values()))
        return [Finding("Maps", Grade.CAUTION, "the maps raised a doubt", doubts)]
    text = "The grains are resolved, annealed, equiaxed and not strongly textured."
    return [Finding("Maps", Grade.GOOD, "", text)] * bool(maps)
