import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from gbe_jax.crystal.rotations import from_bunge, random_rotations, unit
from gbe_jax.errors import InputError
from gbe_jax.simulation.microscope import Microscope
from gbe_jax.simulation.sections import twin_junctions, young_junctions
from gbe_jax.simulation.specimen import Specimen
from gbe_jax.simulation.tessellation import Tessellation
from gbe_jax.simulation.toy_energy import half_turns

GRAINS = random_rotations(np.random.default_rng(0), 3)


def degrees_between(headings):
    return np.angle(np.roll(headings, -2, 1) / np.roll(headings, -1, 1), deg=True) % 360


def test_sections_show_youngs_angles_on_average():
    seen = young_junctions(np.tile([3.0, 4, 5], (20_000, 1)), np.random.default_rng(0))
    np.testing.assert_allclose(degrees_between(seen).mean(axis=0), [143.1, 126.9, 90], atol=0.6)


def test_a_twin_kinks_a_square_crossing_by_its_energy():
    count, rng = 20_000, np.random.default_rng(0)
    rows = [(0.3, 1.0, 1.0), (0.0, 1.0, 0.0), (1, 1j, -1j)]
    seen = twin_junctions(*(np.tile(each, (count, 1)) for each in rows), rng)
    # Seen along a line that leans by θ in the twin's plane, a kink is 1/cos θ times as large.
    leans = np.sqrt(1 - (2 * rng.beta(1.5, 1.5, count) - 1) ** 2)
    expected = 2 * np.degrees(np.arctan(np.tan(np.arcsin(0.15)) / leans))
    assert np.mean(180 - degrees_between(seen)[:, 0]) == pytest.approx(expected.mean(), abs=0.5)


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_cuts_keep_the_area_and_every_side_in_its_outline(seed):
    rng = np.random.default_rng(seed)
    polygons = Tessellation.of(2, rng)

    def areas():
        rings = [np.take(polygons.places, each) for each in polygons.outlines[1:]]
        return np.array([np.sum(ring.conj() * np.roll(ring, -1)).imag / 2 for ring in rings])

    before = areas()
    for polygon in range(1, len(before) + 1):
        polygons.cut(polygon, polygons.centre(polygon), np.exp(1j * rng.uniform(0, 7)))
    assert len(areas()) > 1.3 * len(before)
    assert areas().sum() == pytest.approx(before.sum())
    assert len(polygons.owners) == sum(map(len, polygons.outlines))


@pytest.mark.parametrize("symmetry", ["m-3m", "6/mmm"])
def test_a_specimen_has_its_grains_beside_their_boundaries_and_twins_in_their_mirrors(symmetry):
    made = Specimen.of(150, symmetry=symmetry, twins=0.7)
    middles, runs = made.curves[:, 1:3].mean(axis=1), np.diff(made.curves[:, 1:3])[:, 0]
    beside = middles[:, None] + 0.005j * np.sign(runs)[:, None] * [1, -1]
    found = made.grains_at(np.stack([beside.real, beside.imag], axis=-1))
    assert (found == made.pairs).mean() > 0.99

    is_twin = made.kinds == "coherent_twin"
    normals, (a, b) = made.normals[is_twin], made.orientations[made.pairs[is_twin].T]
    np.testing.assert_allclose(a @ half_turns(normals), b, atol=1e-9)
    across = np.abs(
        (np.sign(np.diff(made.curves[is_twin]) + 1e-12).T / (normals @ [1, 1j, 0])).real
    )
    assert np.median(across, axis=0).max() < 1e-6
    heights = np.abs((np.diff(made.curves[is_twin][:, [0, -1]]).T / (normals @ [1, 1j, 0])).real)
    assert 0.1 < np.mean(heights > 0.02) < 0.4  # steps
    assert set(made.truth()[2]) == {"general", "low_angle", "coherent_twin", "other_twin"}


def tees(points):
    """Grain 0 fills every other band of rows, and grains 1 and 2 share the rest in columns."""
    x, y = np.moveaxis(points + 0.5, -1, 0)
    return np.where((y - 0.02 * x) // 40 % 2 == 0, 0, 1 + x // 40 % 2).astype(int)


def indexed(microscope, seed=0):
    x, y, angles = microscope.scan(tees, GRAINS, 240, seed)
    is_lost = np.isnan(angles[:, 0])
    nearness = from_bunge(np.nan_to_num(angles)).reshape(-1, 9) @ GRAINS.reshape(-1, 9).T
    return np.column_stack([x, y]), np.where(is_lost, -1, nearness.argmax(axis=1))


def test_a_probe_lets_the_widest_grain_into_a_junction(monkeypatch):
    monkeypatch.setattr("gbe_jax.simulation.microscope._STRENGTH_SPREAD", 0)
    points, ids = indexed(Microscope(probe=(8, 8)))
    moved, x = ids != tees(points), points[:, 0]
    at_junctions = (np.abs(x % 40 - 19.5) == 19.5) & (x > 0) & (x < 239)
    depth = (moved & at_junctions & (ids == 0)).sum() / (10 * 5.5)
    assert depth == pytest.approx(-8 / 2.355 * special.ndtri(1 / 3), abs=0.35)
    assert moved[np.abs(x % 40 - 19.5) < 8].mean() < 0.005


def test_points_are_lost_at_boundaries_and_a_clean_up_hides_it():
    points, ids = indexed(Microscope(unindexed=0.05))
    is_beside = (tees(points + 1.5) != tees(points - 1.5)) | (points[:, 0] % 40 == 0)
    assert np.mean(ids < 0) == pytest.approx(0.05, abs=0.001)
    assert is_beside[ids < 0].mean() > 0.6
    cleaned = indexed(Microscope(unindexed=0.05, clean_up=True))[1]
    assert (cleaned >= 0).all() and (cleaned == ids)[ids >= 0].all()


def test_a_stretched_scan_sees_the_specimen_closer_together():
    vector = Microscope(stretch=0.25, shear=0.1, turn=90).to_specimen @ [0, 1]
    np.testing.assert_allclose(unit(vector), unit([-0.8, 0.1]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Microscope(probe=(1, -1)), "probe's width"),
        (lambda: Microscope(unindexed=5), "unindexed must be between"),
        (lambda: Specimen.of(3), "number of grains"),
        (lambda: Specimen.of(50, symmetry="mmm", twins=0.5), "cubic and hexagonal"),
    ],
)
def test_impossible_requests_are_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()
