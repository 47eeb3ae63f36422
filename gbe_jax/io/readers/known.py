"""Tables of known energies: a boundary's name or its columns, `energy`, and perhaps `error`."""

import os
import re
from typing import Any

import numpy as np

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.phases import Material, as_labels
from gbe_jax.data.known import Known, reference_boundaries, require_known_energy
from gbe_jax.errors import InputError
from gbe_jax.io.naming import naming, rewording
from gbe_jax.io.readers.boundaries import COLUMNS
from gbe_jax.io.readers.columns import (
    SIDE_PHASES,
    column_names,
    find_header,
    names_radians,
    phase_columns,
    pick_columns,
    read_columns,
)
from gbe_jax.io.readers.text import read_text
from gbe_jax.io.readers.values import doubt_degrees

MOST_KNOWN = 1000
_NAMES = "name", "energy", "error", *COLUMNS, *SIDE_PHASES
_EXPECTED = f"The columns are energy in J/m², optionally error, and name or {','.join(COLUMNS)}"
_IN_MILLIJOULES = re.compile(r"energy[^,;\t]*mJ", re.IGNORECASE)


def read_known(table: Any, material: Material, c_over_a: float | None = None) -> Known:
    """From a file, a DataFrame or a mapping of columns. A row's angles overrule its name."""
    is_file = isinstance(table, str | os.PathLike)
    with naming(table if is_file else "the known energies"):
        if not is_file:
            columns, heading = pick_columns(table, _NAMES), ",".join(map(str, column_names(table)))
            places = [f"row {at + 1}" for at in range(max(map(len, columns.values()), default=0))]
        elif header := find_header(text := read_text(table), _NAMES):
            columns, lines = read_columns(text, header, _NAMES)
            places, heading = [f"line {x}" for x in lines], text.split("\n")[header.line - 1]
        else:
            raise InputError(f"no line names the columns. {_EXPECTED}")
        if "energy" not in columns or not ("name" in columns or set(COLUMNS) <= set(columns)):
            raise InputError(f"a column is missing. {_EXPECTED}")
        if len(places) > MOST_KNOWN:
            raise InputError(f"there are over {MOST_KNOWN:,} rows, which is the limit: keep fewer")
        unit = 1e-3 if _IN_MILLIJOULES.search(heading) else 1.0
        if names_radians(heading):
            columns |= {name: np.degrees(columns[name]) for name in COLUMNS[:6] if name in columns}
        return _known(columns, places, unit, material, c_over_a)


def _known(
    columns: dict[str, np.ndarray],
    places: list[str],
    unit: float,
    material: Material,
    c_over_a: float | None,
) -> Known:
    unknown = np.full(len(places), np.nan)
    energies, errors = unit * columns["energy"], unit * columns.get("error", unknown)
    numbers = np.column_stack([columns.get(name, unknown) for name in COLUMNS])
    names = as_labels(columns.get("name", unknown)).tolist()
    phases = phase_columns(columns, SIDE_PHASES)
    doubt_degrees(numbers[np.isfinite(numbers).all(axis=1), :6], False)
    parts = []
    for at, place in enumerate(places):
        with rewording(lambda text, place=place: f"{place}: {text}"):  # type: ignore[misc]
            require_known_energy(float(energies[at]), float(np.nan_to_num(errors[at])))
            sides = None if phases is None or not any(as_labels(phases[at])) else phases[at]
            if np.isfinite(numbers[at]).all():
                parts.append(Boundaries.from_arrays(*numbers[at].reshape(3, 3), phases=sides))
            elif names[at]:
                prefix = (
                    "" if sides is None or ":" in names[at] else "/".join(as_labels(sides)) + ": "
                )
                parts.append(reference_boundaries(prefix + names[at], material, c_over_a))
            else:
                raise InputError(f"the boundary is incomplete. {_EXPECTED}")
            parts[-1].ordered(material)  # refuses a wrong phase
    owners = np.repeat(np.arange(len(parts)), [*map(len, parts)])
    labels = [name or place for name, place in zip(names, places, strict=True)]
    return Known(labels, energies, errors, Boundaries.concatenate(parts), owners)
