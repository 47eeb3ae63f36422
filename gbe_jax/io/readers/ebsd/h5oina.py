"""Oxford's HDF5 files, `.h5oina`. `EBSD` has the points as acquired, and `Data Processing` as
they were indexed again or cleaned."""

import h5py
import numpy as np

from gbe_jax.errors import warn
from gbe_jax.io.readers.ebsd.hdf5 import Layout, column, numbered, raster, scalar, values
from gbe_jax.io.readers.ebsd.oxford import oxford_phase, oxford_scan, without_guesses
from gbe_jax.io.readers.ebsd.rows import header_number
from gbe_jax.io.readers.ebsd.scan import Scan

_REPLACED = 7  # the error code of a point that was copied from its neighbours


def _read(group: h5py.Group) -> Scan:
    data, acquired = group["Data"], group.parent.get("EBSD", group)
    header = group["Header"] if "Header/X Cells" in group else acquired["Header"]
    phases = {
        number: oxford_phase(
            str(scalar(each, "Phase Name") or ""),
            scalar(each, "Laue Group"),
            scalar(each, "Space Group"),
            [*values(each, "Lattice Dimensions"), *np.degrees(values(each, "Lattice Angles"))],
        )
        for number, each in (numbered(group, "Header/Phases") or numbered(header, "Phases")).items()
    }
    numbers, step = column(data, "Phase"), scalar(header, "X Step")
    if "Error" in data:
        numbers = without_guesses(numbers, column(data, "Error") == _REPLACED)
    if "X" in data and "Y" in data:
        x, y = column(data, "X"), column(data, "Y")
    else:
        x, y = raster(len(numbers), scalar(header, "X Cells"), step, scalar(header, "Y Step"))
    if turn := header_number(scalar(header, "Scanning Rotation Angle")):
        warn(
            f"its Scanning Rotation Angle is {np.degrees(turn):.3g}°. That harms no angle or "
            "misorientation, and any twins show the frame with it; a --frame must allow for it."
        )
    return oxford_scan(x, y, column(data, "Euler", 3), numbers, phases)._replace(stated_step=step)


OXFORD = Layout(("Data/Euler", "Data/Phase"), _read)
