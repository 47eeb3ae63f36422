from dataclasses import replace

import numpy as np
import pytest

from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.data.dihedrals import Dihedrals, is_section
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.io.readers.dihedral_tables import read_dihedral_table
from gbe_jax.io.writers.dihedral_tables import write_dihedral_table

GRAINS = random_rotations(np.random.default_rng(0), 6, 3)
ANGLES = np.tile([100.0, 120.0, 140.0], (6, 1))
HEADINGS = np.radians([0, 140, 240])
TRACES = np.column_stack([np.cos(HEADINGS), np.sin(HEADINGS), np.zeros(3)])


def junctions(turns):
    normals = np.cross([0, 0, 1], TRACES) @ turns
    errors = np.tile([3, 4, 12], (len(turns), 1))
    return Junctions.from_arrays(GRAINS, normals, turns[:, 2], standard_errors=errors)


def test_junctions_keep_their_angles_boundaries_and_errors():
    whole = junctions(GRAINS[:, 0])
    found = Dihedrals.from_junctions(whole)
    np.testing.assert_allclose(found.angles, ANGLES)
    np.testing.assert_allclose(found.traces, TRACES @ GRAINS[:, 0], atol=1e-12)
    np.testing.assert_allclose(
        found.misorientations.reshape(-1, 3, 3), whole.boundaries.misorientations
    )
    np.testing.assert_allclose(found.standard_errors[0] ** 2, [16 + 144, 144 + 9, 9 + 16])
    assert not found.sectioned.any()


def test_parallel_lines_are_a_section_with_no_normals():
    flat = junctions(np.tile(GRAINS[0, 0], (6, 1, 1)))
    assert not Dihedrals.from_junctions(flat[[0] * 9]).sectioned.any()
    found = Dihedrals.from_junctions(flat)
    assert found.sectioned.all()
    assert np.isnan(found.normals).all()
    assert not is_section(flat[:2])


def test_joining_tells_ids_apart_by_source_but_finds_a_line_by_its_grains():
    ids = [[1, 2, 3], [3, 1, 2], [1, 2, 4]]
    table = Dihedrals.from_arrays(
        ANGLES[:3], sectioned=False, misorientations=GRAINS[:3], grain_ids=ids
    )
    mapped = Dihedrals.from_arrays(ANGLES[:2], sectioned=True, orientations=GRAINS[:2])
    bare = Dihedrals.from_arrays(ANGLES[:3], sectioned=True, misorientations=GRAINS[[3, 4, 3]])
    joined = Dihedrals.concatenate([table, table, mapped, mapped[1], bare])
    assert joined.triplets().tolist() == [0, 0, 1, 0, 0, 1, 2, 3, 3, 4, 5, 4]
    assert joined.sources.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 3, 4, 4, 4]
    assert joined.grain_ids[:6].tolist() == 2 * ids
    assert joined[joined.sectioned].triplets().tolist() == [0, 1, 1, 2, 3, 2]
    with pytest.raises(InputError, match="one symmetry"):
        Dihedrals.concatenate([table, replace(table, symmetry="6/mmm")])


def test_junctions_and_their_angles_agree_on_ids_sources_and_lines():
    ids = np.array([[1, 2, 3], [1, 2, 9], [3, 1, 2], [-1, 5, 6], [4, 5, 6], [7, 8, 9]])
    named = replace(junctions(GRAINS[:, 0]), orientations=GRAINS[[0, 0, 1, 2, 3, 4]], grain_ids=ids)
    joined = Junctions.concatenate([named, named[:2], named[[2]], junctions(GRAINS[:, 1])[2]])
    angles = Dihedrals.from_junctions(joined)
    for name in ("grain_ids", "sources"):
        np.testing.assert_array_equal(getattr(angles, name), getattr(joined, name))
    # Records whose angles agree too are repeats, whatever their ids.
    apart = replace(angles, angles=angles.angles + np.outer(range(10), [1, -1, 0]))
    for each in (joined, apart):
        assert each.triplets().tolist() == [0, 1, 0, 2, 3, 4, 0, 1, 5, 2]


def test_sections_find_a_line_again_under_other_ids():
    first, second = (
        Dihedrals.from_arrays(ANGLES[:2], sectioned=True, orientations=GRAINS[rows], grain_ids=ids)
        for rows, ids in [([0, 1], [[1, 2, 3], [2, 3, 4]]), ([2, 0], [[1, 2, 3], [7, 8, 9]])]
    )
    assert Dihedrals.concatenate([first, second]).triplets().tolist() == [0, 1, 2, 0]


def test_a_written_table_keeps_its_maps_lines_apart(tmp_path):
    maps = [
        Dihedrals.from_arrays(ANGLES[:1], sectioned=True, orientations=[it], grain_ids=[[1, 2, 3]])
        for it in GRAINS[:2]
    ]
    write_dihedral_table(Dihedrals.concatenate(maps), tmp_path / "angles.csv")
    assert read_dihedral_table(tmp_path / "angles.csv").triplets().tolist() == [0, 1]


def test_rounded_angles_are_closed():
    found = Dihedrals.from_arrays(ANGLES + 1, sectioned=False, orientations=GRAINS)
    np.testing.assert_allclose(found.angles, ANGLES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles": ANGLES / 2}, "sum to 360"),
        ({"angles": ANGLES * np.nan}, "sum to 360"),
        ({"angles": ANGLES[:2]}, "equally long"),
        ({"orientations": None}, "either"),
        ({"lengths": [1, 2]}, "shape"),
        ({"standard_errors": -ANGLES}, "a standard error is -100"),
        ({"grain_ids": ANGLES + 0.5}, "whole number"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Dihedrals.from_arrays(**{"angles": ANGLES, "orientations": GRAINS} | change, sectioned=True)
