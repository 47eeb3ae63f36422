"""How large an input may be. Each limit is tested before the data are read."""

import math
import os
from collections.abc import Sequence
from typing import NoReturn

from gbe_jax.data.sections.grid import MOST_POINTS
from gbe_jax.errors import InputError

MOST_TABLE_BYTES = 2**28
MOST_MAP_BYTES = 2**31  # of a map that is read whole: an EBSD scan as text, or a Neper raster
MOST_RECORDS = 1_000_000
MOST_VOXELS = 2_000_000_000
_LEAST_BYTES_A_VOXEL = 16  # four copies of the ids


def require_size(size: int, limit: int, subject: str) -> None:
    """Refuse more than `limit` bytes. The `subject` ends in a verb, as in 'x.gz unpacks to'."""
    if size > limit:
        raise InputError(
            f"{subject} more than the limit of {limit // 2**20:,} MiB. Keep a random subset of a "
            "table's rows, or crop a map or cut it into several files."
        )


def refuse_records() -> NoReturn:
    raise InputError(
        f"there are more records than the limit of {MOST_RECORDS:,}. Keep a random subset."
    )


def require_voxels(shape: Sequence[int]) -> None:
    if (count := math.prod(map(int, shape))) > MOST_VOXELS:
        raise InputError(
            f"the map has {'×'.join(map(str, shape))} = {count:,} voxels, more than the limit of "
            f"{MOST_VOXELS:,}. Crop or coarsen it, or cut it into several files and fit them "
            "together"
        )
    # The system would kill the process rather than refuse it the memory.
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if 0 < memory < _LEAST_BYTES_A_VOXEL * count:
            raise MemoryError(f"{count:,} voxels do not fit in {memory / 2**30:.0f} GiB")


def require_points(count: float) -> None:
    if count > MOST_POINTS:
        raise InputError(
            f"the map has {count:,.0f} points, more than the limit of {MOST_POINTS:,}. Crop or "
            "coarsen it, or cut it into several files and fit them together"
        )
