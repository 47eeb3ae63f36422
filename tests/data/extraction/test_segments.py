from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from gbe_jax import GrainMap, InputError, extract_junctions, read_junctions, write_junctions
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.data.extraction.segments import measure_segments
from gbe_jax.errors import DataWarning
from gbe_jax.io.readers.grain_maps import read_grain_map
from tests.shapes import (
    compare_with_young,
    polycrystal,
    roughen,
    score,
    smooth,
    tricrystal,
    twinned,
    unindex,
)

pytestmark = pytest.mark.filterwarnings("error")

ORIENTATIONS = random_rotations(np.random.default_rng(0), 100)


def grain_map(ids, **options):
    return GrainMap.from_arrays(ids, ORIENTATIONS, axes="xyz", **options)


def tee(side=24):
    """Grain 1 fills x < 0; grains 2 and 3 share the rest, split at y = 0."""
    x, y, _ = np.indices((side,) * 3) - side // 2
    return np.where(x < 0, 1, np.where(y < 0, 2, 3))


@pytest.mark.parametrize(("radius", "limit"), [(np.inf, 3), (15, 5)])
def test_dihedral_angles_are_not_pulled_toward_120(radius, limit):
    rng = np.random.default_rng(0)
    result = score([tricrystal(rng, (90, 115, 155), radius) for _ in range(25)])
    np.testing.assert_allclose(result.true_dihedrals.mean(axis=0), (90, 115, 155), atol=0.01)
    np.testing.assert_allclose(np.median(result.dihedrals, axis=0), (90, 115, 155), atol=2)
    assert np.median(result.normals) < limit


@pytest.mark.parametrize(
    ("bend", "options", "limit"),
    [
        (0, {}, 2),
        (0.15, {}, 3),
        (0.15, {"spacing": (0.7, 1, 2)}, 3),
        (0.15, {"spoil": unindex}, 5),
        (0.15, {"spoil": roughen}, 7),
        (0.15, {"spoil": smooth}, 4),
    ],
)
def test_polycrystals(bend, options, limit):
    result = score([polycrystal(np.random.default_rng(2), 60, bend=bend)], **options)
    assert len(result.lines) > 100
    assert max(np.median(result.normals), np.median(result.lines)) < limit
    assert result.slope == pytest.approx(1, abs=0.05)
    assert 0.75 < result.z_scores.std() < 1.4
    assert result.is_flat.mean() < 0.03 if bend else result.is_flat.mean() > 0.8


def test_a_bend_near_the_line_is_followed_on_a_coarse_grid():
    rng = np.random.default_rng(0)
    result = score([tricrystal(rng, (90, 115, 155), pin=15) for _ in range(60)], (2, 2, 2))
    assert result.slope == pytest.approx(1, abs=0.07)
    assert not result.is_flat.any()


def test_a_coarse_grown_map_obeys_young(shared_data):
    folder = shared_data / "microstructures"
    whole = read_grain_map(folder / "grown_coarse.dream3d")
    corner = replace(whole, grain_ids=whole.grain_ids[:90, :90, :90])
    result = compare_with_young(corner, folder / "grown.boundaries.csv.gz")
    assert result.slope == pytest.approx(1, abs=0.05)
    assert result.twin_energy == pytest.approx(0.05, abs=0.025)


@pytest.mark.parametrize("thickness", [2, 3])
def test_thin_lamellae(thickness):
    result = score([twinned(polycrystal(np.random.default_rng(2), 60, 30, 0.15), thickness)])
    twins = result.is_twin
    assert twins.sum() > 300
    assert result.is_flat[twins].mean() > 0.9
    assert result.is_flat[~twins].mean() < 0.03
    assert np.median(result.normals[twins]) < 0.15
    assert np.mean(result.normals[twins] < 3 * result.standard_errors[twins]) > 0.95
    # The angle opposite a twin takes in the narrow strip at the lamella's end.
    assert abs(result.twin_bias) < 1.5
    assert 0.7 < result.z_scores[twins].std() < 1.4


def test_a_gentle_bend_taken_for_flat_costs_no_accuracy():
    result = score([twinned(polycrystal(np.random.default_rng(2), 60, 30, 0.1), 3)])
    mistaken = result.is_flat & ~result.is_twin
    assert mistaken.any()
    assert np.median(result.normals[mistaken]) < np.median(result.normals[~result.is_flat])


@pytest.mark.parametrize("seed", range(3))
def test_a_lamella_that_ends_inside_its_parent_has_two_flat_sides(seed):
    frame = random_rotations(np.random.default_rng(seed))
    x, y, z = np.tensordot(frame, np.indices((36, 36, 36)) - 17.3, 1)
    ids = np.where(x > 8 + 0.3 * z + y**2 / 80, 3, np.where((abs(z) < 1.25) & (x > -11), 2, 1))
    segments = measure_segments(grain_map(ids))
    heights = (segments.positions - 17.3) @ frame[2]
    assert heights.min() < -1 < 1 < heights.max()
    assert segments.is_flat[:, 2].all()
    inward = -np.sign(heights) * (segments.normals[:, 2] @ frame[2])
    assert inward.min() > np.cos(np.radians(0.5))


