import numpy as np
import pytest

import gbe_jax
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.loading import load_dihedrals, load_junctions, read_sources
from gbe_jax.io.sources import join_dihedrals
from gbe_jax.simulation.mosaics import make_mosaic

MOSAIC = make_mosaic(100, 25)
POINTS = MOSAIC.grid.positions(np.arange(MOSAIC.grid.size))
IDS = MOSAIC.grains_at(POINTS)
EBSD = EBSDMap.from_arrays(*POINTS.T, MOSAIC.orientations[IDS])


def test_a_file_and_its_arrays_give_the_same_junctions(tmp_path):
    rows = np.column_stack([to_bunge(MOSAIC.orientations, degrees=False)[IDS], POINTS])
    np.savetxt(path := tmp_path / "a.txt", rows, "%.5f", header="MaterialName Ni\nSymmetry 43")
    joined = join_dihedrals(sources := read_sources([path, EBSD, tmp_path]))
    assert [each.name for each in sources] == [str(path), "input 2", str(path)]
    np.testing.assert_allclose(joined[joined.sources == 0].angles, sources[1].data.angles)
    assert (np.bincount(joined.triplets()) >= 3).all()


def test_a_thin_grain_map_is_read_as_sections():
    ids = np.tile(IDS.reshape(100, 100) + 1, (3, 1, 1))
    grain_map = GrainMap.from_arrays(ids, np.concatenate([np.eye(3)[None], MOSAIC.orientations]))
    with pytest.warns(DataWarning, match="3 layer.*read as sections"):
        sources = read_sources(grain_map)
    np.testing.assert_allclose(sources[2].data.angles, load_dihedrals(EBSD).angles)


def test_a_triples_file_that_is_a_section_is_named_as_one(tmp_path):
    mapped = load_dihedrals(EBSD, frame="x,y")
    lines = np.tile([0, 0, 1], (len(mapped), 1))
    flat = Junctions.from_arrays(
        mapped.orientations, np.cross(lines[:, None], mapped.traces), lines
    )
    gbe_jax.write_junctions(flat, path := tmp_path / "flat.dat")
    assert not read_sources(path)[0].has_planes
    with pytest.warns(DataWarning, match="flat.dat: .* plane section"):
        found = load_dihedrals(path)
    assert found.sectioned.all()
    np.testing.assert_allclose(found.angles, mapped.angles, atol=1e-5)
    np.testing.assert_allclose(found.traces, mapped.traces, atol=1e-6)


def test_a_section_is_refused_where_planes_are_needed():
    with pytest.raises(InputError, match=r"plane section.*no --model"):
        load_junctions(EBSD)


@pytest.mark.filterwarnings("ignore::gbe_jax.errors.DataWarning")
def test_slices_with_a_spacing_are_a_volume(tmp_path):
    """Three wedges about a line that leans along x, by one step in each slice."""
    x, y = np.indices((40, 40)).reshape(2, -1) - [[13.2], [19.6]]
    angles, paths = to_bunge(MOSAIC.orientations[:3], degrees=False), []
    for z in range(14):
        ids = (np.degrees(np.arctan2(y, x - z)) % 360 // 120).astype(int)
        paths.append(tmp_path / f"slice{z}.ang")
        np.savetxt(paths[-1], np.c_[angles[ids], x, y], "%.5f", header="MaterialName\nSymmetry 43")
    for inputs, spacing, frame, line in [
        (paths, 2, "x,y", (1, 0, 2)),
        (tmp_path, "2,2,2", "-x,-y", (1, 0, 1)),
    ]:
        lines = load_junctions(inputs, spacing=spacing, frame=frame).lines_sample
        assert np.abs(lines @ line).min() > 0.995 * np.linalg.norm(line)
    with pytest.raises(InputError, match="needs --frame"):
        load_junctions(paths, spacing=2)


def test_like_warnings_are_given_once():
    coarse = (POINTS % 2 == 0).all(axis=1)
    ebsd = EBSDMap.from_arrays(*POINTS[coarse].T, MOSAIC.orientations[IDS[coarse]])
    with pytest.warns(DataWarning, match="input 1: .* steps across.* 2 more") as caught:
        load_dihedrals([ebsd, ebsd, ebsd])
    assert len(caught) == 1


@pytest.mark.parametrize(("name", "message"), [("no.ang", "cannot read"), ("", "no EBSD map")])
def test_nothing_to_read(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        load_dihedrals(tmp_path / name)


@pytest.mark.filterwarnings("ignore::gbe_jax.errors.DataWarning")
@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("Nickel.ctf.gz", "x,-y"),
        ("testDataEBSD.cpr", "x,-y"),
        ("copperSquare.crc", "y,x"),
        ("EdaxAngOnly.h5", "y,x"),
        ("Out_Of_Order.ang.gz", "y,x"),
    ],
)
def test_measured_maps_show_their_frames(shared_data, name, frame):
    (source,) = read_sources(shared_data / "measured" / "ebsd" / name)
    assert len(source.data) > 90
    assert source.section.frame.name == frame


def test_measured_magnesium_twins_turn_about_a(shared_data):
    from gbe_jax.crystal.csl import as_misorientation
    from gbe_jax.crystal.miller import Lattice

    section = read_sources(shared_data / "measured" / "ebsd" / "twins.ctf.gz")[0].section
    boundaries = gbe_jax.Boundaries.from_crystal(section.misorientations, (0, 0, 1))
    twin = as_misorientation("86@2,-1,-1,0", Lattice.of("hexagonal"))
    assert twin.count_near(boundaries, "hexagonal") > 40
