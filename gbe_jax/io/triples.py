"""Triples files: 22 numbers a junction, as Morawiec's programs and TJ2GBE read them."""

import gzip
import re
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gbe_jax.crystal.conventions import PAIRINGS, Conventions
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.crystal.symmetry import CUBIC, laue_name
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.atomic import atomic_path
from gbe_jax.io.records import RECORD_SIZE, cut_records
from gbe_jax.io.text import PathLike, read_text, split_numbers
from gbe_jax.io.values import check_values

# A record without its id is seven triples: the line, then angles and a normal for each grain.
_IS_ANGLES = np.arange(7) % 2 == 1
_SYMMETRY_COMMENT = re.compile(r'#[ \t,;]*symmetry[ \t]*[:=][ \t,;]*([^\s,;"]+)', re.IGNORECASE)
_ERRORS = "# standard errors of junction %d: %.4g %.4g %.4g\n"
_ERRORS_COMMENT = re.compile(r"# standard errors of junction (\d+):(.*)")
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
    triples = records[:, -21:].reshape(-1, 7, 3)
    check_values(triples, _IS_ANGLES, places[:, -21::3], text, path, "junction", conventions)
    shift, errors = -PAIRINGS[conventions.pairing], _stated_errors(text, records, path)
    junctions = Junctions.from_arrays(
        triples[:, 1::2],
        np.roll(triples[:, 2::2], shift, axis=1),
        triples[:, 0],
        symmetry=symmetry,
        degrees=not conventions.radians,
        standard_errors=None if errors is None else np.roll(errors, shift, axis=1),
    )
    orientations = conventions.from_matrices(junctions.orientations)
    return replace(junctions, orientations=orientations, read_as=conventions)


def write_junctions(junctions: Junctions, path: PathLike) -> None:
    """Write a triples file in the package's conventions, gzipped if its name ends in `.gz`.

    A comment gives the symmetry unless it is cubic, since other programs allow no comments.
    Standard errors go in comments below the last junction, where TJ2GBE has stopped reading.
    """
    count = len(junctions)
    grains = np.concatenate([to_bunge(junctions.orientations), junctions.normals_sample], axis=-1)
    table = np.column_stack([np.arange(count) + 1, junctions.lines_sample, grains.reshape(-1, 18)])
    header = "" if junctions.symmetry == CUBIC else f"# symmetry: {junctions.symmetry}\n"
    parts = [header, *(_RECORD % tuple(row) for row in table.tolist())]
    if (errors := junctions.standard_errors) is not None:
        parts += [_ERRORS % (number, *row) for number, row in enumerate(errors.tolist(), start=1)]
    content = "".join(parts).encode()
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


def _stated_errors(text: str, records: np.ndarray, path: PathLike) -> np.ndarray | None:
    """Each record's standard errors, found by its id: files get joined, sorted and pruned."""
    matches = list(_ERRORS_COMMENT.finditer(text))
    if not matches:
        return None
    rows = [_three_errors(match, path) for match in matches]
    stated = [int(match[1]) for match in matches]
    ids = records[:, 0].tolist() if records.shape[1] == RECORD_SIZE else []
    if ids == stated:
        return np.array(rows)
    by_id: dict[float, list[float]] = dict(zip(stated, rows, strict=True))
    if len(by_id) == len(stated) and len(set(ids)) == len(records) and by_id.keys() >= set(ids):
        return np.array([by_id[each] for each in ids])
    warnings.warn(
        f"{path}: the ids of its {len(rows)} lines of standard errors do not match those of its "
        f"{len(records)} junctions, so the errors are not used. Give each junction one such line.",
        DataWarning,
        stacklevel=4,
    )
    return None


def _three_errors(match: re.Match[str], path: PathLike) -> list[float]:
    with suppress(ValueError):
        errors = [float(word) for word in match[2].split()]
        if len(errors) == 3 and all(0 < each < np.inf for each in errors):
            return errors
    raise InputError(
        f"{_place(match, path)}: the standard errors must be three positive numbers of degrees, "
        f"not {match[2].strip()[:40]!r}. Correct them, or remove all such lines."
    )


def _place(match: re.Match[str], path: PathLike) -> str:
    return f"{path}, line {match.string.count(chr(10), 0, match.start()) + 1}"


def _stated_symmetry(text: str, path: PathLike) -> str | None:
    stated = None
    for match in _SYMMETRY_COMMENT.finditer(text):
        place = _place(match, path)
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
