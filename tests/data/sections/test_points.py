"""Maps whose grid is not whole or not regular give what the regular map gives."""

import numpy as np
import pytest
from scipy import ndimage

from gbe_jax import EBSDMap, InputError
from gbe_jax.crystal.rotations import from_axis_angle, from_bunge, to_bunge
from gbe_jax.simulation.microscope import Microscope
from gbe_jax.simulation.specimen import Specimen
from tests import scans
from tests.scans import assert_same, read

POINTS, IDS = scans.scan()
IS_LOST = (np.roll(IDS, 1) != IDS) & (np.random.default_rng(0).random(len(IDS)) < 0.8)
IS_IN_BAND = ndimage.morphological_gradient(IDS.reshape(64, 64), 3).ravel() > 0


def measure(at, tmp_path):
    scans.write_ctf(tmp_path / "map", at)
    (source,), said = read(tmp_path / "map")
    return source, said


def test_omitted_rows_are_unindexed_points(tmp_path):
    listed = measure(POINTS._replace(phases=1 - IS_LOST), tmp_path)[0]
    assert_same(measure(POINTS.take(~IS_LOST), tmp_path)[0], listed)


@pytest.mark.parametrize("is_lost", [IS_LOST, IS_IN_BAND], ids=["scattered", "one net"])
def test_so_are_the_placeholders_that_orix_keeps(tmp_path, is_lost):
    listed = measure(POINTS._replace(phases=1 - is_lost), tmp_path)[0]
    kept = POINTS._replace(degrees=np.where(is_lost[:, None], 720, POINTS.degrees))
    assert_same(read(scans.crystal_map(kept))[0][0], listed)


def test_where_a_scan_stopped_is_outside_it(tmp_path):
    stopped, said = measure(POINTS._replace(phases=1 * (POINTS.y < 20)), tmp_path)
    assert stopped.section.quality.filled < 0.01 and "unindexed" not in said
    assert_same(stopped, measure(POINTS.take(POINTS.y < 20), tmp_path)[0])


@pytest.mark.parametrize("factor", [2, 3, 1.5])
def test_copies_on_a_finer_grid_are_left_out(tmp_path, factor):
    y, x = np.indices((int(64 * factor),) * 2).reshape(2, -1)
    fine = POINTS.take((y // factor * 64 + x // factor).astype(int))._replace(x=x, y=y)
    found, said = measure(fine, tmp_path)
    assert f"{factor} times finer" in said
    assert_same(found, measure(POINTS, tmp_path)[0], 0.3)


def test_a_stray_point_is_named(tmp_path):
    found, said = measure(
        POINTS._replace(x=np.where(np.arange(64**2) == 70, 1e4, POINTS.x)), tmp_path
    )
    assert "point 71, at x = 10000" in said and found.section.grains.grid.shape == (64, 64)


@pytest.mark.parametrize("hexagonal", [False, True])
@pytest.mark.parametrize("shift", [(0, 0.25), (0.25, 0.25), (0.1, -0.15)])
def test_shifted_tiles_come_onto_one_grid(tmp_path, shift, hexagonal):
    whole = scans.scan(hexagonal=hexagonal)[0]
    dx, dy = np.outer(shift, whole.x >= 16)
    found, said = measure(whole._replace(x=whole.x + dx, y=whole.y + dy), tmp_path)
    expected = measure(whole, tmp_path)[0]
    assert "not on one grid" in said or shift[0] == 0.1  # so little passes for rounding
    assert len(found.section.grains) == len(expected.section.grains)
    assert found.section.grains.grid.step == pytest.approx(
        expected.section.grains.grid.step, rel=0.2 / 32
    )


def test_points_on_no_grid_are_refused():
    turned = (POINTS.x + 1j * POINTS.y) * np.exp(0.3j)
    with pytest.raises(InputError, match="not on one grid"):
        EBSDMap.from_arrays(turned.real, turned.imag, POINTS.degrees)


def test_misindexed_patches_join_their_grains(tmp_path):
    is_patch = (POINTS.x % 6 < 2.5) & (POINTS.y % 6 < 2.5)
    variants = to_bunge(from_axis_angle((1, 1, 1), 30) @ from_bunge(POINTS.degrees))
    patched = POINTS._replace(degrees=np.where(is_patch[:, None], variants, POINTS.degrees))
    (found, said), expected = measure(patched, tmp_path), measure(POINTS, tmp_path)[0]
    assert "30° about ⟨111⟩" in said
    assert abs(len(found.data) - len(expected.data)) <= 2


def test_a_fibre_texture_is_no_pseudo_symmetry(tmp_path):
    fibre = from_axis_angle((1, 1, 1), np.random.default_rng(0).integers(0, 8, 100) * 15)
    assert "pseudo" not in measure(scans.scan(orientations=fibre)[0], tmp_path)[1]


@pytest.mark.parametrize("is_applied", [False, True])
def test_a_stated_turn_is_undone_only_if_the_twins_confirm_it(tmp_path, is_applied):
    x, y, degrees = Specimen.of(60, twins=1.0, seed=0).scan(Microscope(), 20)
    if is_applied:
        degrees = to_bunge(from_bunge(degrees) @ from_bunge((0, 90, 0)))
    at = scans.Points(x, y, degrees, np.ones(len(x), int))
    scans.write_ctf(tmp_path / "map", at, header="AcqE1\t0\nAcqE2\t90\nAcqE3\t0\n")
    (source,), said = read(tmp_path / "map")
    assert source.section.frame.found == "x,y" and ("turn is undone" in said) == is_applied
