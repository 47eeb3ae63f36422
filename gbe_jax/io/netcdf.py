"""Trees of labelled arrays: on disk as netCDF, and in memory as ArviZ wants them."""

import io
import os
from pathlib import Path
from typing import Any

import xarray as xr

from gbe_jax.errors import InputError
from gbe_jax.io.atomic import atomic_path


def write_tree(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Save a tree, with checksums so that damage to the numbers does not go unnoticed."""
    encoding = {
        node.path: {
            name: {"fletcher32": True}
            for name, array in node.data_vars.items()
            if array.ndim and array.size and array.dtype.kind in "fiu"
        }
        for node in tree.subtree
    }
    # HDF5 does not recover from a full disk, so it writes to memory.
    image = io.BytesIO()
    tree.to_netcdf(image, engine="h5netcdf", encoding=encoding)
    with atomic_path(path) as scratch:
        scratch.write_bytes(image.getbuffer())


def read_tree(path: Path) -> xr.DataTree:
    """Load a whole tree and close its file."""
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    except Exception as error:  # HDF5 reports damage through nearly every built-in exception
        raise InputError(
            f"cannot read {path}: it is damaged, or is not a netCDF file ({error}). "
            "Copy it again, or repeat the fit."
        ) from error


def to_inference_data(tree: xr.DataTree) -> Any:
    """What the installed ArviZ works on: `InferenceData` before 1.0, and the tree from then on."""
    import arviz

    return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree
