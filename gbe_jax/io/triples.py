"""Triples files: 22 numbers a junction, as Morawiec's programs and TJ2GBE read them."""

import gzip
import re
import warnings
from dataclasses import replace

import numpy as np

from gbe_jax.crystal.conventions import PAIRINGS, Conventions
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.crystal.symmetry import CUBIC, laue_name
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.atomic import atomic_path
from gbe_jax.io.records import cut_records
from gbe_jax.io.text import PathLike, read_text, split_numbers
from gbe_jax.io.values import check_values

# A record without its id is seven triples: the line, then angles and a normal for each grain.
_IS_ANGLES = np.arange(7) % 2 == 1
_SYMMETRY_COMMENT = re.compile(r'#[ \t,;]*symmetry[ \t]*[:=][ \t,;]*([^\s,;"]+)', re.IGNORECASE)
_RECORD = "%d\n" + " %12.9f %12.9f %12.9f\n" + " %12.7f %12.7f %12.7f\n %12.9f %12.9f %12.9f\n" * 3


def read_junctions(
    path: PathLike,
    *,
    symmetry: str | None = None,
    radians: bool = False,
    active: bool = False,
    pairing: str = "opposite",
    hexagonal_x: str = "a",
) -> Junctions:
    """Read a triples file, plain or gzipped, in any common encoding and layout.

    Args:
        path: the file.
        symmetry: the Laue group. By default, that of a `# symmetry: ...` line, or else cubic.
        radians: whether the Bunge angles are in radians.
        active: whether the angles give the inverse rotation, from crystal to sample.
        pairing: 'opposite' if normal 1 lies between grains 2 and 3, 'next' if between 1 and 2,
            'previous' if between 3 and 1.
        hexagonal_x: the direction along X that the angles assume, 'a' or 'a*'.

    Raises:
        InputError: with the line and the cause, if the file is damaged or ambiguous.
    """
    conventions = Conventions(radians, active, pairing, hexagonal_x)
    return parse_junctions(read_text(path), path, symmetry, conventions)


def parse_junctions(
    text: str, path: PathLike, symmetry: str | None, conventions: Conventions
) -> Junctions:
    """The junctions in the text of a triples file. `path` is for messages."""
    symmetry = choose_symmetry(symmetry, _stated_symmetry(text, path), path)
    conventions.require_lattice(symmetry)
    records, places = cut_records(split_numbers(text), path)
    triples = records.reshape(-1, 7, 3)
    check_values(triples, _IS_ANGLES, places[:, ::3], text, path, "junction", conventions)
    junctions = Junctions.from_arrays(
        triples[:, 1::2],
        np.roll(triples[:, 2::2], -PAIRINGS[conventions.pairing], axis=1),
        triples[:, 0],
        symmetry=symmetry,
        degrees=not conventions.radians,
    )
    orientations = conventions.from_matrices(junctions.orientations)
    return replace(junctions, orientations=orientations, read_as=conventions)


def write_junctions(junctions: Junctions, path: PathLike) -> None:
    """Write a triples file in the package's conventions, gzipped if its name ends in `.gz`.

    A comment gives the symmetry unless it is cubic, since other programs allow no comments.
    """
    count = len(junctions)
    grains = np.concatenate([to_bunge(junctions.orientations), junctions.normals_sample], axis=-1)
    table = np.column_stack([np.arange(count) + 1, junctions.lines_sample, grains.reshape(-1, 18)])
    header = "" if junctions.symmetry == CUBIC else f"# symmetry: {junctions.symmetry}\n"
    content = (header + "".join(_RECORD % tuple(row.tolist()) for row in table)).encode()
    with atomic_path(path) as scratch:
        zipped = scratch.suffix.lower() == ".gz"
        scratch.write_bytes(gzip.compress(content, 6, mtime=0) if zipped else content)


def choose_symmetry(requested: str | None, stated: str | None, path: PathLike) -> str:
    """The Laue group that was asked for, or else the one that the file states, or else cubic."""
    chosen = laue_name(requested or stated or CUBIC)
    if stated and chosen != stated:
        warnings.warn(
            f"{path} gives the symmetry as {stated}, but {chosen} is used, as requested.",
            DataWarning,
            stacklevel=4,
        )
    return chosen


def _stated_symmetry(text: str, path: PathLike) -> str | None:
    stated = None
    for match in _SYMMETRY_COMMENT.finditer(text):
        place = f"{path}, line {text.count(chr(10), 0, match.start()) + 1}"
        try:
            name = laue_name(match[1].lower())
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if stated not in (None, name):
            raise InputError(
                f"{place}: the symmetry changes from {stated} to {name}. "
                "Keep each phase in a file of its own."
            )
        stated = name
    return stated
