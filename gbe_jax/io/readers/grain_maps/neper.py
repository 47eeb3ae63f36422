"""Neper's raster tessellations (`.tesr`), in file versions 2.0 to 2.2."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gbe_jax.crystal.orientations import to_passive
from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.crystal.symmetry import LAUE_GROUPS
from gbe_jax.errors import InputError, warn
from gbe_jax.io.limits import MOST_MAP_BYTES, require_voxels
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.grain_maps.contents import Contents, Orientations, stated_spacing
from gbe_jax.io.readers.grain_maps.tying import tie
from gbe_jax.io.readers.text import read_head, read_unpacked

_VERSIONS = ("2.0", "2.1", "2.2")
_INTEGERS = {
    "binary": "u1",
    "binary8": "u1",
    "binary16": "<u2",
    "binary16_big": ">u2",
    "binary32": "<i4",
    "binary32_big": ">i4",
}
_SYMMETRIES = {name: name for name in LAUE_GROUPS if name not in ("2/m", "-3m")}
_SYMMETRIES |= {"cubic": "m-3m", "hexagonal": "6/mmm", "triclinic": "-1"}
# For each descriptor, how many numbers it has, and the passive matrices of its usual sense.
_DESCRIPTORS: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "rodrigues": (3, lambda r: to_passive(r, "rodrigues", active=True)),
    "quaternion": (4, lambda q: to_passive(q, "wxyz", active=True)),
    "euler-bunge": (3, lambda e: to_passive(e, "bunge")),
    "euler-roe": (3, lambda e: to_passive(np.add(e, (90, 0, -90)), "bunge")),
    "euler-kocks": (3, lambda e: to_passive(e * (1, 1, -1) + (90, 0, 90), "bunge")),
    "rotmat": (9, lambda g: to_passive(g.reshape(-1, 3, 3), "matrix")),
    "axis-angle": (4, lambda a: from_axis_angle(a[:, :3], -a[:, 3])),
}
_SHORT_NAMES = dict(zip(("R", "q", "e", "er", "ek", "g", "rtheta"), _DESCRIPTORS, strict=True))
_WORD = re.compile(rb"\s*(\S+)[ \t]*(?:\r?\n)?")


def is_tesr(path: PathLike) -> bool:
    """Whether a file is Neper's. A `.tess` counts, so that it can be refused by its name."""
    return read_head(path, 2000).lstrip().startswith(("***tesr", "***tess"))


def read_tesr(path: Path, options: ReadOptions) -> Contents:
    if "***tess" in (head := read_head(path, 2000)):
        raise InputError("a tessellation of polyhedra is not supported: write it with -format tesr")
    version, *encoding = _fields(head)["**format"]
    if version not in _VERSIONS:
        raise InputError(f"version {version} of the tesr format is not supported, only 2.0 to 2.2")
    dimension, *general = _fields(head)["**general"]
    if dimension != "3":
        raise InputError(f"a raster in {dimension} dimensions is not supported: give a 3-D one")
    require_voxels(shape := [int(size) for size in general[2::-1]])

    content = read_unpacked(path, MOST_MAP_BYTES)
    start = content.index(b"**data")
    fields = _fields(content[:start].decode(errors="replace"))
    body = _Body(content, start, path.parent, encoding[0] if encoding else None)
    ids, voxels = _voxels(body, shape, version)
    stated = "".join(fields.get("*crysym", []))
    symmetry = _SYMMETRIES.get(stated)
    _warn_of_defaults(symmetry, version, options)

    tables = []
    if "*ori" in fields:
        descriptor, *numbers = fields["*ori"]
        size, to_matrices = _descriptor(descriptor, version)
        rows = np.array(["nan"] * size + numbers, float).reshape(-1, size)
        tables.append(Orientations("*ori", rows, to_matrices))
    elif voxels is None:
        raise InputError("there are no orientations: write the raster with *ori or **oridata")
    orientations = tie(ids, tables, voxels, [symmetry] if symmetry else [])
    groups = np.array(["0", *fields.get("*group", [])], np.int16)
    present = [int(group) for group in np.unique(groups[1:])]
    phases = groups[ids] if present[1:] else None
    if "*id" in fields:
        ids, orientations = _renumbered(ids, orientations, np.array(["0", *fields["*id"]], int))
    spacing = stated_spacing(options)
    return Contents(
        ids,
        orientations,
        np.array(general[3:6], float) if spacing is None else spacing,
        phases=phases,
        symmetries=dict.fromkeys(present if present[1:] else [1], symmetry),
        names={group: f"group {group}" for group in present if present[1:]},
        corner=np.array(fields.get("*origin", np.zeros(3)), float),
        may_be_cubic=not stated,
    )


