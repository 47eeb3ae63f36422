"""Triples files: 22 numbers a junction, as Morawiec's programs and TJ2GBE read them."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.crystal.conventions import PAIRINGS, Conventions
from gbe_jax.crystal.phases import Symmetries
from gbe_jax.crystal.rotations import unit
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError, warn
from gbe_jax.io.comments import label_phases, place_of
from gbe_jax.io.limits import MOST_RECORDS
from gbe_jax.io.naming import naming
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.records import RECORD_SIZE, cut_records
from gbe_jax.io.readers.text import split_numbers
from gbe_jax.io.readers.values import check_values

# A record without its id is seven triples: the line, then angles and a normal for each grain.
_IS_ANGLES = np.arange(7) % 2 == 1
# What the format has no place for goes in comments: their words, format and what they must hold.
NOTES = {
    "standard_errors": ("standard errors", " %.4g", "three positive numbers of degrees, or nan"),
    "grain_ids": ("grains", " %d", "three whole numbers"),
    "positions": ("position", " %.8g", "three numbers"),
    "phases": ("phases", " %d", "three whole numbers"),
    "lengths": ("length", " %.6g", "one number"),
    "sources": ("source", " %d", "one whole number"),
    "contrast_errors": ("contrast error", " %.3g", "one number"),
}
# Of records of unrelated directions, 8% have three normals this near to perpendicular to the
# line. With 15° of noise in every direction, 44% of junctions still do.
_FLAT_DEGREES, _FEWEST_FLAT, _FEWEST_TO_JUDGE = 25.0, 0.3, 3


def parse_triples(
    text: str, path: PathLike, symmetry: Symmetries | None, conventions: Conventions
) -> Junctions:
    """The junctions in the text of a triples file. `path` is for messages."""
    with naming(path):
        numbers = split_numbers(text, most=(RECORD_SIZE + 1) * MOST_RECORDS)
    records, places = cut_records(numbers, path)
    notes = _stated_notes(text, records, path)
    return from_records(
        records[:, -21:], places[:, -21::3], text, path, symmetry, conventions, notes
    )


def from_records(
    records: Float[np.ndarray, "junction 21"],
    places: Int[np.ndarray, "junction 7"] | None,
    text: str,
    path: PathLike,
    symmetry: Symmetries | None,
    conventions: Conventions,
    optional: dict[str, Any],
) -> Junctions:
    """Junctions from numbers in the order of a triples file, with their `optional` arrays."""
    triples = records.reshape(-1, 7, 3)
    check_values(triples, _IS_ANGLES, places, text, path, "junction", conventions)
    lines, normals = triples[:, 0], triples[:, 2::2]
    _require_junctions(lines, normals, path)
    shift, optional = -PAIRINGS[conventions.pairing], dict(optional)
    if "standard_errors" in optional:
        optional["standard_errors"] = np.roll(optional["standard_errors"], shift, axis=1)
    sources, phases = optional.pop("sources", None), optional.pop("phases", None)
    with naming(path):
        junctions = Junctions.from_arrays(
            triples[:, 1::2],
            np.roll(normals, shift, axis=1),
            lines,
            form="bunge",
            degrees=not conventions.radians,
            **optional,
        )
        junctions = label_phases(junctions, phases, symmetry, text, path)
    conventions.require_lattice(junctions.material)
    orientations = conventions.from_matrices(junctions.orientations, junctions.groups)
    return replace(junctions, orientations=orientations, read_as=conventions, sources=sources)


def _require_junctions(lines: np.ndarray, normals: np.ndarray, path: PathLike) -> None:
    """Any table may have 22 columns, but only in junctions do three planes share a line."""
    sines = np.abs(np.vecdot(unit(normals), unit(lines)[:, None]))
    flat = sines.max(axis=1) < np.sin(np.radians(_FLAT_DEGREES))
    if len(flat) >= _FEWEST_TO_JUDGE and flat.mean() < _FEWEST_FLAT:
        raise InputError(
            f"{path}: these numbers are not junctions, or not in the expected order: only "
            f"{flat.sum():,} of {len(flat):,} records have three normals within "
            f"{_FLAT_DEGREES:.0f}° of perpendicular to their line. Check the columns, and that "
            "normals and lines are both in the sample frame."
        )


def _stated_notes(text: str, records: np.ndarray, path: PathLike) -> dict[str, np.ndarray]:
    """Each record's notes, found by its id: files get joined, sorted and pruned."""
    ids = records[:, 0].tolist() if records.shape[1] == RECORD_SIZE else []
    notes = {}
    for name, (words, _, _) in NOTES.items():
        pattern = rf"# {words} of junction (\d+):(.*)".replace(" ", r"\s")
        if not (matches := list(re.finditer(pattern, text))):
            continue
        rows = np.array([_note(name, match, path) for match in matches])
        stated = [int(match[1]) for match in matches]
        place: dict[float, int] = {each: at for at, each in enumerate(stated)}
        if ids == stated:
            notes[name] = rows
        elif (
            len(place) == len(stated) and len(set(ids)) == len(records) and place.keys() >= set(ids)
        ):
            notes[name] = rows[[place[each] for each in ids]]
        else:
            warn(
                f"{path}: the ids of its {len(rows)} lines of {words} do not match those of its "
                f"{len(records)} junctions, so these are not used. Give each one such line."
            )
    if "grain_ids" in notes or "sources" in notes:
        # Where whole files were joined, the ids begin again, and so do those of the grains.
        restarts = np.cumsum(records[:, 0] == records[0, 0])
        keys = np.column_stack([restarts, notes.get("sources", 0 * restarts)])
        sources = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        notes.pop("sources", None)
        notes |= {"sources": sources} if sources.any() else {}
    return notes


def _note(name: str, match: re.Match[str], path: PathLike) -> list[float] | float:
    words, _, demand = NOTES[name]
    with suppress(ValueError):
        values = [float(word) for word in match[2].rstrip(',;" \t').split()]
        is_sound = name != "standard_errors" or not any(x <= 0 or x == np.inf for x in values)
        if is_sound and len(values) == (3 if demand.startswith("three") else 1):
            return values if values[1:] else values[0]
    raise InputError(
        f"{place_of(match, path)}: the {words} must be {demand}, not {match[2].strip()[:40]!r}. "
        "Correct that, or remove all such lines."
    )
