"""orix's own HDF5 files, and the crystal maps in kikuchipy's: radians, and phase −1 for none."""

import h5py
import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.crystal.space_groups import LAUE_CLASSES, settle
from gbe_jax.io.readers.ebsd.hdf5 import Layout, column, numbered, scalar, values
from gbe_jax.io.readers.ebsd.rows import as_cell, whole
from gbe_jax.io.readers.ebsd.scan import Scan, as_numbers


def _read(group: h5py.Group) -> Scan:
    data, header = group["data"], group["header"]
    numbers, count = column(data, "phase_id"), whole(scalar(header, "rotations_per_point")) or 1
    # The best of each point's solutions is first.
    angles = np.column_stack([column(data, name)[::count] for name in ("phi1", "Phi", "phi2")])
    x, y = (np.resize(column(data, name), len(numbers)) for name in "xy")
    kept = column(data, "is_in_data") > 0 if "is_in_data" in data else slice(None)
    phases = {n: _phase(each) for n, each in numbered(header, "phases").items() if n >= 0}
    return Scan(x[kept], y[kept], angles[kept], as_numbers(numbers[kept]), phases, "a?")


def _phase(group: h5py.Group) -> Phase:
    cell = as_cell(values(group, "structure/lattice/abcABG"))
    cell = () if cell[:3] == (1, 1, 1) else cell  # orix's default
    laue = LAUE_CLASSES.get(scalar(group, "point_group"), "")
    symmetry = settle(laue, whole(scalar(group, "space_group")), cell)
    return Phase(str(scalar(group, "name") or ""), symmetry, cell=cell)


ORIX = Layout(("data/phi1", "data/phase_id", "header"), _read)
