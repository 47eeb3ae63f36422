import numpy as np
import pytest

from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.crystal.symmetry import disorientation_angle, laue_rotations
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.frame import frame_matrix
from gbe_jax.data.sections.grains import segment
from gbe_jax.data.sections.grid import Grid
from gbe_jax.data.sections.section import measure_section
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.simulation.mosaics import make_mosaic

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
GRAINS = random_rotations(RNG, 4)
MOSAIC = make_mosaic(240, 24, seed=2)
POINTS = MOSAIC.grid.positions(np.arange(MOSAIC.grid.size))
IDS = MOSAIC.grains_at(POINTS)


def star(grid, headings, curvature=0.0):
    """Three grains whose boundaries leave (30.3, 26.4) at these degrees, and then curl."""
    points = grid.positions(np.arange(grid.size))
    x, y = (points - (30.3, 26.4)).T
    polar = np.arctan2(y, x) - np.arcsin(np.minimum(curvature * np.hypot(x, y) / 2, 1))
    return points, np.searchsorted(headings, np.degrees(polar) % 360) % 3


@pytest.mark.parametrize("curvature", [0, 1 / 30])
@pytest.mark.parametrize("grid", [Grid((60, 60)), Grid((60, 60), (1, 0.75**0.5), stagger=0.5)])
def test_tangents_are_taken_at_the_junction(grid, curvature):
    headings = np.array([17.0, 79.0, 247.0])  # the chord of a curled arm is off by 30° or more
    points, ids = star(grid, headings, curvature)
    found = measure_section(EBSDMap.from_arrays(*points.T, GRAINS[ids]), frame="y,x").dihedrals
    assert len(found) == 1
    apart = disorientation_angle(GRAINS[:3, None] @ found.orientations[0].mT, "cubic")
    order = apart.argmin(axis=1)
    misses = np.abs(found.angles[0, order] - [130, 62, 168])
    assert (misses < np.minimum(2.5 * found.standard_errors[0, order], 7)).all()
    np.testing.assert_allclose(found.positions[0], [30.3, 26.4, 0], atol=0.5)
    sines, cosines, _ = found.traces[0, order].T
    np.testing.assert_allclose(np.degrees(np.arctan2(sines, cosines)) % 360, [79, 247, 17], atol=7)


@pytest.mark.parametrize("hexagonal", [False, True])
def test_angles_are_unbiased_and_their_errors_calibrated(hexagonal):
    mosaic = make_mosaic(400, 25, hexagonal=hexagonal, seed=3)
    found = measure_section(EBSDMap.from_arrays(*mosaic.scan(unindexed=0.05, wild=0.005))).dihedrals
    true = mosaic.angles_at(found)
    assert len(found) > 300
    assert 0.94 < np.polyfit(true.ravel(), found.angles.ravel(), 1)[0] < 1.04
    assert 0.8 < np.std((found.angles - true) / found.standard_errors) < 1.15
    assert np.isnan(found.traces).all()  # there are no twins to show the frame


def test_grains_survive_equivalents_wild_points_and_a_scratch():
    points, ids = star(Grid((60, 60)), [17, 79, 247])
    grains = np.stack([GRAINS[0], from_axis_angle((1, 2, 3), 3) @ GRAINS[0], GRAINS[1]])
    matrices = laue_rotations("cubic")[RNG.integers(24, size=len(ids))] @ grains[ids]
    matrices[::97] = random_rotations(RNG, len(matrices[::97]))
    matrices[np.abs(points[:, 0] - 10.5) < 1] = np.nan
    found = segment(EBSDMap.from_arrays(*points.T, matrices))
    assert len(found) == 3
    errors = disorientation_angle(found.orientations[found.ids] @ grains[ids].mT, "cubic")
    assert (errors < 0.01).mean() > 0.997
    assert found.depths[::97].all()
    assert len(segment(EBSDMap.from_arrays(*points.T, matrices), threshold=5)) == 2


def test_no_junction_is_made_with_another_phase():
    points, ids = star(Grid((60, 60)), [17, 79, 247])
    particle = np.hypot(*(points - (30, 26)).T) < 2.5
    with pytest.raises(InputError, match="no three of them meet"):
        measure_section(EBSDMap.from_arrays(*points.T, GRAINS[ids], other_phase=particle))


