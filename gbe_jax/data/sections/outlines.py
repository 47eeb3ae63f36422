"""What a fit keeps of its maps: enough to draw their boundaries, and to say how good they were."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gbe_jax.data.sections.section import Section


def outline(sections: Sequence[tuple[str, Section]]) -> xr.Dataset:
    """Named maps as one dataset. Points are sorted by trace, and traces by `map`, from 1."""
    if not sections:
        return xr.Dataset()
    maps = [section for _, section in sections]
    sizes = [np.bincount(each.network.chains) for each in maps]
    points = np.concatenate([each.network.points for each in maps], dtype=np.float32)
    grains = np.concatenate([each.grains.orientations[each.network.chain_grains] for each in maps])
    qualities = zip(*(each.quality for each in maps), strict=True)
    by_map = {
        "name": [name.encode(errors="backslashreplace").decode() for name, _ in sections],
        "frame": [each.frame.name or "" for each in maps],
        "frame_evidence": [each.frame.describe() for each in maps],
        "frame_is_contradicted": [int(each.frame.is_contradicted) for each in maps],
        **dict(zip(maps[0].quality._fields, qualities, strict=True)),
    }
    return xr.Dataset(
        {
            "points": (("point", "map_axis"), points),
            "trace_size": ("trace", np.concatenate(sizes)),
            "trace_map": ("trace", np.repeat(np.arange(len(maps)) + 1, [*map(len, sizes)])),
            "trace_grains": (("trace", "side", "crystal_axis", "sample_axis"), np.float32(grains)),
            **{name: ("map", np.asarray(column)) for name, column in by_map.items()},
        },
        coords={"map": np.arange(len(maps)) + 1},
    )
