"""OIM's list of reconstructed boundaries: straight segments, and the grains on either side.

The header says which columns hold what, as in `# Column 9-12: x,y coordinates of endpoints`.
"""

import re

import numpy as np

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.rotations import from_bunge
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.sections.chords import angles_between
from gbe_jax.data.selection import Selection
from gbe_jax.errors import InputError, warn
from gbe_jax.io.limits import MOST_RECORDS, refuse_records
from gbe_jax.io.naming import naming
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.ebsd.rows import comment_lines, read_rows
from gbe_jax.io.readers.ebsd.scan import in_radians
from gbe_jax.io.readers.text import read_head, read_text

_COLUMNS = re.compile(r"columns?[\s,;]+(\d{1,3})\s*-\s*\d+(.*)")
_WIDTHS = {"right hand average": 3, "left hand average": 3, "endpoints": 4, "ids of": 2}


def is_segments(path: PathLike) -> bool:
    return {"right hand average", "endpoints"} <= _places(comment_lines(read_head(path))[0]).keys()


def read_segments(path: PathLike, symmetry: str | None, conventions: Conventions) -> Dihedrals:
    lines, start = comment_lines(text := read_text(path))
    with naming(path):
        if not symmetry:
            raise InputError("OIM's reconstructed boundaries state no symmetry: give --symmetry")
        if text.count("\n") > MOST_RECORDS:
            refuse_records()
        if "left hand average" not in (places := _places(lines)):
            raise InputError("the header lacks the left hand orientation: export the list again")
        rows = read_rows(text, start, max(each.stop for each in places.values()))
        right, left, ends, *ids = (rows[:, places[name]] for name in _WIDTHS if name in places)
        if not (np.abs(np.hstack([right, left, ends, *ids])) < 1e12).all():
            raise InputError("a row holds a NaN or an impossible number: correct or remove it")
        angles = in_radians(np.hstack([right, left]).reshape(-1, 3), degrees=False)
        sides = ids[0] if ids else np.unique(angles, axis=0, return_inverse=True)[1].reshape(-1, 2)
        conventions.require_lattice(symmetry)
        grains = conventions.from_matrices(from_bunge(angles, degrees=False)).reshape(-1, 2, 3, 3)
        found = angles_between(ends.reshape(-1, 2, 2), sides.astype(np.int64), grains)
        warn(
            "straight segments blunt the angles toward 120°, so the energies come out too alike, "
            "and their intervals are widened. The map itself, as .ang, gives better ones."
        )
        return found.select(Selection(symmetry=symmetry))


def _places(lines: list[str]) -> dict[str, slice]:
    found = [each for line in lines if (each := _COLUMNS.match(line.lower()))]
    return {
        name: slice(int(each[1]) - 1, int(each[1]) - 1 + width)
        for name, width in _WIDTHS.items()
        for each in found
        if name in " ".join(re.findall("[a-z]+", each[2])) and int(each[1])
    }
