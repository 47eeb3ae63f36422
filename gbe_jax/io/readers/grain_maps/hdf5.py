"""The arrays in an HDF5 file."""

import h5py
import numpy as np

from gbe_jax.errors import InputError


def numeric_arrays(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """Every array of numbers below a group, by its path in the file."""
    found: dict[str, h5py.Dataset] = {}

    def note(_: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "iuf":
            found[item.name.lstrip("/")] = item

    group.visititems(note)
    return found


def readable(array: h5py.Dataset) -> h5py.Dataset:
    """Refuse an array that HDF5 would call damaged only for want of a plugin."""
    properties = array.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{array.name!r} is compressed with HDF5 filter {name.decode() or code}, which is "
                "not supported. Save the file with gzip compression or none"
            )
    return array


def texts(array: object) -> list[str]:
    """The strings in a small dataset; none if it holds anything else."""
    if not (isinstance(array, h5py.Dataset) and h5py.check_string_dtype(array.dtype)):
        return []
    return np.ravel(array.asstr(errors="replace")[()]).tolist() if array.size < 1000 else []
