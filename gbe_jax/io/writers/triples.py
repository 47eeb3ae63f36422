"""Triples files, as Morawiec's programs and TJ2GBE read them."""

import gzip

import numpy as np

from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.data.junctions import Junctions
from gbe_jax.io.comments import material_comment, phase_numbers
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.triples import NOTES
from gbe_jax.io.writers.atomic import atomic_path

_RECORD = "%d\n" + " %12.9f %12.9f %12.9f\n" + " %12.7f %12.7f %12.7f\n %12.9f %12.9f %12.9f\n" * 3


def write_junctions(junctions: Junctions, path: PathLike) -> None:
    """Write a triples file in the package's conventions, gzipped if its name ends in `.gz`.

    A comment gives the symmetry unless it is cubic, since other programs allow no comments.
    Standard errors, grain ids, phases, positions and lengths go in comments below the last
    junction, where TJ2GBE has stopped reading.

    Examples:
        >>> gbe_jax.write_junctions(junctions[:100], "first.dat.gz")
        >>> len(gbe_jax.read_junctions("first.dat.gz"))
        100
    """
    if junctions.phase_ids is not None:
        junctions = junctions[(junctions.phase_ids >= 0).all(axis=1)]
    count = len(junctions)
    grains = np.concatenate([to_bunge(junctions.orientations), junctions.normals_sample], axis=-1)
    table = np.column_stack([np.arange(count) + 1, junctions.lines_sample, grains.reshape(-1, 18)])
    parts = [material_comment(junctions.material)]
    parts += (_RECORD % tuple(row) for row in table.tolist())
    arrays = junctions.arrays()
    if junctions.has_phases:
        arrays["phases"] = np.array(phase_numbers(junctions.material))[junctions.grain_phases]
    if not arrays.keys() & {"grain_ids", "positions"}:  # only these differ between sources
        arrays.pop("sources", None)
    for name, (words, number, _) in NOTES.items():
        if name in arrays:
            rows = arrays[name].reshape(count, -1)
            note = f"# {words} of junction %d:{number * rows.shape[1]}\n"
            parts += [note % (at, *row) for at, row in enumerate(rows.tolist(), start=1)]
    content = "".join(parts).encode()
    with atomic_path(path) as scratch:
        zipped = scratch.suffix.lower() == ".gz"
        scratch.write_bytes(gzip.compress(content, 6, mtime=0) if zipped else content)
