"""Maps as microscopes make them, against the angles and the artefacts that they were made with."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial import KDTree

from gbe_jax.crystal.rotations import from_axis_angle, random_rotations
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.grains import segment
from gbe_jax.data.sections.section import trace_section
from gbe_jax.simulation.microscope import Microscope
from gbe_jax.simulation.mosaics import make_mosaic
from gbe_jax.simulation.specimen import Specimen

STEPS = 26


@cache
def specimen(symmetry="m-3m"):
    return Specimen.of(450, symmetry=symmetry, twins=0.8, seed=7)


def measured(microscope, symmetry="m-3m", steps=STEPS):
    scan = specimen(symmetry).scan(microscope, steps)
    return trace_section(EBSDMap.from_arrays(*scan, symmetry=symmetry))


def kink_miss(section):
    """The median error in radians of the angle opposite a coherent twin, which is its energy's."""
    made, seen = specimen(), section.dihedrals
    ends = made.curves[made.kinds == "coherent_twin"][:, [0, -1]]
    is_twinned = np.abs(made.places[:, None] - ends.ravel()).min(axis=1) < 1e-9
    places, headings = STEPS * made.places[is_twinned], made.headings[is_twinned]
    apart, which = KDTree(np.c_[places.real, places.imag]).query(seen.positions[:, :2])
    true = np.angle(headings[:, 2] / headings[:, 1])[which] % (2 * np.pi)
    opposite = np.argmax((seen.traces @ [1, 1j, 0] / headings[which, :1]).real, axis=1)
    misses = true - np.radians(seen.angles[np.arange(len(seen)), opposite])
    assert np.sum(apart < 2) > 300
    return np.median(misses[apart < 2])


def test_a_sharp_map_is_left_as_it_is():
    section = measured(Microscope(noise=0.3))
    assert section.quality.rounding < 0.4
    assert abs(kink_miss(section)) < 0.02
    assert not any(section.frame.distortion)


@pytest.mark.parametrize(
    "microscope",
    [
        Microscope(probe=(2.5, 4), hexagonal=True),
        Microscope(probe=(1, 2), unindexed=0.15, clean_up=True, specks=0.003),
        Microscope(unindexed=0.1, jitter=0.2, noise=0.6),
    ],
    ids=["blurred", "cleaned", "unindexed"],
)
def test_the_kink_at_a_twin_survives_the_microscope(microscope, monkeypatch):
    section = measured(microscope)
    assert abs(kink_miss(section)) < 2 * section.dihedrals.contrast_errors.min() < 0.09
    monkeypatch.setattr("gbe_jax.data.sections.rounding.MOST_RADIUS", 0)
    assert kink_miss(measured(microscope)) > 0.1


def test_the_rounding_is_undone_without_twins():
    """On exact arcs, which are made another way than the specimen's boundaries."""
    mosaic = make_mosaic(640, 28, seed=5)
    y, x = np.indices((1280, 1280)) / 2 - 0.25
    fine = mosaic.grains_at(np.c_[x.ravel(), y.ravel()]).reshape(x.shape)

    def grains_at(points):
        return fine[*np.clip(np.rint(2 * points + 0.5), 0, 1279).astype(int).T[::-1]].T

    scan = Microscope(probe=(4, 4)).scan(grains_at, mosaic.orientations, 640)
    section = trace_section(EBSDMap.from_arrays(*scan))
    assert section.quality.rounding == pytest.approx(4 / 2.355, abs=section.quality.rounding_error)
    seen = section.dihedrals
    seen = seen[seen.standard_errors.max(axis=1) < 25]
    slope = np.polyfit(mosaic.angles_at(seen).ravel(), seen.angles.ravel(), 1)[0]
    assert slope == pytest.approx(1, abs=0.1)
    assert abs(slope - 1) < seen.contrast_errors.mean() < 0.2


def test_the_radius_follows_a_focus_that_changes_across_the_map():
    sharp, blurred = (specimen().scan(Microscope(probe=(w, w)), STEPS) for w in (1, 4))
    is_left = sharp.x < sharp.x.mean()
    angles = np.where(is_left[:, None], sharp.angles, blurred.angles)
    section = trace_section(EBSDMap.from_arrays(sharp.x, sharp.y, angles))
    radii, shares = section.traces.rounding.radii, section.network.centres[:, 0] / sharp.x.max()
    assert radii[shares > 0.7].mean() > radii[shares < 0.3].mean() + 0.7


@pytest.mark.parametrize(
    ("symmetry", "stretch", "shear", "turn"),
    [("m-3m", 0.15, 0.1, -4), ("m-3m", -0.45, 0, 0), ("6/mmm", -0.1, -0.05, 25)],
)
def test_twins_show_how_the_scan_is_distorted(symmetry, stretch, shear, turn):
    microscope = Microscope(noise=0.3, stretch=stretch, shear=shear, turn=turn)
    section = measured(microscope, symmetry, 20)
    assert section.frame.name == "x,y"
    np.testing.assert_allclose(section.frame.distortion[:2], (stretch, shear), atol=0.02)
    assert section.frame.distortion.turn == pytest.approx(turn, abs=0.6)
    assert section.quality.aspect_ratio < 1.15
    assert "are undone" in section.frame.describe()


def test_a_short_twin_takes_its_direction_from_its_crystal(monkeypatch):
    made = specimen()
    is_twin = made.kinds == "coherent_twin"
    starts, normals = 12 * made.curves[is_twin, 0], made.normals[is_twin]

    def misses():
        seen = measured(Microscope(), steps=12).dihedrals
        apart, which = KDTree(seen.positions[:, :2]).query(np.c_[starts.real, starts.imag])
        return np.abs(np.matvec(seen.traces[which], normals)).min(axis=1)[apart < 1]

    known = misses()
    monkeypatch.setattr("gbe_jax.data.sections.windows._TWIN_DEVIATIONS", 0)
    assert len(known) > 150
    assert known.mean() < misses().mean() / 2


def test_a_misindexed_patch_is_no_grain_but_a_small_grain_at_a_junction_is():
    y, x = np.indices((50, 50)).reshape(2, -1)
    ids = np.where(y < 25, 0, 1 + (x > 25))
    ids[np.hypot(x - 10, y - 10) < 2] = ids[np.hypot(x - 10, y - 25) < 2] = 3
    ids[np.hypot(x - 25, y - 25) < 2] = 4
    grains = random_rotations(np.random.default_rng(0), 5)
    grains[3] = from_axis_angle((1, 1, 1), 60) @ grains[0]
    found = segment(EBSDMap.from_arrays(x, y, grains[ids]))
    assert len(found) == 4
    assert found.depths[ids == 3].all() and not found.depths[ids != 3].any()
