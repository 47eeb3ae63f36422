"""Recognise an EBSD file by its contents, and read its maps."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import h5py

from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.selection import ALL, Selection
from gbe_jax.errors import InputError, warn
from gbe_jax.io.naming import naming
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.paths import PathLike, suffix_of
from gbe_jax.io.readers.ebsd.ang import is_ang, read_ang
from gbe_jax.io.readers.ebsd.bruker import BRUKER
from gbe_jax.io.readers.ebsd.crc import is_crc, read_crc
from gbe_jax.io.readers.ebsd.ctf import is_ctf, read_ctf
from gbe_jax.io.readers.ebsd.edax_hdf5 import EDAX
from gbe_jax.io.readers.ebsd.h5oina import OXFORD
from gbe_jax.io.readers.ebsd.hdf5 import Layout, groups_in
from gbe_jax.io.readers.ebsd.moose import is_moose, read_moose
from gbe_jax.io.readers.ebsd.orix_hdf5 import ORIX
from gbe_jax.io.readers.ebsd.point_table import is_point_table, read_point_table
from gbe_jax.io.readers.ebsd.scan import Scan
from gbe_jax.io.readers.text import read_bytes, read_head

_LAYOUTS = OXFORD, EDAX, BRUKER, ORIX
_TEXTS = {
    is_ctf: read_ctf,
    is_ang: read_ang,
    is_moose: read_moose,
    is_point_table: read_point_table,
}
_SUFFIXES = {".ang": read_ang, ".ctf": read_ctf}
_HDF5_SUFFIXES = ".h5oina", ".oh5"
_PROCESSED = "Data Processing"
_DAMAGE = OSError, LookupError, RuntimeError, TypeError, ValueError, AttributeError, OverflowError


class Slice(NamedTuple):
    """One map of a file, with what the file says of its place in a stack.

    Attributes:
        label: what tells it from the file's others, if there are any.
    """

    label: str
    ebsd: EBSDMap
    z: float | None
    frame: str | None


def is_ebsd(path: PathLike) -> bool:
    """By its contents. The name is the last resort."""
    read_bytes(path, 0)
    if h5py.is_hdf5(path):
        with suppress(*_DAMAGE), h5py.File(path, "r") as file:
            return bool(_scans_in(file)) or suffix_of(path) in _HDF5_SUFFIXES
    return suffix_of(path) in _HDF5_SUFFIXES or _reader(path) is not None


def read_ebsd(path: PathLike, **options: Any) -> EBSDMap:
    """A file's map, or its first. The `options` are those of `ReadOptions`."""
    return next(read_slices(path, ReadOptions(**options))).ebsd


def read_slices(path: PathLike, options: ReadOptions) -> Iterator[Slice]:
    """Of several scans, those that `options.scan` names, or all for a stack, or else the first."""
    selection = Selection.of(options.phase, options.symmetry)
    for label, scan in _scans(path, options):
        with _explained(path):
            slices = [*scan.slices()]
        for each in slices:
            z = None if each.z is None else float(each.z[0])
            with _explained(path):
                ebsd = each.to_map(selection, options)
            yield Slice(label if z is None else f"z = {z:g}", ebsd, z, each.stated_frame)


def natural_order(name: str) -> str:
    """A key under which 2 comes before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def _scans(path: PathLike, options: ReadOptions) -> Iterator[tuple[str, Scan]]:
    with _explained(path):
        if not (is_hdf5 := h5py.is_hdf5(path) or suffix_of(path) in _HDF5_SUFFIXES):
            if not (reader := _reader(path)):
                raise InputError("this is not an EBSD map in a known format: export .ang or .ctf")
            if options.scan not in (None, ALL):
                raise InputError("it holds one scan: leave out --scan")
            scan = reader(path)
        else:
            file = h5py.File(path, "r")
    if not is_hdf5:
        yield "", scan
        return
    with file:
        with _explained(path):
            names = _chosen([*(found := _scans_in(file))], options)
        for name in names:
            with _explained(path):
                scan = found[name][1].read(found[name][0])
            yield name * (len(names) > 1), scan


def _reader(path: PathLike) -> Callable[[PathLike], Scan] | None:
    if is_crc(path):
        return read_crc
    head = read_head(path)
    by_contents = (read for test, read in _TEXTS.items() if test(head))
    return next(by_contents, _SUFFIXES.get(suffix_of(path)))


def _scans_in(file: h5py.File) -> dict[str, tuple[h5py.Group, Layout]]:
    """By name, in order. What was processed comes after all that was acquired."""
    found = {
        group.name.strip("/").removesuffix("/EBSD"): (group, layout)
        for group in groups_in(file)
        for layout in _LAYOUTS
        if all(name in group for name in layout.datasets)
    }
    return {x: found[x] for x in sorted(found, key=lambda x: (_PROCESSED in x, natural_order(x)))}


def _chosen(names: list[str], options: ReadOptions) -> list[str]:
    if not names:
        raise InputError("it holds no EBSD map: index the patterns, and export the map again")
    listing = ", ".join(map(repr, names[:6])) + f" and {len(names) - 6} more" * (len(names) > 6)
    acquired = [name for name in names if _PROCESSED not in name] or names
    if options.scan == ALL or (options.scan is None and options.spacing is not None):
        return acquired
    if options.scan is None:
        if names[1:]:
            stack = ", or all, or stack them with --spacing" * (len(acquired) > 1)
            warn(f"it holds the scans {listing}. The first is used: choose with --scan{stack}.")
        return names[:1]
    word = options.scan.strip("/").casefold()
    found = [x for x in names if x.casefold() == word]
    if not (found := found or [x for x in names if f"/{word}/" in f"/{x.casefold()}/"]):
        raise InputError(f"there is no scan {options.scan!r}: give --scan one of {listing}, or all")
    return found


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    with naming(path):
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"the map is damaged or incomplete ({error}). Copy or export it again"
            ) from error
