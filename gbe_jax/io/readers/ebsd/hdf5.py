"""What the HDF5 formats share: groups at any depth, and datasets of any shape."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np

from gbe_jax.io.limits import require_points
from gbe_jax.io.readers.ebsd.scan import Scan
from gbe_jax.io.readers.grain_maps.hdf5 import readable

_MOST_DEPTH, _MOST_VALUES = 6, 100


class Layout(NamedTuple):
    """A group with all these `datasets` holds a scan, which `read` gives."""

    datasets: tuple[str, ...]
    read: Callable[[h5py.Group], Scan]


def groups_in(group: h5py.Group, depth: int = _MOST_DEPTH) -> Iterator[h5py.Group]:
    """Itself and those below it, but no other file's."""
    yield group
    for name in group if depth else ():
        is_own = isinstance(group.get(name, getlink=True), h5py.HardLink)
        if is_own and isinstance(member := group[name], h5py.Group) and name.lower() != "header":
            yield from groups_in(member, depth - 1)


def values(group: h5py.Group, name: str) -> list[Any]:
    """A header's numbers or texts, whichever shape they are stored in. None, if it lacks them."""
    if (
        not isinstance(stored := group.get(name), h5py.Dataset)
        or not 0 < (stored.size or 0) <= _MOST_VALUES
    ):
        return []
    found = np.ravel(stored[()]).tolist()
    return [x.decode(errors="replace").strip() if isinstance(x, bytes) else x for x in found]


def scalar(group: h5py.Group, *names: str) -> Any:
    """The first of these that a header has, or None."""
    return next((each for name in names for each in values(group, name)), None)


def column(group: h5py.Group, name: str, width: int = 1) -> np.ndarray:
    """With `width` numbers for each point."""
    require_points(group[name].size / width)
    found = readable(group[name])[()]
    return found.reshape(-1, width) if width > 1 else found.ravel()


def numbered(group: h5py.Group, *names: str) -> dict[int, h5py.Group]:
    """The phases in the first of these groups that there is."""
    found: Any = next((group[name] for name in names if name in group), {})
    return {int(number): each for number, each in found.items()}


def raster(count: int, columns: int, dx: float, dy: float) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of points that fill a grid row by row."""
    if not columns or not dx or not dy:
        raise ValueError("it gives neither coordinates nor a grid")
    y, x = np.divmod(np.arange(count), columns)
    return x * dx, y * dy
