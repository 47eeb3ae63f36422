"""Mistakes that show in the numbers themselves, with no fit. Each finder yields its warnings."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.phases import interface_numbers
from gbe_jax.crystal.rotations import unit
from gbe_jax.data.dihedrals import is_section
from gbe_jax.data.junction_set import FROM, INTO
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.sections.frame import FRAMES, frame_matrix
from gbe_jax.data.twin_planes import TwinPlanes
from gbe_jax.evaluation.checks.blocks import best_stretch, name_runs, name_stretch
from gbe_jax.evaluation.checks.readings import in_radians

_USUAL_TILT_DEGREES, _FAR_TILT_DEGREES = 15.0, 25.0
_FEWEST_PARALLEL = 30
_OTHER_GRAIN_DEGREES = 15.0
_SAME_TURN = 1 + 2 * np.cos(np.radians(6))


def partly_in_radians(junctions: Junctions) -> Iterator[str]:
    """In a sharp texture a junction may have nine small angles, but not three in a row."""
    tiny = in_radians(junctions)
    in_a_row = (tiny[:-2] & tiny[1:-1] & tiny[2:]).any()
    if in_a_row or tiny.sum() > max(2, len(tiny) / 100):
        yield (
            f"{name_runs(tiny, junctions)}: no Bunge angle exceeds 2π, so they look like radians, "
            "but were read as degrees like the rest. Convert them, or read them apart with "
            "--radians."
        )


def tilted(junctions: Junctions) -> Iterator[str]:
    tilts = junctions.tilts
    # Of unrelated directions 92% have a normal tilted far, and of the noisiest junctions half.
    rows, excess = best_stretch((tilts.max(axis=1) > _FAR_TILT_DEGREES) - 0.75)
    if np.median(tilts) > _USUAL_TILT_DEGREES and rows.stop - rows.start < 0.2 * len(tilts):
        rows = slice(0, len(tilts))
    elif excess < 8:
        return
    is_part = rows.stop - rows.start < 0.9 * len(tilts)
    where = f"{name_stretch(np.r_[rows], junctions, about=True)}: " if is_part else ""
    yield (
        f"{where}the normals are typically {np.median(tilts[rows]):.0f}° from perpendicular to "
        "their lines. Check that both are in the sample frame, and that the columns are in the "
        "right order."
    )


def sectioned(junctions: Junctions) -> Iterator[str]:
    """Between serial sections some lines stand upright too, so a part must be large to count."""
    lines, sources = junctions.lines_sample, junctions.sources
    is_parallel = np.abs(np.vecdot(lines[1:], lines[:-1])) > np.cos(np.radians(0.1))
    run, count = best_stretch(np.where(is_parallel, 1, -5))
    flat = np.zeros(len(lines), bool)
    flat[run.start : run.stop + 1] = count > max(_FEWEST_PARALLEL, len(lines) / 5)
    for source in [] if sources is None else np.unique(sources):
        flat[sources == source] |= is_section(junctions[sources == source])
    if not flat.any() and not is_section(junctions):
        return
    where = "" if is_section(junctions) else f"{name_runs(flat, junctions)}: "
    yield (
        f"{where}all triple lines are parallel, so this is a plane section. Its normals only "
        "restate the traces, and do not show how boundaries are inclined, so a fit in five "
        "parameters would be wrong. Fit its angles alone, with --model misorientation."
    )


def ids_in_conflict(junctions: Junctions, triplets: Int[np.ndarray, "junction"]) -> Iterator[str]:
    """Records that share a line by their ids, but not its grains."""
    if (ids := junctions.grain_ids) is None:
        return
    first = np.unique(triplets, return_index=True)[1][triplets]
    later = np.flatnonzero((first != np.arange(len(ids))) & (ids.min(axis=1) >= 0))
    a, b = (junctions.orientations[at[:, None], ids[at].argsort()] for at in (later, first[later]))
    phases = junctions.grain_phases[later[:, None], ids[later].argsort()]
    degrees = junctions.material.disorientations(a @ b.mT, interface_numbers(phases, phases))
    apart = degrees.max(axis=1) > _OTHER_GRAIN_DEGREES
    if apart.sum() > len(later) / 10:
        yield (
            f"{apart.sum():,} junction(s) have the grain ids of an earlier one, but other "
            "orientations, and count as pieces of its line. Give each map as an input of its own, "
            "and check that grain_k belongs to the angles of grain k."
        )


def repeats(junctions: Junctions, triplets: Int[np.ndarray, "junction"]) -> np.ndarray:
    """The records with the grains, planes and place of an earlier one, in any order and sense."""
    planes = (junctions.normals_sample.mT @ junctions.normals_sample).reshape(-1, 9)
    # Between three flat boundaries, all pieces of a line have the same planes.
    places = [] if junctions.positions is None else [np.nan_to_num(junctions.positions)]
    keys = np.column_stack([triplets, np.round(planes, 4) + 0.0, *places])
    shared = np.flatnonzero(np.bincount(triplets)[triplets] > 1)
    return np.delete(shared, np.unique(keys[shared], axis=0, return_index=True)[1])


def turned_frame(junctions: Junctions) -> Iterator[str]:
    a, b = (junctions.orientations[:, side].reshape(-1, 3, 3) for side in (FROM, INTO))
    normals, interfaces = junctions.normals_sample.reshape(-1, 3), junctions.interfaces.ravel()
    if (turn := TwinPlanes.of(a, b, normals, interfaces, junctions.material).find_turn()) is None:
        return
    vector = Rotation.from_matrix(turn).as_rotvec(degrees=True)
    axis = ", ".join(f"{each + 0:.2f}" for each in unit(vector).round(2))
    named = [name for name in FRAMES if np.vdot(frame_matrix(name), turn) > _SAME_TURN]
    remedy = "Turn the lines and normals so"
    if named:
        remedy = f"Read the file with --frame {named[0]} if you gave none, and else leave yours out"
    yield (
        "the Euler angles and the vectors are in different frames: the twins lie in their mirror "
        f"planes only after a turn of {np.linalg.norm(vector):.0f}° about ({axis}). {remedy}."
    )
