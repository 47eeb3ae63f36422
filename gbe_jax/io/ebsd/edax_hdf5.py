"""EDAX's HDF5 files, `.h5` and `.oh5`: the columns of an `.ang`, each as a dataset."""

import h5py
import numpy as np

from gbe_jax.crystal.phases import Phase
from gbe_jax.io.ebsd.edax import LAUE_GROUPS, edax_scan
from gbe_jax.io.ebsd.hdf5 import column, first_scan, scalar, scans_with
from gbe_jax.io.ebsd.scan import Scan, as_cell
from gbe_jax.io.text import PathLike

_CELL = "a", "b", "c", "alpha", "beta", "gamma"


def is_edax_hdf5(file: h5py.File) -> bool:
    return bool(scans_with(file, "Phi1"))


def read_edax_hdf5(path: PathLike) -> Scan:
    with h5py.File(path, "r") as file:
        group = first_scan(scans_with(file, "Phi1"))
        data, header = group["Data"], group["Header"]
        phases = {
            int(number): Phase(
                scalar(each, "MaterialName") or "",
                LAUE_GROUPS.get(str(scalar(each, "Symmetry")), ""),
                cell=as_cell(scalar(each, f"Lattice Constant {name}") for name in _CELL),
            )
            for number, each in header.get("Phase", {}).items()
        }
        x, y = column(data, "X Position"), column(data, "Y Position")
        angles = np.column_stack([column(data, name) for name in ("Phi1", "Phi", "Phi2")])
        confidence = column(data, "CI") if "CI" in data else np.ones(len(x))
        numbers = column(data, "Phase").astype(int) if "Phase" in data else np.zeros(len(x), int)
        scan = edax_scan(x, y, angles, confidence, numbers, phases)
        return scan._replace(stated_step=scalar(header, "Step X"))
