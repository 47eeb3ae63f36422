"""EDAX's HDF5 files, `.h5` and `.oh5`, and DREAM.3D's `.h5ebsd`: an `.ang` as datasets."""

import h5py
import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.io.readers.ebsd.edax import edax_phase, edax_scan
from gbe_jax.io.readers.ebsd.hdf5 import Layout, column, numbered, scalar, values
from gbe_jax.io.readers.ebsd.rows import as_cell, whole
from gbe_jax.io.readers.ebsd.scan import Scan

_CELL = "a", "b", "c", "alpha", "beta", "gamma"
_CODES = "Symmetry", "LGsymID", "PGsymID", "Point Group", "Laue Group"
_SETTINGS = {1: "y,x", 2: "-y,-x", 3: "x,-y", 4: "-x,y"}


def _read(group: h5py.Group) -> Scan:
    data, header = group["Data"], group["Header"]
    phases = {number: _phase(each) for number, each in numbered(header, "Phase", "Phases").items()}
    x, y = column(data, "X Position"), column(data, "Y Position")
    angles = np.column_stack([column(data, name) for name in ("Phi1", "Phi", "Phi2")])
    confidence, numbers = (
        next((column(data, name) for name in names if name in data), np.full(len(x), otherwise))
        for names, otherwise in [(("CI", "Confidence Index"), 1), (("Phase", "PhaseData"), 0)]
    )
    return edax_scan(x, y, angles, confidence, numbers, phases)._replace(
        stated_step=scalar(header, "Step X"),
        stated_frame=_SETTINGS.get(scalar(header, "Coordinate System/ID")),
    )


def _phase(group: h5py.Group) -> Phase:
    cell = values(group, "LatticeConstants") or [
        scalar(group, f"Lattice Constant {x}") for x in _CELL
    ]
    name, codes = scalar(group, "MaterialName", "Material Name"), [scalar(group, x) for x in _CODES]
    return edax_phase(
        str(name or ""), codes, whole(scalar(group, "SpaceGroupNumber")), as_cell(cell)
    )


EDAX = Layout(("Data/Phi1", "Header"), _read)
