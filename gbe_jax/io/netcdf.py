"""Trees of labelled arrays: on disk as netCDF, and in memory as ArviZ wants them."""

import io
import os
import sys
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import h5netcdf
import h5py
import xarray as xr

from gbe_jax.errors import InputError
from gbe_jax.io.writers.atomic import atomic_path

if sys.version_info >= (3, 12):  # where ArviZ 1 is installed
    InferenceData = xr.DataTree
elif TYPE_CHECKING:
    from arviz import InferenceData
else:
    InferenceData = "arviz.InferenceData"  # for annotations alone: ArviZ is slow to import

# HDF5 can loop for ever on a damaged file, so a checksum of the whole follows its last byte.
# Readers ignore what stands there, and programs that change the file cut it off.
_SEAL = b"gbe-jax crc32 "
_SEAL_LENGTH = len(_SEAL) + 8


def write_tree(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Save a tree, with checksums so that damage to the numbers does not go unnoticed."""
    # HDF5 does not recover from a full disk, so it writes to memory. Its layout of version 1.10
    # has checksums for the indices of the arrays too.
    image = io.BytesIO()
    with h5netcdf.File(image, "w", libver=("v110", "v110")) as file:
        for node in tree.subtree:
            group = node.to_dataset(inherit=False)
            encoding = {
                name: {"fletcher32": True}
                for name, array in group.variables.items()
                if array.ndim and array.size and array.dtype.kind in "fiu"
            }
            store = xr.backends.H5NetCDFStore(file, group=node.path, mode="w")
            group.dump_to_store(store, encoding=encoding)
    image.seek(0, os.SEEK_END)
    image.write(_seal(image.getbuffer()))
    with atomic_path(path) as scratch:
        scratch.write_bytes(image.getvalue())


def read_tree(path: Path) -> xr.DataTree:
    """Load a whole tree and close its file."""
    try:
        _require_seal_unbroken(path.read_bytes())
        with h5py.File(path) as file:  # h5netcdf prints a traceback if it meets a damaged root
            dict(file.attrs)
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    except Exception as error:  # HDF5 reports damage through nearly every built-in exception
        raise InputError(
            f"cannot read {path}: it is damaged, or is not a netCDF file ({error}). "
            "Copy it again, or repeat the fit."
        ) from error


def to_inference_data(tree: xr.DataTree) -> InferenceData:
    """What the installed ArviZ works on: `InferenceData` before 1.0, and the tree from then on."""
    import arviz

    return getattr(arviz, "from_datatree", lambda tree: tree)(tree)


def _seal(content: bytes | memoryview) -> bytes:
    return _SEAL + b"%08x" % zlib.crc32(content)


def _require_seal_unbroken(content: bytes) -> None:
    seal = content[-_SEAL_LENGTH:]
    if seal.startswith(_SEAL) and seal != _seal(memoryview(content)[:-_SEAL_LENGTH]):
        raise ValueError("its checksum is wrong")
