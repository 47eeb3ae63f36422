"""What a fit keeps of its maps: enough to draw their measurement, and to say how good they were."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from gbe_jax.data.extraction.segments import Segments
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.pictures import Picture, pack
from gbe_jax.data.sections.frame import Distortion
from gbe_jax.data.sections.section import Section


class Volume(NamedTuple):
    """Measures of a 3-D map, and its middle layers across x, y and z.

    Attributes:
        grain_size, rounding: in mean voxels.
        num_found: segments of triple line; `num_measured` of them could be measured.
        num_at_other_phases: further lines, at which two grains meet a phase that was left out.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    num_grains: int
    grain_size: float
    num_found: int
    num_measured: int
    rounding: float
    contrast_error: float
    num_at_other_phases: int
    layers: list[Picture]

    @classmethod
    def of(cls, grain_map: GrainMap, segments: Segments) -> Self:
        ids = grain_map.grain_ids
        return cls(
            shape=ids.shape,
            spacing=tuple(grain_map.spacing.tolist()),
            num_grains=int(np.count_nonzero(np.bincount(ids[ids > 0]))),
            grain_size=grain_map.grain_size,
            num_found=segments.num_found,
            num_measured=len(segments.grains),
            rounding=segments.rounding,
            contrast_error=segments.contrast_error,
            num_at_other_phases=grain_map.num_at_other_phases,
            layers=[Picture.through(grain_map, axis) for axis in range(3)],
        )


VOLUME_MEASURES = tuple(name for name in Volume._fields if name != "layers")


def outline(
    sections: Sequence[tuple[str, Section]], volumes: Sequence[tuple[str, Volume]]
) -> xr.Dataset:
    """Named maps as one dataset. The pictures of the EBSD maps come before the volumes' layers."""
    pictures = [section.picture for _, section in sections]
    pictures += [layer for _, volume in volumes for layer in volume.layers]
    if not pictures:
        return xr.Dataset()
    parts = [_of_sections(sections)] if sections else []
    return xr.merge([pack(pictures), *parts, *([_of_volumes(volumes)] if volumes else [])])


def _printable(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()


def _of_volumes(volumes: Sequence[tuple[str, Volume]]) -> xr.Dataset:
    columns = {"name": np.array([_printable(name) for name, _ in volumes])}
    for field in VOLUME_MEASURES:
        columns[field] = np.array([getattr(volume, field) for _, volume in volumes])
    dims = "volume", "volume_axis"
    return xr.Dataset({f"volume_{name}": (dims[: at.ndim], at) for name, at in columns.items()})


def _of_sections(sections: Sequence[tuple[str, Section]]) -> xr.Dataset:
    """Points are sorted by trace, and traces and corners by `map`, from 1.

    A corner is any place where three grains meet, with its place in `FATES`.
    """
    maps = [section for _, section in sections]
    sizes = [np.bincount(each.network.chains) for each in maps]
    points = np.concatenate([each.network.points for each in maps], dtype=np.float32)
    grains = np.concatenate([each.grains.orientations[each.network.chain_grains] for each in maps])
    qualities = zip(*(each.quality for each in maps), strict=True)
    places, tangents = zip(*(each.corners for each in maps), strict=True)
    distortions = zip(*(each.frame.distortion for each in maps), strict=True)
    fates = [each.traces.fates for each in maps]
    by_map = {
        "name": [_printable(name) for name, _ in sections],
        "step": [each.grains.grid.step[0] for each in maps],
        "threshold": [each.grains.threshold for each in maps],
        "frame": [each.frame.name or "" for each in maps],
        "frame_evidence": [each.frame.describe() for each in maps],
        "frame_is_contradicted": [int(each.frame.is_contradicted) for each in maps],
        **dict(zip(Distortion._fields, distortions, strict=True)),
        **dict(zip(maps[0].quality._fields, qualities, strict=True)),
    }
    phases = [
        each.grains.material.names[each.grains.grain_phases[each.network.chain_grains]]
        for each in maps
    ]
    is_named = any(each.grains.has_phases for each in maps)
    return xr.Dataset(
        {
            **({"trace_phases": (("trace", "side"), np.concatenate(phases))} if is_named else {}),
            "points": (("point", "map_axis"), points),
            "trace_size": ("trace", np.concatenate(sizes)),
            "trace_map": ("trace", np.repeat(np.arange(len(maps)) + 1, [*map(len, sizes)])),
            "trace_grains": (("trace", "side", "crystal_axis", "sample_axis"), np.float32(grains)),
            "corner_place": (("corner", "map_axis"), np.float32(np.vstack(places))),
            "corner_tangents": (("corner", "arm", "map_axis"), np.float32(np.vstack(tangents))),
            "corner_fate": ("corner", np.concatenate(fates, dtype=np.int8)),
            "corner_map": ("corner", np.repeat(np.arange(len(maps)) + 1, [*map(len, fates)])),
            **{name: ("map", np.asarray(column)) for name, column in by_map.items()},
        },
        coords={"map": np.arange(len(maps)) + 1},
    )
