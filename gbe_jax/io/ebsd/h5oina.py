"""Oxford's HDF5 files, `.h5oina`. The points are read as acquired, before any processing."""

import h5py
import numpy as np

from gbe_jax.io.ebsd.hdf5 import column, first_scan, scalar, scans_with
from gbe_jax.io.ebsd.oxford import oxford_phase, oxford_scan
from gbe_jax.io.ebsd.scan import Scan
from gbe_jax.io.text import PathLike


def is_h5oina(file: h5py.File) -> bool:
    return any("Header/X Cells" in each for each in scans_with(file, "Euler"))


def read_h5oina(path: PathLike) -> Scan:
    with h5py.File(path, "r") as file:
        group = first_scan(scans_with(file, "Euler"))
        data, header = group["Data"], group["Header"]
        phases = {
            int(number): oxford_phase(
                scalar(each, "Phase Name") or "",
                scalar(each, "Laue Group"),
                scalar(each, "Space Group"),
                [
                    *_numbers(each, "Lattice Dimensions"),
                    *np.degrees(_numbers(each, "Lattice Angles")),
                ],
            )
            for number, each in header["Phases"].items()
        }
        numbers, step = column(data, "Phase").astype(int), scalar(header, "X Step")
        if "X" in data and "Y" in data:
            x, y = column(data, "X"), column(data, "Y")
        else:
            rows, columns = np.divmod(np.arange(len(numbers)), scalar(header, "X Cells"))
            x, y = columns * step, rows * scalar(header, "Y Step")
        angles = column(data, "Euler").reshape(len(numbers), 3)
        return oxford_scan(x, y, angles, numbers, phases)._replace(stated_step=step)


def _numbers(group: h5py.Group, name: str) -> np.ndarray:
    return column(group, name) if name in group else np.empty(0)
