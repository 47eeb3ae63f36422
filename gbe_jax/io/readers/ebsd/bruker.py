"""Bruker's HDF5 files: angles in degrees, and phase 0 for no phase."""

import h5py
import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.crystal.space_groups import settle
from gbe_jax.io.readers.ebsd.hdf5 import Layout, column, numbered, raster, scalar, values
from gbe_jax.io.readers.ebsd.rows import as_cell, whole
from gbe_jax.io.readers.ebsd.scan import Scan, as_numbers, in_radians


def _read(group: h5py.Group) -> Scan:
    data, header = group["Data"], group["Header"]
    angles = np.column_stack([column(data, name) for name in ("phi1", "PHI", "phi2")])
    dx, dy = scalar(header, "XSTEP") or 1.0, scalar(header, "YSTEP") or 1.0
    if "X BEAM" in data and "Y BEAM" in data:
        x, y = dx * _in_steps(column(data, "X BEAM")), dy * _in_steps(column(data, "Y BEAM"))
    else:
        x, y = raster(len(angles), scalar(header, "NCOLS"), dx, dy)
    phases = {number: _phase(each) for number, each in numbered(header, "Phases").items() if number}
    numbers = as_numbers(column(data, "Phase"))
    return Scan(x, y, in_radians(angles, degrees=True), numbers, phases, "a*?")


def _in_steps(pixels: np.ndarray) -> np.ndarray:
    """The beam's place is in pixels of the electron image, of which a step may take several."""
    gaps = np.diff(np.unique(pixels))
    return (pixels - np.nanmin(pixels)) / (np.nanmedian(gaps) if len(gaps) else 1)


def _phase(group: h5py.Group) -> Phase:
    cell = as_cell(values(group, "LatticeConstants"))
    symmetry = settle("", whole(scalar(group, "IT")), cell)
    return Phase(str(scalar(group, "Name") or ""), symmetry, cell=cell)


BRUKER = Layout(("Data/phi1", "Data/PHI", "Header"), _read)
