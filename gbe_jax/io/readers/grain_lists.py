"""The grains to give energies for: a list of orientations, as a simulation has it, or a map."""

import os
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int, Shaped

from gbe_jax.crystal.arrays import as_orientations
from gbe_jax.crystal.boundaries import bunge_angles
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.orientations import MOST_DEGREES, MOST_RADIANS
from gbe_jax.crystal.phases import NAMELESS, Material, Symmetries, as_labels
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.phases import Phased
from gbe_jax.data.sections.grains import Grains
from gbe_jax.data.sections.section import Section
from gbe_jax.errors import InputError
from gbe_jax.io.loading import is_section, read_section
from gbe_jax.io.naming import naming
from gbe_jax.io.options import ReadOptions, flag
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers import grain_maps
from gbe_jax.io.readers.columns import (
    column_names,
    find_header,
    is_frame,
    names_radians,
    pick_columns,
    read_columns,
)
from gbe_jax.io.readers.ebsd.point_table import is_point_table
from gbe_jax.io.readers.text import read_head, read_text, split_numbers
from gbe_jax.io.readers.values import doubt_degrees

_ANGLES, _IDS = ("phi1", "Phi", "phi2"), ("grain", "grain_id", "id")
_NAMES = *_ANGLES, *_IDS, "phase"
_TABLE_OPTIONS = ("radians", "active", "hexagonal_x", "monoclinic_axis", "sheet")
MOST_GRAINS = 1000
_EXPECTED = "Give the columns phi1,Phi,phi2 and optionally grain, or three angles a line"


class GrainList(NamedTuple):
    ids: Int[np.ndarray, "grain"]
    orientations: Float[np.ndarray, "grain 3 3"]
    phases: Shaped[np.ndarray, "grain"] | None = None

    @classmethod
    def of(cls, grains: Grains) -> Self:
        phases = grains.material.names[grains.grain_phases[1:]] if grains.has_phases else None
        return cls(np.arange(len(grains)) + 1, grains.orientations[1:], phases)

    def by_id(self) -> Self:
        order = np.argsort(self.ids)
        return type(self)(*(None if each is None else each[order] for each in self))  # type: ignore[arg-type]


def load_grains(
    grains: Any, symmetry: Symmetries, **options: Any
) -> GrainMap | Section | GrainList:
    """A map of a fit's phases, or a list, from a file, a DataFrame or an array."""
    is_path, material = isinstance(grains, str | os.PathLike), Material.of(symmetry)
    fitted = {"phase": ",".join(material.names).replace(" + ", "+")} if material[1:] else {}
    if is_section(grains) and not (is_path and _is_short_table(grains)):
        section = read_section(grains, **fitted | options)
        _places(section.grains, material)
        return section
    if is_path and grain_maps.is_map(grains):
        grains, options = grain_maps.read_grain_map(grains, **fitted | options), {}
    if isinstance(grains, GrainMap):
        _allow(options, (), "a GrainMap")
        places = _places(grains, material)
        return grains.in_material(material, np.take(places, grains.grain_phases))
    if is_path or is_frame(grains):
        _allow(options, _TABLE_OPTIONS, "a table of Bunge angles")
        chosen = ReadOptions(**options)
        chosen.conventions.require_lattice(symmetry)
        return read_grain_list(grains, chosen.conventions, chosen.sheet, material)
    _allow(options, ("radians", "form", "active"), "an array")
    radians = options.pop("radians", False)
    orientations = as_orientations("grains", grains, (), "grain", degrees=not radians, **options)
    doubt_degrees(bunge_angles("grains", grains, options.get("form")), radians)
    return GrainList(np.arange(len(orientations)) + 1, orientations)


def _is_short_table(path: PathLike) -> bool:
    """A list of grains with their centres has the columns of a table of points."""
    return is_point_table(read_head(path)) and read_text(path).count("\n") <= MOST_GRAINS + 50


