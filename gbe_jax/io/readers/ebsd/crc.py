"""Oxford's binary pair: a `.cpr` in INI form describes the packed records of a `.crc`.

A record is a byte for the phase, then the fields that the `.cpr` lists by number. Angles are in
radians. Without fields for x and y, the records fill the grid row by row.
"""

import configparser
from pathlib import Path

import numpy as np

from gbe_jax.errors import InputError
from gbe_jax.io.limits import MOST_MAP_BYTES, require_points, require_size
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.ebsd.oxford import oxford_phase, oxford_scan, without_guesses
from gbe_jax.io.readers.ebsd.rows import header_number
from gbe_jax.io.readers.ebsd.scan import Scan
from gbe_jax.io.readers.text import read_bytes, read_text

_FIELDS = {1: "x", 2: "y", 3: "phi1", 4: "Phi", 5: "phi2", 10: "bands", 11: "error"}
_ONE_BYTE = range(7, 12)  # every other field has four


def is_crc(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".cpr", ".crc")


def read_crc(path: PathLike) -> Scan:
    """Read the pair, given either file."""
    project = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    text, packed = read_text(_sibling(path, ".cpr")), _sibling(path, ".crc")
    require_size(packed.stat().st_size, MOST_MAP_BYTES, f"{packed} holds")
    try:
        project.read_string(text)
        sections = {name.lower(): each for name, each in project.items()}
        fields = sections["fields"]
        codes = [int(fields[f"Field{at + 1}"]) for at in range(int(fields["Count"]))]
        job = {key: header_number(value) or 0 for key, value in sections["job"].items()}
    except (configparser.Error, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"the .cpr file does not describe a map ({error}): copy or export it again"
        ) from error
    layout = [(_FIELDS.get(c, f"field {c}"), "u1" if c in _ONE_BYTE else "<f4") for c in codes]
    record = np.dtype([("phase", "u1"), *layout])
    columns, rows = int(job.get("xcells", 0)), int(job.get("ycells", 0))
    stated = columns * rows or int(job.get("noofpoints", 0))
    require_points(max(stated, packed.stat().st_size // record.itemsize))
    content = read_bytes(packed)
    if not {3, 4, 5} <= set(codes) or not (columns or {1, 2} <= set(codes)):
        raise InputError("the .cpr file lists no Euler angles, or no grid: export the map again")
    if not content or len(content) % record.itemsize or len(content) > stated * record.itemsize > 0:
        raise InputError(
            f"the .crc file has {len(content):,} bytes, but the .cpr describes {stated:,} points "
            f"of {record.itemsize}: copy both files of one map again"
        )

    points = np.frombuffer(content, record)
    if {1, 2} <= set(codes):
        x, y = points["x"], points["y"]
    else:
        row, column = np.divmod(np.arange(len(points)), columns)
        step = job.get("griddistx") or job.get("griddist") or 1.0
        x, y = column * step, row * (job.get("griddisty") or step)
    numbers = points["phase"].astype(int)
    if {10, 11} <= set(codes):
        numbers = without_guesses(numbers, (points["bands"] == 0) & (points["error"] != 0))
    phases = {
        int(name[5:]): oxford_phase(
            each.get("StructureName") or "",
            each.get("LaueGroup"),
            each.get("SpaceGroup"),
            map(each.get, ("a", "b", "c", "alpha", "beta", "gamma")),
        )
        for name, each in sections.items()
        if name.startswith("phase") and name[5:].isdecimal()
    }
    angles = np.column_stack([points["phi1"], points["Phi"], points["phi2"]])
    surface = sections.get("acquisition surface", project.defaults())
    turn = tuple(header_number(surface.get(f"euler{k}")) or 0 for k in "123")
    return oxford_scan(x, y, angles, numbers, phases)._replace(
        stated_points=stated, stated_turn=turn
    )


def _sibling(path: PathLike, suffix: str) -> Path:
    for each in (Path(path).with_suffix(suffix), Path(path).with_suffix(suffix.upper())):
        if each.exists():
            return each
    raise InputError(
        f"{Path(path).with_suffix(suffix).name} is missing: keep the .cpr and the .crc together, "
        "under one name"
    )
