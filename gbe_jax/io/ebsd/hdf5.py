"""What the vendors' HDF5 files share: a group for each scan, with EBSD/Data and EBSD/Header."""

from typing import Any

import h5py
import numpy as np

from gbe_jax.io.ebsd.scan import warn


def scans_with(file: h5py.File, dataset: str) -> list[h5py.Group]:
    """The EBSD groups whose data include `dataset`."""
    scans = (each for each in map(file.get, file) if isinstance(each, h5py.Group))
    return [each["EBSD"] for each in scans if f"EBSD/Data/{dataset}" in each]


def first_scan(scans: list[h5py.Group]) -> h5py.Group:
    if len(scans) > 1:
        warn(f"there are {len(scans)} scans; {scans[0].parent.name} is used. Export others apart.")
    return scans[0]


def scalar(group: h5py.Group, name: str) -> Any:
    """A header's number or text, whichever shape it is stored in; None if it is missing."""
    if name not in group:
        return None
    value = np.ravel(group[name][()]).tolist()[0]
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else value


def column(group: h5py.Group, name: str) -> np.ndarray:
    return group[name][()].ravel()