def _places(grains: Phased, material: Material) -> Int[np.ndarray, "phase"]:
    """Of a map's phases among a fit's."""
    places = material.ids(
        grains.material.names if material[1:] or grains.has_phases else np.array([""])
    )
    if [material[at].symmetry for at in places] != [x.symmetry for x in grains.material]:
        raise InputError(
            f"the fit is of {material.describe()}, but the map is of {grains.material.describe()}: "
            "choose the fitted material with --phase, or correct the map's with --symmetry"
        )
    return places


def read_grain_list(
    source: Any, conventions: Conventions, sheet: str | None = None, material: Material = NAMELESS
) -> GrainList:
    """Read a DataFrame or a file: named columns, three angles a line, or MOOSE's `.tex`.

    Grains without ids are numbered from 1. The column `phase` may name those of a `material`.
    """
    with naming("the table" if is_frame(source) else source):
        if is_frame(source):
            columns, lines = pick_columns(source, _NAMES), None
            has_radians = names_radians(column_names(source))
        elif header := find_header(text := read_text(source, sheet=sheet), _ANGLES + _IDS):
            (columns, lines), has_radians = read_columns(text, header, _NAMES), header.has_radians
        else:
            (columns, lines), has_radians = _unnamed_columns(text), False
        conventions = replace(conventions, radians=conventions.radians or has_radians)
        if missing := [name for name in _ANGLES if name not in columns]:
            raise InputError(f"the column {missing[0]} is missing. {_EXPECTED}")
        angles = np.column_stack([columns[name] for name in _ANGLES])
        ids = next((columns[name] for name in _IDS if name in columns), np.arange(len(angles)) + 1)

        def refuse(faulty: np.ndarray, cause: str) -> None:
            if len(rows := np.flatnonzero(faulty)):
                place = f"row {rows[0] + 1}" if lines is None else f"line {lines[rows[0]]}"
                raise InputError(f"{place}: {cause}")

        largest = np.abs(angles).max(axis=1)
        refuse(~np.isfinite(largest), "an angle is missing. Complete or remove the grain")
        if conventions.radians:
            refuse(largest > MOST_RADIANS, "too large for radians. Leave out --radians")
        refuse(largest > MOST_DEGREES, "an angle is beyond 720°, as if a decimal point were lost")
        refuse(
            ~((np.abs(ids) < 2**53) & (ids == np.round(ids))), "a grain's id must be a whole number"
        )
        is_repeat = ~np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1])
        refuse(is_repeat, "this id is that of an earlier grain. Give each grain one row")
        doubt_degrees(angles, conventions.radians)
        if not material[1:]:
            return GrainList(ids.astype(np.int64), conventions.from_angles(angles))
        places = material.ids(as_labels(columns.get("phase", [""] * len(ids))))
    groups = [material[at].symmetry for at in places]
    return GrainList(
        ids.astype(np.int64), conventions.from_angles(angles, groups), material.names[places]
    )


def _allow(options: dict[str, Any], names: tuple[str, ...], kind: str) -> None:
    if unused := [name for name in options if name not in names]:
        raise InputError(f"the grains are {kind}, with no use for {flag(unused[0])}: leave it out")


def _unnamed_columns(text: str) -> tuple[dict[str, np.ndarray], np.ndarray]:
    # MOOSE's EulerAngleFileReader skips four lines, of which the last is "B" and the count, and
    # ignores a weight after each grain's angles.
    lines = text.split("\n", 4)
    is_moose = len(lines) == 5 and lines[3].split()[:1] == ["B"]
    numbers = split_numbers("\n" * 4 + lines[4] if is_moose else text)
    width = 3 + is_moose
    # Other names than ours may mean another order, or another form.
    faulty = [*numbers.line_numbers[numbers.widths != width], *numbers.worded]
    if faulty or not len(numbers.widths):
        raise InputError(f"line {min(faulty, default=1)} is not {width} numbers. {_EXPECTED}")
    columns = numbers.values.reshape(-1, width).T
    return dict(zip(_ANGLES, columns, strict=False)), numbers.line_numbers