def test_drawn_boundaries_lie_between_their_grains():
    section = measure_section(EBSDMap.from_arrays(*POINTS.T, MOSAIC.orientations[IDS]))
    network, grains = section.network, section.grains
    nearest = grains.ids[grains.grid.nearest(network.segments[:, 0])]
    assert (network.chain_grains[network.segment_chains] == nearest[:, None]).any(axis=1).all()
    assert len(section.misorientations) == network.segment_chains.max() + 1


def twinned(frame):
    """Half of each grain is twinned, on a {111} plane through its seed."""
    normals = unit([1, 1, 1]) @ MOSAIC.orientations @ frame_matrix(frame)
    beyond = np.vecdot(POINTS - MOSAIC.seeds[IDS], normals[IDS, :2]) > 0
    matrices = MOSAIC.orientations[IDS]
    matrices[beyond] = from_axis_angle((1, 1, 1), 60) @ matrices[beyond]
    return EBSDMap.from_arrays(*POINTS.T, matrices)


@pytest.mark.parametrize("frame", ["x,y", "x,-y", "y,x", "y,-x"])
def test_twins_show_the_frame(frame):
    section = measure_section(twinned(frame))
    assert section.frame.name == frame
    assert section.frame.misses[frame] < 2
    assert np.isfinite(section.dihedrals.traces).all()


def test_hexagonal_twins_show_the_frame():
    plane = np.array([0, np.sin(0.75), np.cos(0.75)])
    normals = plane @ MOSAIC.orientations @ frame_matrix("y,x")
    beyond = np.vecdot(POINTS - MOSAIC.seeds[IDS], normals[IDS, :2]) > 0
    matrices = MOSAIC.orientations[IDS]
    ebsd = EBSDMap.from_arrays(*POINTS.T, matrices, symmetry="6/mmm")
    assert measure_section(ebsd).frame.name is None
    matrices[beyond] = from_axis_angle(plane, 180) @ matrices[beyond]
    ebsd = EBSDMap.from_arrays(*POINTS.T, matrices, symmetry="6/mmm")
    assert measure_section(ebsd).frame.name == "y,x"


def test_a_given_frame_is_used_and_checked():
    ebsd = twinned("y,x")
    assert measure_section(ebsd, frame="-y,-x").frame.name == "-y,-x"
    with pytest.warns(DataWarning, match="x,y, as given; .* with the frame y,x"):
        assert measure_section(ebsd, frame="x,y").frame.name == "x,y"
    with pytest.raises(InputError, match="unknown frame"):
        measure_section(ebsd, frame="x,x")


def test_twins_on_no_plane_show_no_frame():
    twin = from_axis_angle((1, 1, 1), 60) @ MOSAIC.orientations
    beyond = np.vecdot(POINTS - MOSAIC.seeds[IDS], RNG.normal(size=(len(twin), 2))[IDS]) > 0
    matrices = np.where(beyond[:, None, None], twin[IDS], MOSAIC.orientations[IDS])
    frame = measure_section(EBSDMap.from_arrays(*POINTS.T, matrices)).frame
    assert frame.num_twins > 50
    assert frame.name is None


def test_each_concern_is_raised_by_its_own_cause():
    def quality(message, matrices=MOSAIC.orientations[IDS], points=POINTS):
        with pytest.warns(DataWarning, match=message):
            found = measure_section(EBSDMap.from_arrays(*points.T, matrices)).quality
        assert len(found.concerns()) == 1
        return found

    plain = MOSAIC.orientations[IDS]
    assert quality("elongated", points=POINTS * (1, 2)).aspect_ratio == pytest.approx(2, rel=0.1)
    coarse = (POINTS % 2 == 0).all(axis=1)
    assert quality("steps across", plain[coarse], POINTS[coarse]).grain_size < 14
    holes = np.where(RNG.random((len(IDS), 1, 1)) < 0.25, np.nan, plain)
    assert quality("unindexed", holes).filled == pytest.approx(0.25, abs=0.02)
    assert quality("deformed", from_axis_angle((1, 0, 0), 0.5 * POINTS[:, 0]) @ plain).spread > 2
    fibre = from_axis_angle((0, 0, 1), RNG.uniform(0, 360, len(MOSAIC.seeds)))
    tilts = from_axis_angle(RNG.normal(size=(len(fibre), 3)), 8)
    assert quality("textured", (tilts @ fibre)[IDS]).texture_index > 4
