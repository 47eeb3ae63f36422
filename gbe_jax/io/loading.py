"""Junctions from whatever the user has: a triples file, a grain map, or arrays."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

from gbe_jax.crystal.conventions import Conventions
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.text import HDF5_SIGNATURE, PathLike, read_bytes
from gbe_jax.io.triples import read_junctions

_FEW_VOXELS_ACROSS = 12


def extract_junctions(
    grain_map: GrainMap | PathLike,
    *,
    phase: int | None = None,
    symmetry: str | None = None,
    active: bool = False,
    hexagonal_x: str = "a",
) -> Junctions:
    """A junction for each segment of triple line in a grain map.

    Args:
        grain_map: a `GrainMap`, or a DREAM.3D or LabDCT file.
        phase: the number of the phase in the file; by default the most abundant.
        symmetry: the Laue group, in place of the map's own.
        active: whether the map holds the inverse of the rotations that its format prescribes.
        hexagonal_x: the direction along X that its orientations assume, 'a' or 'a*'.
    """
    from gbe_jax.data.extraction.segments import measure_segments
    from gbe_jax.io.grain_maps import read_grain_map

    conventions = Conventions(active=active, hexagonal_x=hexagonal_x)
    source = ""
    if isinstance(grain_map, str | os.PathLike):
        source = f"{grain_map}: "
        grain_map = read_grain_map(grain_map, phase=phase, symmetry=symmetry)
    elif not isinstance(grain_map, GrainMap):
        raise InputError("pass a file, or GrainMap.from_arrays(grain_ids, orientations, spacing)")
    elif phase is not None:
        raise InputError("a GrainMap holds one phase: give the other phases negative grain ids")
    symmetry = symmetry or grain_map.symmetry
    conventions.require_lattice(symmetry)
    try:
        segments = measure_segments(grain_map)
    except InputError as error:
        raise InputError(f"{source}{error}.") from error

    if (size := grain_map.grain_size) < _FEW_VOXELS_ACROSS:
        warnings.warn(
            f"{source}the grains are only about {size:.0f} voxels across, too small for accurate "
            f"normals; {len(segments.grains)} of {segments.num_found} segments could be measured. "
            "Aim for 15 voxels across or more.",
            DataWarning,
            stacklevel=2,
        )
    orientations = conventions.from_matrices(grain_map.orientations[segments.grains])
    junctions = Junctions.from_arrays(
        orientations,
        segments.normals,
        segments.lines,
        symmetry=symmetry,
        keep_signs=True,
        standard_errors=segments.standard_errors,
    )
    return replace(junctions, read_as=conventions)


def load_junctions(
    path: PathLike,
    *,
    symmetry: str | None = None,
    radians: bool = False,
    active: bool = False,
    pairing: str = "opposite",
    hexagonal_x: str = "a",
    phase: int | None = None,
) -> Junctions:
    """`extract_junctions` for a grain map and `read_junctions` for any other file."""
    # A pipe is no grain map, and cannot be read twice.
    if not Path(path).is_file() or read_bytes(path, len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
        junctions = read_junctions(
            path,
            symmetry=symmetry,
            radians=radians,
            active=active,
            pairing=pairing,
            hexagonal_x=hexagonal_x,
        )
        if phase is not None:
            raise InputError(f"{path} is a triples file, which has one phase: leave out --phase.")
        return junctions
    if radians or pairing != "opposite":
        raise InputError(
            f"{path} is a grain map, whose format settles the unit of angles and has no normals: "
            "leave out --radians and --pairing."
        )
    return extract_junctions(
        path, phase=phase, symmetry=symmetry, active=active, hexagonal_x=hexagonal_x
    )
