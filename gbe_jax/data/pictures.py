"""Plane pictures of grains, packed small enough to be saved with a fit."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int, Shaped

from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.sections.grid import Grid


class Picture(NamedTuple):
    """An EBSD map, or a layer of a 3-D one.

    Attributes:
        ids: each node's row in `poles`, or at most 0 where there is no grain.
        is_filled: whether that was guessed.
        poles: the direction in each crystal that the sample's z has.
        phases: the name of each one's.
    """

    grid: Grid
    ids: Int[np.ndarray, "node"]
    is_filled: Bool[np.ndarray, "node"]
    poles: Float[np.ndarray, "grain 3"]
    phases: Shaped[np.ndarray, "grain"]

    @classmethod
    def through(cls, volume: GrainMap, axis: int) -> Self:
        """The middle layer across x, y or z, with the other two axes in their order."""
        others = [each for each in range(3) if each != axis]
        ids = np.take(volume.grain_ids, volume.grain_ids.shape[axis] // 2, axis).T
        (dx, dy), (x, y) = volume.spacing[others].tolist(), volume.origin[others].tolist()
        poles = np.nan_to_num(volume.orientations[..., 2])
        grid, phases = Grid(ids.shape, (dx, dy), (x, y)), volume.material.names[volume.grain_phases]
        return cls(grid, ids.ravel(), np.zeros(ids.size, bool), poles, phases)

    @classmethod
    def unpack(cls, packed: xr.Dataset, place: int) -> Self:
        """The picture at this place among those that `pack` was given."""
        rows, columns, dx, dy, x, y, stagger = packed["picture_grid"].to_numpy()[place].tolist()
        is_own = packed["run_picture"].to_numpy() == place
        codes = np.repeat(*(packed[name].to_numpy()[is_own] for name in ("run_code", "run_length")))
        own = packed.isel(map_grain=packed["grain_picture"].to_numpy() == place)
        poles = own["grain_pole"].to_numpy()
        phases = np.asarray(own.get("grain_phase", [""] * len(poles)), str)
        grid = Grid((int(rows), int(columns)), (dx, dy), (x, y), stagger)
        return cls(grid, codes >> 1, codes & 1 == 1, poles, phases)


def pack(pictures: Sequence[Picture]) -> xr.Dataset:
    """With the nodes as runs of equal ones."""
    codes = [2 * each.ids + each.is_filled for each in pictures]
    starts = [np.flatnonzero(np.append(True, np.diff(each))) for each in codes]
    runs = [
        (each[at], np.diff(at, append=len(each))) for each, at in zip(codes, starts, strict=True)
    ]
    run_codes, run_lengths = np.concatenate(runs, axis=1, dtype=np.int32)
    grids = [(*grid.shape, *grid.step, *grid.origin, grid.stagger) for grid, *_ in pictures]
    poles, places = [each.poles for each in pictures], np.arange(len(pictures), dtype=np.int32)
    phases = np.concatenate([each.phases for each in pictures])
    return xr.Dataset(
        {
            **({"grain_phase": ("map_grain", phases)} if len(set(phases)) > 1 else {}),
            "picture_grid": (("picture", "grid_number"), np.array(grids, float)),
            "run_code": ("run", run_codes),
            "run_length": ("run", run_lengths),
            "run_picture": ("run", places.repeat([*map(len, starts)])),
            "grain_pole": (("map_grain", "crystal_axis"), np.concatenate(poles, dtype=np.float32)),
            "grain_picture": ("map_grain", places.repeat([*map(len, poles)])),
        }
    )
