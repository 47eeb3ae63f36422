"""Tables of dihedral angles."""

import numpy as np

from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.io.comments import material_comment
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.columns import (
    GRAIN_PHASES,
)
from gbe_jax.io.readers.dihedral_tables import ANGLES, AZIMUTHS, BUNGE, ERRORS, IDS
from gbe_jax.io.writers.tables import write_table


def write_dihedral_table(seen: Dihedrals, path: PathLike) -> None:
    """Write the junctions of EBSD maps, so that reading them back gives the same fit."""
    azimuths = np.degrees(np.arctan2(seen.traces[..., 1], seen.traces[..., 0]))
    # A table is read as one source, so its maps must not share ids.
    starts = seen.sources[:, None] * (seen.grain_ids.max() + 1)
    groups = [
        (ANGLES, seen.angles),
        (ERRORS, seen.standard_errors),
        (BUNGE, to_bunge(seen.orientations)),
        (AZIMUTHS, azimuths),
        *([(GRAIN_PHASES, seen.material.names[seen.grain_phases])] if seen.has_phases else []),
        (IDS, np.where(seen.grain_ids < 0, -1, starts + seen.grain_ids)),
        (["x", "y"], seen.positions[:, :2]),
        (["contrast_error"], seen.contrast_errors),
        (["sectioned", "map"], np.column_stack([seen.sectioned, seen.sources + 1])),
    ]
    columns: dict[str, np.ndarray] = {}
    for names, values in groups:
        columns |= zip(names, values.reshape(len(seen), -1).T, strict=True)
    write_table(columns, path, comment=material_comment(seen.material))