class _Body:
    """The sections from `**data` on, which may be binary and so must be read in order."""

    def __init__(self, content: bytes, start: int, folder: Path, encoding: str | None) -> None:
        self.content, self.at, self.folder = content, start, folder
        self.encoding = encoding  # version 2.0 states one for all sections

    def word(self) -> str:
        if not (match := _WORD.match(self.content, self.at)):
            raise ValueError("it ends before ***end")
        self.at = match.end()
        return match[1][:200].decode(errors="replace")

    def numbers(self, count: int, *, real: bool = False) -> np.ndarray:
        encoding = self.encoding or self.word()
        if encoding != "ascii" and encoding not in _INTEGERS:
            raise InputError(f"the data format {encoding!r} is not supported: write it as ascii")
        dtype = np.dtype("<f8" if real else _INTEGERS.get(encoding, np.int32))
        if self.content[self.at : self.at + 40].lstrip().startswith(b"*file"):
            self.word()
            data = self._linked(self.word())
        else:
            end = self.at + count * dtype.itemsize
            end = self.content.index(b"**", self.at) if encoding == "ascii" else end
            data, self.at = self.content[self.at : end], end
        values = (
            np.fromstring(data, dtype, sep=" ")
            if encoding == "ascii"
            else np.frombuffer(data, dtype)
        )
        if len(values) != count:
            raise ValueError(f"a section has {len(values):,} numbers in place of {count:,}")
        return values

    def _linked(self, name: str) -> bytes:
        if not (path := (self.folder / name).resolve()).is_relative_to(self.folder.resolve()):
            raise InputError(f"its data are in {name}, outside its own folder: move them into it")
        return read_unpacked(path, MOST_MAP_BYTES)


def _fields(header: str) -> dict[str, list[str]]:
    """The words after each starred keyword."""
    parts = re.split(r"(?<!\S)(\*+[a-z]+)(?!\S)", header)
    return {name: text.split() for name, text in zip(parts[1::2], parts[2::2], strict=True)}


def _voxels(body: _Body, shape: list[int], version: str) -> tuple[np.ndarray, Orientations | None]:
    count, voxels, is_defined = math.prod(shape), None, None
    while (section := body.word()) != "***end":
        if section == "**data":
            ids = body.numbers(count).reshape(shape)
        elif section == "**oridata":
            size, to_matrices = _descriptor(body.word(), version)
            values = body.numbers(count * size, real=True).reshape(*shape, size)
            voxels = Orientations(section, values, to_matrices)
        elif section == "**oridef":
            is_defined = body.numbers(count).reshape(*shape, 1) != 0
        elif re.fullmatch(r"\*\*[a-z]+", section):
            raise InputError(f"the section {section} is not supported: write the raster without it")
        else:
            raise ValueError("its data do not match its size")
    if voxels and is_defined is not None:
        voxels = voxels._replace(values=np.where(is_defined, voxels.values, np.nan))
    return ids, voxels


def _descriptor(text: str, version: str) -> tuple[int, Callable[[np.ndarray], np.ndarray]]:
    name, _, sense = text.partition(":")
    name = _SHORT_NAMES.get(name, name)
    if name not in _DESCRIPTORS or sense not in ("", "active", "passive"):
        raise InputError(f"orientations as {text!r} are not supported: write Rodrigues vectors")
    size, to_matrices = _DESCRIPTORS[name]
    # Neper 4.10 exchanged the two words, and went from version 2.1 to 2.2.
    if sense == ("active" if version == "2.2" else "passive"):
        return size, lambda values: to_matrices(values).mT
    return size, to_matrices


def _renumbered(
    ids: np.ndarray, orientations: Orientations, names: np.ndarray
) -> tuple[np.ndarray, Orientations]:
    """Cells under the ids that Neper shows, if those are distinct and could index a table."""
    if names[1:].min() < 1 or names.max() > ids.size or len(set(names)) < len(names):
        return ids, orientations
    if orientations.values.ndim == 2:
        rows = np.full((names.max() + 1, orientations.values.shape[1]), np.nan)
        rows[names] = orientations.values
        orientations = orientations._replace(values=rows)
    return names.astype(np.int32)[ids], orientations


def _warn_of_defaults(symmetry: str | None, version: str, options: ReadOptions) -> None:
    if symmetry == "-1" and not options.symmetry:
        message = "the symmetry is triclinic, which is Neper's default. Confirm it with --symmetry."
    elif symmetry == "6/mmm" and version != "2.2" and not options.hexagonal_x:
        message = (
            "X ∥ a is assumed, as in Neper 4.10, but this file is older, and Neper's hexagonal "
            "axes changed in that version. State them with --hexagonal-x."
        )
    else:
        return
    warn(message)
