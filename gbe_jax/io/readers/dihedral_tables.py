"""Tables of dihedral angles, with a junction a row and named columns."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gbe_jax.crystal.conventions import PAIRINGS, Conventions
from gbe_jax.crystal.orientations import MOST_DEGREES, MOST_RADIANS, looks_like_radians, to_passive
from gbe_jax.crystal.phases import Symmetries
from gbe_jax.crystal.rotations import from_bunge
from gbe_jax.data.dihedrals import Dihedrals, unclosed
from gbe_jax.data.junction_set import FROM, INTO
from gbe_jax.errors import InputError, warn
from gbe_jax.io.comments import label_phases
from gbe_jax.io.naming import naming
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.columns import (
    GRAIN_PHASES,
    column_names,
    find_header,
    is_frame,
    key,
    names_radians,
    phase_columns,
    pick_columns,
    read_columns,
)
from gbe_jax.io.readers.text import read_head, read_text

ANGLES = [f"angle_{k}" for k in "123"]
BUNGE = [f"{name}_{k}" for k in "123" for name in ("phi1", "Phi", "phi2")]
_RODRIGUES = [f"rodrigues_{k}_{axis}" for k in "123" for axis in "xyz"]
IDS = [f"grain_{k}" for k in "123"]
_NORMALS = [f"n{axis}_{k}" for k in "123" for axis in "xyz"]
ERRORS, AZIMUTHS = ([f"{name}_{k}" for k in "123"] for name in ("angle_error", "trace_azimuth"))
_OF_MAPS = [*ERRORS, *AZIMUTHS, "contrast_error", "sectioned"]
_NAMES = [*ANGLES, *BUNGE, *_RODRIGUES, *IDS, *GRAIN_PHASES, *_OF_MAPS, "length", "x", "y", "z"]
_EXPECTED = (
    "With k from 1 to 3, the columns are angle_k, and either phi1_k,Phi_k,phi2_k or "
    "rodrigues_k_x,rodrigues_k_y,rodrigues_k_z"
)
_MOST_FAULTY = 0.1


def is_file(path: PathLike) -> bool:
    """Whether a text or a workbook is a table of dihedral angles."""
    header = find_header(read_head(path), [*ANGLES, *_RODRIGUES])
    return header is not None and _are_angles(set(header.keys))


def is_table(given: Any) -> bool:
    """Whether a DataFrame or the like is one."""
    return is_frame(given) and _are_angles({key(str(each)) for each in column_names(given)})


def _are_angles(keys: set[str]) -> bool:
    """Whether columns name angles or misorientations, and not the normals of whole junctions."""
    own = keys.intersection(map(key, [*ANGLES, *_RODRIGUES]))
    return len(own) > 1 and not keys >= set(map(key, _NORMALS))


def read_dihedral_table(
    table: PathLike | Any,
    *,
    sectioned: bool = False,
    symmetry: Symmetries | None = None,
    radians: bool = False,
    active: bool = False,
    pairing: str = "opposite",
    hexagonal_x: str = "a",
    monoclinic_axis: str = "z",
    sheet: str | None = None,
) -> Dihedrals:
    """Read a table of dihedral angles: a file, plain or gzipped, a DataFrame or a mapping.

    With k from 1 to 3, `angle_k` is the angle inside grain k. Either `phi1_k,Phi_k,phi2_k` give
    that grain, or `rodrigues_k_x,rodrigues_k_y,rodrigues_k_z` the misorientation of the boundary
    opposite it. `phase_k`, `grain_k`, `length`, `x,y,z` and the other columns of
    `write_dihedral_table` are optional.

    Args:
        sectioned: whether the angles were measured on a plane section, if no column says so.
        symmetry: the Laue group. By default, that of a `# symmetry: ...` line, or else cubic.
        radians: whether the Bunge angles are in radians. The dihedral angles' sum tells their unit.
        active: whether the Bunge angles give the inverse rotation, from crystal to sample.
        pairing: 'opposite' if boundary 1 lies between grains 2 and 3, 'next' if between 1 and 2,
            'previous' if between 3 and 1. In a table of grains, angle 1 lies opposite boundary 1.
        hexagonal_x: the direction along X that the table assumes, 'a' or 'a*'.
        monoclinic_axis: the two-fold axis that it assumes in 2/m, 'y' or 'z'.
        sheet: of an Excel workbook.
    """
    conventions = Conventions(radians, active, pairing, hexagonal_x, monoclinic_axis)
    if not isinstance(table, str | os.PathLike):
        columns = pick_columns(table, _NAMES)
        rows = np.arange(max(map(len, columns.values()), default=0)) + 1
        label = partial(label_phases, symmetry=symmetry, text="", path="the table")
        conventions = replace(conventions, radians=radians or names_radians(column_names(table)))
        return _dihedrals(columns, "row", rows, sectioned, label, conventions)
    with naming(table):
        text = read_text(table, sheet=sheet)
        if not (header := find_header(text, _NAMES)):
            raise InputError(f"no line names the columns. {_EXPECTED}")
        label = partial(label_phases, symmetry=symmetry, text=text, path=table)
        columns, lines = read_columns(text, header, _NAMES, filled=GRAIN_PHASES)
        conventions = replace(conventions, radians=radians or header.has_radians)
        return _dihedrals(columns, "line", lines, sectioned, label, conventions)


def _dihedrals(
    columns: dict[str, np.ndarray],
    place: str,
    numbers: np.ndarray,
    sectioned: bool,
    label: Callable[[Dihedrals, np.ndarray | None], Dihedrals],
    conventions: Conventions,
) -> Dihedrals:
    """Check the columns. A row is called `place` and its entry in `numbers`."""
    crystal = min(BUNGE, _RODRIGUES, key=lambda names: len(set(names) - set(columns)))
    if missing := [name for name in ANGLES + crystal if name not in columns]:
        raise InputError(f"the column {missing[0]} is missing. {_EXPECTED}")

    def stack(names: list[str]) -> np.ndarray:
        return np.column_stack([columns.get(n, np.full(len(numbers), np.nan)) for n in names])

    angles, triples, errors = stack(ANGLES), stack(crystal), stack(ERRORS)
    if (np.abs(angles.sum(axis=1) - 2 * np.pi) < 0.2).sum() > len(angles) / 2:
        angles, errors = np.degrees(angles), np.degrees(errors)
    faults = {"an empty cell, a NaN or an infinity": ~np.isfinite(np.c_[angles, triples]).all(1)}
    faults["angles that are not positive with a sum of 360°"] = unclosed(angles)
    if crystal is BUNGE:
        limit = MOST_RADIANS if conventions.radians else MOST_DEGREES
        faults[f"a Bunge angle beyond {limit:.4g}"] = (np.abs(triples) > limit).any(axis=1)
    kept = _sound_rows(faults, place, numbers)

    triples = triples[kept].reshape(-1, 3, 3)
    is_bunge, shift = crystal is BUNGE, -PAIRINGS[conventions.pairing]
    if is_bunge:
        angles, errors = np.roll([angles, errors], shift, axis=2)
    else:
        triples = np.roll(triples, shift, axis=1)
    if is_bunge and not conventions.radians and looks_like_radians(triples):
        raise InputError("no Bunge angle exceeds 2π: if they are in radians, pass --radians")
    positions = stack(["x", "y", "z"])
    if "x" in columns and "z" not in columns:
        positions[:, 2] = 0
    marks, azimuths = stack(["sectioned"])[kept, 0], np.radians(stack(AZIMUTHS)[kept])
    azimuths = np.roll(azimuths, shift, axis=1)
    if not np.isin(marks[np.isfinite(marks)], (0, 1)).all():
        raise InputError("the column sectioned must hold 1 for a plane section, and otherwise 0")
    as_written = Dihedrals.from_arrays(
        angles[kept],
        sectioned=sectioned | (marks == 1),
        standard_errors=errors[kept],
        contrast_errors=stack(["contrast_error"])[kept, 0],
        traces=np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], axis=-1),
        orientations=from_bunge(triples, degrees=not conventions.radians) if is_bunge else None,
        misorientations=None if is_bunge else to_passive(triples, "rodrigues", active=False),
        grain_ids=stack(IDS)[kept],
        positions=positions[kept],
        lengths=stack(["length"])[kept, 0],
    )
    phases = phase_columns(columns, GRAIN_PHASES)
    labelled = label(as_written, None if phases is None else phases[kept])
    return _converted(labelled, conventions, is_bunge).with_gaps(kept)


def _sound_rows(faults: dict[str, np.ndarray], place: str, numbers: np.ndarray) -> np.ndarray:
    """Programs leave a few junctions unmeasured, but many faults mean that columns are wrong."""
    kept = np.ones(len(numbers), bool)
    for fault, mask in faults.items():
        if not (rows := numbers[mask & kept]).size:
            continue
        cause = f"{len(rows)} of {len(numbers)} rows, first {place} {rows[0]}, have {fault}"
        kept &= ~mask
        if (~kept).mean() > _MOST_FAULTY:
            raise InputError(f"{cause}: check the columns and their units, or remove those rows")
        warn(f"{cause}, and are left out.")
    return kept


def _converted(written: Dihedrals, conventions: Conventions, is_bunge: bool) -> Dihedrals:
    """In our conventions. The sense of a misorientation exchanges its two grains, and so matters
    only between two phases."""
    conventions.require_lattice(written.material)
    if is_bunge:
        grains = conventions.from_matrices(written.orientations, written.groups)
        return replace(
            written, orientations=grains, misorientations=grains[:, FROM] @ grains[:, INTO].mT
        )
    if written.has_phases:
        warn(
            "between two phases the sense of a Rodrigues vector matters. That of boundary k is "
            "taken to turn the axes of grain k + 2 onto those of grain k + 1; for the opposite, "
            "give --active."
        )
    turns = conventions.from_matrices(
        np.broadcast_to(np.eye(3), (len(written), 3, 3, 3)), written.groups
    )
    between = (
        written.misorientations.mT
        if conventions.active and written.has_phases
        else written.misorientations
    )
    return replace(written, misorientations=turns[:, FROM] @ between @ turns[:, INTO].mT)
