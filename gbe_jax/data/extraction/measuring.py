"""From a 3-D grain map to its junctions."""

from dataclasses import replace

from gbe_jax.data.extraction.segments import measure_segments
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.outlines import Volume
from gbe_jax.errors import warn

_FEW_VOXELS_ACROSS = 12


def measure_volume(grain_map: GrainMap) -> tuple[Junctions, Volume]:
    """A junction for each segment of triple line, and what a fit keeps of the map."""
    segments = measure_segments(grain_map)
    count = len(segments.grains)
    if (size := grain_map.grain_size) < _FEW_VOXELS_ACROSS:
        warn(
            f"the grains are only about {size:.0f} voxels across, too small for accurate "
            f"normals; {count} of {segments.num_found} segments could be measured. Aim for 15 "
            "voxels across or more."
        )
    junctions = Junctions.from_arrays(
        grain_map.orientations[segments.grains],
        segments.normals,
        segments.lines,
        keep_signs=True,
        standard_errors=segments.standard_errors,
        grain_ids=segments.grains,
        positions=grain_map.origin + segments.positions,
        lengths=segments.lengths,
        contrast_errors=[segments.contrast_error] * count if segments.rounding else None,
    ).in_material(grain_map.material, grain_map.grain_phases[segments.grains])
    return replace(junctions, read_as=grain_map.read_as), Volume.of(grain_map, segments)
