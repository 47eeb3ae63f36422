"""The columns that go with energies in every table: the boundary, its place, and the unit."""

from collections.abc import Mapping

import numpy as np

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.data.junction_set import FROM, INTO
from gbe_jax.data.mixed import AnyJunctions
from gbe_jax.io.readers.boundaries import COLUMNS
from gbe_jax.io.readers.columns import SIDE_PHASES

RELATIVE, ABSOLUTE = "relative", "J/m2"


def boundary_columns(boundaries: Boundaries) -> Mapping[str, np.ndarray]:
    """The columns that `read_boundaries` reads."""
    angles = map(to_bunge, (boundaries.orientations_a, boundaries.orientations_b))
    table = np.column_stack([*angles, boundaries.normals_sample])
    return dict(zip(COLUMNS, table.T, strict=True)) | side_columns(boundaries.phases)


def side_columns(phases: np.ndarray | None) -> dict[str, np.ndarray]:
    """From `Boundaries.phases`."""
    return {} if phases is None else dict(zip(SIDE_PHASES, phases.T, strict=True))


def place_columns(junctions: AnyJunctions) -> dict[str, np.ndarray]:
    """What is known of where each junction's three boundaries are, and between which grains."""
    columns: dict[str, np.ndarray] = {}
    if (sources := junctions.filled("sources")).any():
        columns["source"] = sources.repeat(3) + 1
    if ((ids := junctions.filled("grain_ids")) >= 0).any():
        for name, grains in [("grain_a", FROM), ("grain_b", INTO)]:
            columns[name] = np.ma.masked_less(ids[:, grains].ravel(), 0)
    if junctions.has_phases:
        names = np.where(
            junctions.usable()[:, None], junctions.material.names[junctions.grain_phases], ""
        )
        columns |= side_columns(names[:, [FROM, INTO]].mT.reshape(-1, 2))
    if np.isfinite(positions := junctions.filled("positions")).any():
        columns |= zip("xyz", positions.repeat(3, axis=0).T, strict=True)
    if np.isfinite(lengths := junctions.filled("lengths")).any():
        columns["length"] = lengths.repeat(3)
    return columns


def unit_column(units: str, count: int) -> dict[str, np.ndarray]:
    """Both kinds of energy are about 1, so a table in J/m² says that it is."""
    return {} if units == RELATIVE else {"unit": np.full(count, units)}
