import numpy as np
import pytest

from benchmarks.extract import polycrystal, roughen, score, tricrystal, unindex
from gbe_jax import GrainMap, InputError, extract_junctions
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.data.extraction.segments import measure_segments
from gbe_jax.errors import DataWarning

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
    ],
)
def test_polycrystals(bend, options, limit):
    result = score([polycrystal(np.random.default_rng(2), 60, bend=bend)], **options)
    assert len(result.lines) > 100
    assert max(np.median(result.normals), np.median(result.lines)) < limit
    assert result.slope == pytest.approx(1, abs=0.06)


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


def test_four_grains_on_one_line_make_no_junction():
    x, y, _ = np.indices((20, 20, 20)) // 10
    with pytest.raises(InputError, match="nowhere do three grains"):
        extract_junctions(grain_map(1 + x + 2 * y))


def test_a_thin_map_is_refused_even_if_padded():
    with pytest.raises(InputError, match=r"too thin.*only 3 layers"):
        extract_junctions(grain_map(np.pad(tee()[..., :3], 4)))


def test_small_grains_get_a_warning():
    ids = polycrystal(np.random.default_rng(0), 22, grain=8).voxelise()
    with pytest.warns(DataWarning, match="voxels across"):
        extract_junctions(grain_map(ids))
