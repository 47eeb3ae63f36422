"""Tables of dihedral angles, with a junction a row and named columns."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.symmetry import CUBIC, laue_name
from gbe_jax.data.dihedrals import Dihedrals, unclosed
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.columns import find_header, key, read_columns
from gbe_jax.io.naming import naming
from gbe_jax.io.text import PathLike, read_text
from gbe_jax.io.triples import choose_symmetry

_ANGLES = [f"angle_{k}" for k in "123"]
_BUNGE = [f"{name}_{k}" for k in "123" for name in ("phi1", "Phi", "phi2")]
_RODRIGUES = [f"rodrigues_{k}_{axis}" for k in "123" for axis in "xyz"]
_IDS = [f"grain_{k}" for k in "123"]
_NORMALS = [f"n{axis}_{k}" for k in "123" for axis in "xyz"]
_NAMES = [*_ANGLES, *_BUNGE, *_RODRIGUES, *_IDS, "length", "x", "y", "z"]
_EXPECTED = (
    "With k from 1 to 3, the columns are angle_k, and either phi1_k,Phi_k,phi2_k or "
    "rodrigues_k_x,rodrigues_k_y,rodrigues_k_z"
)
_SYMMETRY_COMMENT = re.compile(r'#[ \t,;]*symmetry[ \t]*[:=][ \t,;]*([^\s,;"]+)', re.IGNORECASE)
_MOST_FAULTY = 0.1


def is_dihedral_table(head: str) -> bool:
    """Whether a text names angles or misorientations, and not the normals of whole junctions."""
    header = find_header(head, [*_ANGLES, *_RODRIGUES])
    return header is not None and not set(header.keys) >= set(map(key, _NORMALS))


def read_dihedral_table(
    table: PathLike | Any,
    *,
    sectioned: bool = False,
    symmetry: str | None = None,
    radians: bool = False,
    active: bool = False,
    hexagonal_x: str = "a",
) -> Dihedrals:
    """Read a table of dihedral angles: a file, plain or gzipped, a DataFrame or a mapping.

    With k from 1 to 3, `angle_k` is the angle inside grain k. Either `phi1_k,Phi_k,phi2_k` give
    that grain, or `rodrigues_k_x,rodrigues_k_y,rodrigues_k_z` the misorientation of the boundary
    opposite it. `grain_k`, `length` and `x,y,z` are optional.

    Args:
        sectioned: whether the angles were measured on a plane section, which no column says.
        symmetry: the Laue group. By default, that of a `# symmetry: ...` line, or else cubic.
        radians: whether the Bunge angles are in radians. The dihedral angles' sum tells their unit.
        active: whether the Bunge angles give the inverse rotation, from crystal to sample.
        hexagonal_x: the direction along X that the table assumes, 'a' or 'a*'.
    """
    conventions = Conventions(radians, active, hexagonal_x=hexagonal_x)
    if not isinstance(table, str | os.PathLike):
        columns = _from_mapping(table)
        rows = np.arange(max(map(len, columns.values()), default=0)) + 1
        return _dihedrals(columns, "row", rows, sectioned, symmetry or CUBIC, conventions)
    with naming(table):
        text = read_text(table)
        if not (header := find_header(text, _NAMES)):
            raise InputError(f"no line names the columns. {_EXPECTED}")
        stated = _SYMMETRY_COMMENT.search(text)
        symmetry = choose_symmetry(symmetry, stated and laue_name(stated[1].lower()), table)
        columns, lines = read_columns(text, header, _NAMES)
        return _dihedrals(columns, "line", lines, sectioned, symmetry, conventions)


def _from_mapping(table: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    names = {key(name): name for name in _NAMES}
    try:
        given = [each for each in table if key(str(each)) in names]
        columns = {names[key(str(each))]: np.asarray(table[each], float) for each in given}
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the table must be a file, or named columns of numbers: {error}"
        ) from error
    if len(columns) < len(given) or len({each.shape for each in columns.values()}) > 1:
        raise InputError("each column must appear once, and all must be equally long")
    return columns


def _dihedrals(
    columns: dict[str, np.ndarray],
    place: str,
    numbers: np.ndarray,
    sectioned: bool,
    symmetry: str,
    conventions: Conventions,
) -> Dihedrals:
    """Check the columns. A row is called `place` and its entry in `numbers`."""
    conventions.require_lattice(symmetry)
    crystal = min(_BUNGE, _RODRIGUES, key=lambda names: len(set(names) - set(columns)))
    if missing := [name for name in _ANGLES + crystal if name not in columns]:
        raise InputError(f"the column {missing[0]} is missing. {_EXPECTED}")

    def stack(names: list[str]) -> np.ndarray:
        return np.column_stack([columns.get(n, np.full(len(numbers), np.nan)) for n in names])

    angles, triples = stack(_ANGLES), stack(crystal)
    if (np.abs(angles.sum(axis=1) - 2 * np.pi) < 0.2).sum() > len(angles) / 2:
        angles = np.degrees(angles)
    faults = {"an empty cell, a NaN or an infinity": ~np.isfinite(np.c_[angles, triples]).all(1)}
    faults["angles that are not positive with a sum of 360°"] = unclosed(angles)
    if crystal is _BUNGE:
        limit = 4 * np.pi + 0.01 if conventions.radians else 720
        faults[f"a Bunge angle beyond {limit:.4g}"] = (np.abs(triples) > limit).any(axis=1)
    kept = _sound_rows(faults, place, numbers)

    triples = triples[kept].reshape(-1, 3, 3)
    is_bunge = crystal is _BUNGE
    if is_bunge and not conventions.radians and 1 < np.abs(triples).max() <= 2 * np.pi + 0.01:
        raise InputError("no Bunge angle exceeds 2π: if they are in radians, pass --radians")
    positions = stack(["x", "y", "z"])
    if "x" in columns and "z" not in columns:
        positions[:, 2] = 0
    return Dihedrals.from_arrays(
        angles[kept],
        sectioned=sectioned,
        orientations=conventions.from_angles(triples) if is_bunge else None,
        misorientations=None if is_bunge else _from_rodrigues(triples, conventions),
        symmetry=symmetry,
        grain_ids=stack(_IDS)[kept],
        positions=positions[kept],
        lengths=stack(["length"])[kept, 0],
    )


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
        warnings.warn(f"{cause}, and are left out.", DataWarning, stacklevel=4)
    return kept


def _from_rodrigues(vectors: np.ndarray, conventions: Conventions) -> np.ndarray:
    """Matrices of axis·tan(θ/2). The sense does not matter: it exchanges the two grains."""
    quaternions = np.pad(vectors.reshape(-1, 3), ((0, 0), (0, 1)), constant_values=1)
    turn = conventions.from_matrices(np.eye(3))
    return turn @ Rotation.from_quat(quaternions).as_matrix().reshape(-1, 3, 3, 3) @ turn.T
