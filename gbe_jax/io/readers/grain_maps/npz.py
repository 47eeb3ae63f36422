"""NumPy archives with the arguments of `GrainMap.from_arrays`, as `np.savez` writes them."""

import math
import zipfile
import zlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib import format as npy

from gbe_jax.crystal.symmetry import laue_name
from gbe_jax.data.grain_map import OTHER_PHASE
from gbe_jax.errors import InputError, warn
from gbe_jax.io.limits import MOST_VOXELS
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.paths import PathLike
from gbe_jax.io.readers.columns import key
from gbe_jax.io.readers.grain_maps.contents import (
    Contents,
    by_shape,
    find_grain_ids,
    find_named,
    listing,
    load_grid,
    stated_spacing,
)
from gbe_jax.io.readers.text import read_bytes

_NAMES = ("orientation", "euler", "bunge", "quat", "rodrigues")


class _Member:
    """An array whose shape is known before it is unpacked. Nothing is ever unpickled."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self.archive, self.name = archive, name
        with archive.open(name) as file:
            is_first = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            self.shape, _, self.dtype = read_header(file)

    @cached_property
    def values(self) -> np.ndarray:
        if self.dtype.hasobject:
            raise InputError(f"{self.name} holds Python objects, which are not supported")
        with self.archive.open(self.name) as file:
            return npy.read_array(file, allow_pickle=False)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.values[index]


def is_npz(path: PathLike) -> bool:
    """Whether a file is a ZIP archive that begins with an array, even if it was cut short."""
    head = read_bytes(path, 300)
    name = head[30 : 30 + int.from_bytes(head[26:28], "little")]
    return head.startswith(b"PK\x03\x04") and name.endswith(b".npy")


def read_npz(path: PathLike, options: ReadOptions) -> Contents:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            return _contents({n.removesuffix(".npy"): _Member(archive, n) for n in names}, options)
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(error) from error


def _contents(arrays: dict[str, _Member], options: ReadOptions) -> Contents:
    others = {name: each for name, each in arrays.items() if each.shape[1:] != (3, 3)}
    ids = load_grid(arrays[find_grain_ids(others, options.grain_ids, "grain_ids")])
    shaped = {name: each for name, each in arrays.items() if _suits(each.shape, ids.shape)}
    if options.orientations:
        found = [find_named(shaped, options.orientations, "--orientations")]
    else:
        found = [name for name in shaped if any(part in key(name) for part in _NAMES)]
    if len(found) != 1:
        raise InputError(
            f"give --orientations one of {listing(found or shaped)}"
            if shaped
            else "there are no orientations: add an array 'orientations' with the Bunge angles "
            "of grain i in row i"
        )

    def stated(name: str) -> Any:
        is_small = name in arrays and math.prod(arrays[name].shape) <= 3
        return arrays[name].values.squeeze() if is_small else None

    def word(name: str) -> str | None:
        return None if (value := stated(name)) is None else str(value.astype(str))

    if (spacing := stated_spacing(options)) is None:
        spacing = stated("spacing")
    axes, symmetry = options.axes or word("axes"), word("symmetry")
    assumed = {"indexed (z, y, x)": axes is None, "made of cubic voxels": spacing is None}
    if any(assumed.values()):
        warn(
            f"the map is taken to be {' and '.join(each for each in assumed if assumed[each])}. "
            "State that with --axes and --spacing, or in arrays of those names."
        )
    return Contents(
        ids,
        by_shape(found[0], shaped[found[0]].values, options, degrees=True),
        np.ones(3) if spacing is None else spacing,
        phases=None,
        symmetries={1: symmetry and laue_name(symmetry)},
        axes=axes or "zyx",
        negative=OTHER_PHASE,
        may_be_cubic=True,
    )


def _suits(shape: tuple[int, ...], grid: tuple[int, ...]) -> bool:
    """Whether an array could hold an orientation for each voxel, or for each grain."""
    if len(shape) > 3:
        return shape[:3] == grid and shape[3:] in ((3,), (4,), (3, 3))
    return shape[1:] in ((3,), (4,), (3, 3)) and shape[0] < MOST_VOXELS // 100
