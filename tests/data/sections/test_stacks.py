"""Serial sections are placed by their coordinates, and turned as their twins say."""

from dataclasses import replace

import numpy as np
import pytest

import gbe_jax
from gbe_jax import InputError
from gbe_jax.crystal.cusps import half_turn
from gbe_jax.crystal.rotations import random_rotations, to_bunge, unit
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.data.sections.frame import frame_matrix
from gbe_jax.io.loading import load_junctions, read_sources
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.readers.ebsd.slices import read_all, stack
from tests import scans

pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.DataWarning")


def twinned_blocks(frame):
    """Upright blocks, each cut by a twin. Gives a slice's points for each z, and the grains."""
    z, y, x = np.indices((10, 60, 60))
    blocks, parents = y // 10 * 6 + x // 10, random_rotations(np.random.default_rng(0), 36)
    mirror = unit((1, 1, 1))
    offsets = np.stack([x % 10, y % 10, z], axis=-1) - 4.5
    is_twin = np.vecdot(offsets, (mirror @ parents)[blocks]) > 0
    grains = np.stack([parents, half_turn(mirror) @ parents], axis=1)
    degrees = to_bunge(grains @ frame_matrix(frame).T)[blocks, 1 * is_twin].reshape(10, -1, 3)
    ones = np.ones(3600, int)
    return [scans.Points(x[0].ravel(), y[0].ravel(), each, ones) for each in degrees], grains


def stacked(given, **options):
    chosen = ReadOptions(**options)
    return stack([each for _, each in read_all(given, chosen)], chosen)


@pytest.mark.parametrize("given", [None, "y,x", "-y,-x"])
def test_twins_choose_between_frames_that_a_section_cannot(tmp_path, given):
    slices, grains = twinned_blocks("-y,-x")
    for z, each in enumerate(slices):
        scans.write_edax(tmp_path / "all.h5", each, f"Slice {z + 1}")
    volume = stacked(tmp_path / "all.h5", spacing="1", frame=given)
    first = volume.orientations[volume.grain_ids[0, 0, 0]]
    assert disorientation_angle(grains[0] @ first.T, "m-3m").min() < 0.1


def test_without_twins_the_file_or_the_user_gives_the_frame(tmp_path):
    at = scans.scan()[0]
    for z in range(3):
        scans.write_edax(tmp_path / "bare.h5", at, f"{z}")
        scans.write_edax(tmp_path / "set.h5", at, f"{z}", {"Coordinate System/ID": [2]})
    with pytest.raises(InputError, match="needs --frame"):
        stacked(tmp_path / "bare.h5", spacing="1")
    given, stated = (
        stacked(tmp_path / "bare.h5", spacing="1", frame="-y,-x"),
        stacked(tmp_path / "set.h5", spacing="1"),
    )
    np.testing.assert_allclose(given.orientations, stated.orientations)


def test_slices_lie_where_their_coordinates_say(tmp_path):
    at = scans.scan()[0]
    for z in range(4):
        scans.write_ctf(tmp_path / f"{z}.ctf", at.take((at.x >= z) & (at.x < 26 + z)))
    ids = stacked(tmp_path, spacing="1", frame="x,y").grain_ids
    assert ids.shape == (46, 64, 4) and np.mean(ids == ids[..., :1]) > 0.99


@pytest.mark.parametrize(("write", "frame"), [(scans.write_ctf, "x,y"), (scans.write_moose, None)])
def test_a_column_of_z_makes_a_volume(tmp_path, write, frame):
    slices, _ = twinned_blocks("x,y")
    whole = scans.Points(*map(np.concatenate, zip(*slices, strict=True)))
    write(tmp_path / "volume", whole, z=np.arange(10).repeat(3600))
    (source,), _ = scans.read(tmp_path / "volume", frame=frame)
    assert source.volume.shape == (60, 60, 10) and source.volume.spacing == pytest.approx((1, 1, 1))


def test_a_frame_means_the_same_for_slices_a_grain_map_and_its_junctions(tmp_path):
    slices, grains = twinned_blocks("y,-x")
    for z, each in enumerate(slices):
        scans.write_ctf(tmp_path / f"{z}.ctf", each)
    volume = stacked(tmp_path, spacing="1", frame="y,-x")
    assert disorientation_angle(grains[0] @ volume.orientations[1].T, "m-3m").min() < 0.1

    # The map's x is −y to the Euler angles, and its y is their x.
    turned = replace(volume, orientations=volume.orientations @ [[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    np.savez(tmp_path / "map.npz", grain_ids=turned.grain_ids.T, orientations=turned.orientations)
    gbe_jax.write_junctions(gbe_jax.extract_junctions(turned), tmp_path / "triples.dat")
    expected = gbe_jax.extract_junctions(volume).boundaries.normals_crystal
    for given in turned, tmp_path / "map.npz", tmp_path / "triples.dat":
        assert "--frame y,-x" in " ".join(gbe_jax.check(given).misreadings)
        found = load_junctions(given, frame="y,-x").boundaries.normals_crystal
        assert np.mean(np.abs(found - expected) < 1e-3) > 0.98  # rounding moves a few flat sheets

    thin = replace(turned, grain_ids=turned.grain_ids[..., 3:7])
    for source in read_sources(thin, frame="y,-x"):
        assert not source.section.frame.is_contradicted and source.section.frame.name == "x,y"
