"""Recognise an EBSD file by its contents, and read it."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import h5py

from gbe_jax.crystal.phases import Symmetries
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.selection import Selection
from gbe_jax.errors import InputError
from gbe_jax.io.ebsd.ang import is_ang, read_ang
from gbe_jax.io.ebsd.crc import is_crc, read_crc
from gbe_jax.io.ebsd.ctf import is_ctf, read_ctf
from gbe_jax.io.ebsd.edax_hdf5 import is_edax_hdf5, read_edax_hdf5
from gbe_jax.io.ebsd.h5oina import is_h5oina, read_h5oina
from gbe_jax.io.ebsd.scan import Scan
from gbe_jax.io.naming import naming
from gbe_jax.io.text import PathLike, read_bytes, read_head

_SUFFIXES = {".ang": read_ang, ".ctf": read_ctf, ".h5oina": read_h5oina, ".oh5": read_edax_hdf5}


def find_reader(path: PathLike) -> Callable[[PathLike], Scan] | None:
    """The reader for an EBSD file, or None for any other. The name is the last resort."""
    read_bytes(path, 0)
    if is_crc(path):
        return read_crc
    if h5py.is_hdf5(path):
        with suppress(OSError), h5py.File(path, "r") as file:
            if is_h5oina(file):
                return read_h5oina
            if is_edax_hdf5(file):
                return read_edax_hdf5
    elif is_ctf(head := read_head(path)):
        return read_ctf
    elif is_ang(head):
        return read_ang
    return _SUFFIXES.get(Path(Path(path).name.lower().removesuffix(".gz")).suffix)


def is_ebsd(path: PathLike) -> bool:
    return find_reader(path) is not None


def read_ebsd(
    path: PathLike,
    *,
    phase: int | str | Selection | None = None,
    symmetry: Symmetries | None = None,
    active: bool = False,
    hexagonal_x: str | None = None,
    monoclinic_axis: str | None = None,
) -> EBSDMap:
    """Read `.ang` or `.ctf` (plain or gzipped), `.cpr` with `.crc`, EDAX's HDF5 or `.h5oina`.

    Args:
        path: the file.
        phase: a name or a number, '1+2', '1,3' or 'all'; by default the most abundant.
        symmetry: the Laue group, or each phase's, in place of the file's own.
        active: whether the file holds the inverse of the rotations that its format prescribes.
        hexagonal_x: the direction along X, 'a' or 'a*', in place of the vendor's.
        monoclinic_axis: the two-fold axis that a 2/m crystal's angles assume, 'y' or 'z'. By
            default, that of its cell.
    """
    with naming(path):
        if not (reader := find_reader(path)):
            raise InputError(
                "this is not an EBSD map in a known format: export it as .ang, .ctf, .cpr with "
                ".crc, .h5oina or EDAX's HDF5"
            )
        try:
            selection = Selection.of(phase, symmetry)
            return reader(path).to_map(selection, active, hexagonal_x, monoclinic_axis)
        except InputError:
            raise
        except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"the map is damaged or incomplete ({error}). Copy or export it again"
            ) from error
