"""Boundaries to predict at: a table with a boundary a row, or a file of junctions."""

from dataclasses import replace
from typing import Any

import numpy as np

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.phases import Material, Symmetries, as_labels, by_phase
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.io.comments import stated_phases
from gbe_jax.io.limits import MOST_RECORDS
from gbe_jax.io.naming import naming
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.columns import (
    GRAIN_PHASES,
    SIDE_PHASES,
    find_header,
    key,
    phase_columns,
    read_columns,
)
from gbe_jax.io.readers.junctions import parse_junctions
from gbe_jax.io.readers.text import read_text, split_numbers
from gbe_jax.io.readers.values import check_values, doubt_degrees

COLUMNS = ("phi1_a", "Phi_a", "phi2_a", "phi1_b", "Phi_b", "phi2_b", "nx", "ny", "nz")
_IS_ANGLES = np.array([True, True, False])
_EXPECTED = f"The columns are {','.join(COLUMNS)}."


def read_boundaries(
    path: PathLike,
    *,
    symmetry: Symmetries | None = None,
    radians: bool = False,
    active: bool = False,
    pairing: str = "opposite",
    hexagonal_x: str = "a",
    monoclinic_axis: str = "z",
    sheet: str | None = None,
) -> Boundaries:
    """Read a table of boundaries, or the three boundaries of each junction in a file of those.

    The table has the columns phi1_a, Phi_a, phi2_a, phi1_b, Phi_b, phi2_b, nx, ny, nz, in any case
    and order and among any others; or just those nine, in that order, with no header. Normals are
    in the sample frame. `phase_a` and `phase_b` are optional. The options
    are those of `read_junctions`.

    Examples:
        >>> len(gbe_jax.read_boundaries("triples.dat"))
        900
    """
    found = read_boundaries_or_junctions(
        path,
        symmetry=symmetry,
        radians=radians,
        active=active,
        pairing=pairing,
        hexagonal_x=hexagonal_x,
        monoclinic_axis=monoclinic_axis,
        sheet=sheet,
    )
    return found.boundaries if isinstance(found, Junctions) else found


def read_boundaries_or_junctions(path: PathLike, **options: Any) -> Boundaries | Junctions:
    """As `read_boundaries`, but junctions stay junctions, with their ids and positions."""
    chosen = ReadOptions(**options)
    conventions, text = chosen.conventions, read_text(path, sheet=chosen.sheet)
    if chosen.symmetry:
        conventions.require_lattice(chosen.symmetry)
    with naming(path):
        table = _named_rows(text) or _unnamed_rows(text)
    if table is None:
        # A fit of several phases may be asked about junctions that name none, or not all of them.
        material = Material.of(chosen.symmetry or "") if by_phase(chosen.symmetry) else None
        header = find_header(text, GRAIN_PHASES)
        is_bare = material and not header and not stated_phases(text)
        symmetry = material[0].symmetry if material and is_bare else chosen.symmetry
        return parse_junctions(text, path, symmetry, conventions)

    if (header := find_header(text, COLUMNS)) and header.has_radians:
        conventions = replace(conventions, radians=True)
    triples, places = table[0].reshape(-1, 3, 3), table[1].repeat(3).reshape(-1, 3)
    check_values(triples, _IS_ANGLES, places, text, path, "boundary", conventions)
    with naming(path):
        doubt_degrees(triples[:, :2], conventions.radians)
        groups, phases = None, table[2]
        if by_phase(chosen.symmetry):
            material = Material.of(chosen.symmetry)  # type: ignore[arg-type]
            ids = (
                np.zeros((len(triples), 2), int)
                if phases is None
                else material.ids(as_labels(phases))
            )
            groups = np.array([phase.symmetry for phase in material])[ids]
    a, b = conventions.from_angles(triples[:, :2], groups).swapaxes(0, 1)
    return Boundaries.from_arrays(a, b, triples[:, 2], phases=phases)


def _named_rows(text: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None] | None:
    """The nine columns, each row's line and any phases, if a header names most of them."""
    if not (header := find_header(text, COLUMNS)):
        return None
    missing = [name for name in COLUMNS if key(name) not in header.keys]
    # A row of junctions has 22 columns, and may well call some of them by these names.
    if len(missing) > 5 or "phi1c" in header.keys:
        return None
    if missing:
        raise InputError(f"line {header.line}: the column {missing[0]} is missing. {_EXPECTED}")
    columns, lines = read_columns(text, header, COLUMNS + SIDE_PHASES, filled=COLUMNS)
    return (
        np.column_stack([columns[name] for name in COLUMNS]),
        lines,
        phase_columns(columns, SIDE_PHASES),
    )


def _unnamed_rows(text: str) -> tuple[np.ndarray, np.ndarray, None] | None:
    """The same for a table of nine numbers a line."""
    top = split_numbers(text[:20_000])
    if not len(top.widths) or np.median(top.widths) != len(COLUMNS):
        return None
    lines = split_numbers(text, most=len(COLUMNS) * MOST_RECORDS)
    faulty = [*lines.line_numbers[lines.widths != len(COLUMNS)]]
    # Other names than ours may mean another order.
    faulty += [
        n for n, words in lines.worded.items() if n > lines.line_numbers[0] or len(words) == 9
    ]
    if faulty:
        raise InputError(f"line {min(faulty)}: expected nine numbers or a header. {_EXPECTED}")
    return lines.values, lines.line_numbers, None
