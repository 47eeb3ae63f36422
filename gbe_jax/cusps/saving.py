"""The cusps, as the `fixed` group of a saved fit holds them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gbe_jax.crystal.cusps import Cusp
from gbe_jax.cusps.exactness import Exactness
from gbe_jax.cusps.locking import Trap
from gbe_jax.cusps.piles import Pile

_GEOMETRY = {
    "misorientation": ("crystal_axis", "other_crystal_axis"),
    "plane": ("crystal_axis",),
    "axis": ("crystal_axis",),
}


def save_cusps(cusps: list[Cusp], traps: list[Trap], counts: Mapping[str, Any]) -> xr.Dataset:
    """With the `counts` of their boundaries. What a cusp lacks, such as a pile, is NaN."""
    held = {
        cusp.name: (radius, *pile[:2], *pile.shares, *exactness)
        for cusp, pile, radius, exactness in traps
    }
    none = np.full(7 + len(Exactness()), np.nan)
    piles = np.reshape([held.get(cusp.name, none) for cusp in cusps], (-1, len(none)))
    arrays = {"cusp_pile": (("cusp", "pile_part"), piles)}
    if any(cusp.interface for cusp in cusps):
        arrays["cusp_interface"] = ("cusp", "interface_part"), np.array([x[-2:] for x in cusps])
    for name, dims in _GEOMETRY.items():
        table = np.full((len(cusps), *[3] * len(dims)), np.nan)
        for row, cusp in zip(table, cusps, strict=True):
            row[:] = np.nan if getattr(cusp, name) is None else getattr(cusp, name)
        arrays[f"cusp_{name}"] = ("cusp", *dims), table  # type: ignore[assignment]
    dataset = xr.Dataset(arrays, {"cusp": np.array([cusp.name for cusp in cusps], str)})
    dataset["cusp_boundaries"] = "cusp", [counts.get(cusp.name, 0) for cusp in cusps]
    return dataset if cusps else xr.Dataset()


def load_cusps(fixed: xr.Dataset) -> list[Cusp]:
    """The cusps that a fit found. Other models, and format 1, have none."""
    if "cusp_pile" not in fixed:
        return []
    columns = (fixed[f"cusp_{name}"].to_numpy() for name in _GEOMETRY)
    owners = np.asarray(fixed.get("cusp_interface", np.zeros((fixed.sizes["cusp"], 2), int)))
    return [
        Cusp(str(name), *(None if np.isnan(part).any() else part for part in parts), *owner)  # type: ignore[call-arg, arg-type]
        for name, owner, *parts in zip(fixed["cusp"].values, owners.tolist(), *columns, strict=True)
    ]


def load_traps(fixed: xr.Dataset) -> list[Trap]:
    traps = []
    for place, cusp in enumerate(load_cusps(fixed)):
        radius, width, window, *rest = fixed["cusp_pile"].to_numpy()[place]
        if not np.isnan(width):
            dimension = 1 if cusp.kind == "tilt" else 2
            pile = Pile(width, window, np.array(rest[:4]), dimension)
            traps.append(Trap(cusp, pile, radius, Exactness(*rest[4:])))
    return traps