def test_a_flat_boundary_is_not_moved_to_a_crystal_plane():
    ids = twinned(polycrystal(np.random.default_rng(2), 40, 30), 4).voxelise()
    one, other = (
        measure_segments(GrainMap.from_arrays(ids, table, axes="xyz"))
        for table in (ORIENTATIONS, ORIENTATIONS @ from_axis_angle((1, 2, 3), 2))
    )
    assert one.is_flat.any()
    np.testing.assert_allclose(one.normals, other.normals, atol=1e-5)


def test_conventions_of_the_junctions():
    junctions = extract_junctions(grain_map(tee(), symmetry="hexagonal"))
    assert junctions.symmetry == "6/mmm"
    assert len(junctions) > 1
    assert not junctions.triplets().any()  # so that the fit counts the line once
    np.testing.assert_allclose(junctions.orientations[0], ORIENTATIONS[1:4], atol=1e-9)
    np.testing.assert_allclose(
        junctions.normals_sample[0], [[0, 1, 0], [-1, 0, 0], [1, 0, 0]], atol=1e-3
    )
    np.testing.assert_allclose(junctions.dihedral_angles[0], [180, 90, 90], atol=0.1)
    assert junctions.standard_errors.shape == (len(junctions), 3)


def test_junctions_keep_their_grains_places_and_lengths():
    junctions = extract_junctions(grain_map(tee(), spacing=(2, 2, 3)))
    assert junctions.grain_ids.tolist() == [[1, 2, 3]] * len(junctions)
    np.testing.assert_allclose(junctions.positions[:, :2], 2 * 11.5, atol=0.1)
    assert junctions.lengths.sum() == pytest.approx(3 * 24)


def test_the_lengths_of_a_slanted_line_add_up():
    x, y, z = np.indices((30, 30, 30)) - 14.6
    x, y = x - 0.4 * z, y + 0.3 * z
    segments = measure_segments(grain_map(np.where(x < 0, 1, np.where(y < 0, 2, 3))))
    assert segments.lengths.sum() == pytest.approx(30 * np.linalg.norm([0.4, 0.3, 1]), rel=0.05)


def test_a_closed_line_is_cut_into_segments():
    x, y, z = np.indices((44, 44, 44)) - 21.7
    ids = np.where(x**2 + y**2 + z**2 < 16**2, 3, np.where(z + 0.3 * x < 0, 1, 2))
    segments = measure_segments(grain_map(ids))
    assert len(segments.lines) >= 4
    outward = unit(segments.positions - 21.7)
    assert np.vecdot(segments.normals[:, 1], outward).min() > np.cos(np.radians(4))


def test_lines_hidden_by_a_gap_are_found():
    ids = tee()
    ids[11:13], ids[12:, 11:13] = 0, 0
    np.testing.assert_allclose(
        extract_junctions(grain_map(ids)).dihedral_angles[0], [180, 90, 90], atol=3
    )


@pytest.mark.parametrize("stranger", [0, -1])
def test_the_surface_and_other_phases_make_no_junctions(stranger):
    with pytest.raises(InputError, match="nowhere do three grains"):
        extract_junctions(grain_map(np.where(tee() == 1, stranger, tee())))


def test_a_single_grain_makes_no_junction():
    with pytest.raises(InputError, match="nowhere do three grains"):
        extract_junctions(grain_map(np.ones((8, 8, 8), int)))


@pytest.mark.filterwarnings("ignore::gbe_jax.errors.DataWarning")
@pytest.mark.parametrize("seed", range(12))
def test_rubbish_gives_finite_junctions_or_a_clear_error(seed):
    rng = np.random.default_rng(seed)
    ids = rng.integers(-1, 4 + seed, rng.integers(3, 7, 3))
    ids = np.kron(ids, np.ones(rng.integers(1, 5, 3), int))
    with suppress(InputError):
        segments = measure_segments(grain_map(ids, spacing=rng.uniform(0.5, 3, 3)))
        assert np.isfinite(segments.normals).all()
        assert (segments.standard_errors > 0).all()


def test_four_grains_on_one_line_make_no_junction():
    x, y, _ = np.indices((20, 20, 20)) // 10
    with pytest.raises(InputError, match="nowhere do three grains"):
        extract_junctions(grain_map(1 + x + 2 * y))


def test_a_thin_map_is_refused_even_if_padded():
    with pytest.warns(DataWarning), pytest.raises(InputError, match=r"too thin.*only 3 layers"):
        extract_junctions(grain_map(np.pad(tee()[..., :3], 4)))


def test_small_grains_get_a_warning():
    ids = polycrystal(np.random.default_rng(0), 22, grain=8).voxelise()
    with pytest.warns(DataWarning, match="voxels across"):
        extract_junctions(grain_map(ids))


def test_a_blurred_map_has_its_rounding_undone_and_says_how_well(tmp_path):
    shape = polycrystal(np.random.default_rng(2), 70, bend=0.15)
    result = score([shape], spoil=lambda ids, rng: smooth(smooth(ids, rng), rng))
    ids = shape.voxelise((1, 1, 1))
    assert extract_junctions(grain_map(ids)).contrast_errors is None
    junctions = extract_junctions(grain_map(smooth(smooth(ids, None), None)))
    assert abs(result.slope - 1) < min(0.07, junctions.contrast_errors[0])
    write_junctions(junctions, tmp_path / "a.dat")
    read = read_junctions(tmp_path / "a.dat").contrast_errors
    np.testing.assert_allclose(read, junctions.contrast_errors, rtol=0.01)
