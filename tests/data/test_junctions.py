import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbe_jax import InputError, Junctions, read_junctions
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations
from gbe_jax.crystal.symmetry import LAUE_GROUPS, laue_rotations
from gbe_jax.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error")


def arrays(dihedrals, seed=0):
    """Junctions with these angles (n, 3), each turned at random."""
    rng = np.random.default_rng(seed)
    dihedrals = np.radians(dihedrals)
    turns = np.column_stack([0 * dihedrals[:, 0], dihedrals[:, 2], -dihedrals[:, 1]])
    frames = random_rotations(rng, len(turns))
    normals = np.stack([np.cos(turns), np.sin(turns), 0 * turns], axis=-1) @ frames
    return random_rotations(rng, len(turns), 3), normals, frames[:, 2]


USUAL = [(100, 125, 135)] * 40


def test_dihedral_angles_ignore_the_senses_of_the_line_and_of_rotation():
    grains, normals, lines = arrays(USUAL)
    for sense, turn in [(1, 1), (-1, 1), (1, -1), (-1, -1)]:
        junctions = Junctions.from_arrays(grains, turn * normals, sense * lines)
        np.testing.assert_allclose(junctions.dihedral_angles, USUAL)
        np.testing.assert_allclose(junctions.lines_sample, lines)


def test_angles_over_180_are_kept_as_written():
    dihedrals = [*USUAL, (85, 90, 185), (205, 70, 85), (70, 212, 78), (65, 70, 225)]
    np.testing.assert_allclose(Junctions.from_arrays(*arrays(dihedrals)).dihedral_angles, dihedrals)


@given(st.integers(0, 1000))
def test_arbitrary_signs_are_derived(seed):
    dihedrals = [*USUAL, *[(170, 100, 90)] * 5]
    grains, normals, lines = arrays(dihedrals, seed)
    signs = np.random.default_rng(seed).choice([-1, 1], (len(lines), 4, 1))
    with pytest.warns(DataWarning, match="arbitrary.*everywhere"):
        junctions = Junctions.from_arrays(grains, normals * signs[:, :3], lines * signs[:, 3])
    np.testing.assert_allclose(junctions.dihedral_angles, dihedrals)


def test_one_wrong_sign_is_mended_without_touching_a_real_reflex_angle():
    dihedrals = [*USUAL, (85, 90, 185)]
    grains, normals, lines = arrays(dihedrals)
    normals[6, 1] *= -1
    with pytest.warns(DataWarning, match="junction 7:"):
        junctions = Junctions.from_arrays(grains, normals, lines)
    np.testing.assert_allclose(junctions.dihedral_angles, dihedrals)
    kept = Junctions.from_arrays(grains, normals, lines, keep_signs=True)
    assert kept.dihedral_angles[6].max() == pytest.approx(235)


def test_faults():
    grains, normals, lines = arrays([*USUAL[:3], (180, 180, 0)])
    grains[0, 1] = laue_rotations("m-3m")[5] @ grains[0, 2]
    normals[1, 0] += 5 * lines[1]
    junctions = Junctions.from_arrays(grains, normals, lines, keep_signs=True)
    assert [mask.nonzero()[0].tolist() for mask in junctions.faults().values()] == [[0], [1], [3]]
    assert junctions.usable().tolist() == [False, False, True, False]


def test_a_nan_names_its_junction():
    grains, normals, lines = arrays(USUAL)
    normals[11, 2, 0] = np.nan
    with pytest.raises(InputError, match="junction 12: normals_sample holds a NaN"):
        Junctions.from_arrays(grains, normals, lines)


def labels(orientations, symmetry="m-3m"):
    _, normals, lines = arrays(USUAL[:1] * len(orientations))
    return Junctions(orientations, normals, lines, symmetry).triplets()


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_triplets_see_through_noise_symmetry_and_order(symmetry):
    rng = np.random.default_rng(0)
    truth = np.concatenate([np.arange(200), rng.integers(0, 200, 400), [0] * 30])
    pool = random_rotations(rng, 202)
    grains = pool[truth[:, None] + rng.permuted(np.tile([0, 1, 2], (len(truth), 1)), axis=1)]
    noise = from_axis_angle(rng.normal(size=(len(truth), 3, 3)), 0.7)
    images = rng.choice(laue_rotations(symmetry), (len(truth), 3))
    np.testing.assert_array_equal(labels(images @ grains @ noise, symmetry), truth)


def test_triplets_stay_apart_in_a_sharp_texture():
    rng = np.random.default_rng(0)
    grains = from_axis_angle(rng.normal(size=(2000, 3, 3)), rng.rayleigh(3, (2000, 3)))
    assert labels(grains).max() + 1 > 1950


def test_triplets_of_one_junction_and_of_exact_copies():
    grains = random_rotations(np.random.default_rng(0), 2, 3)
    assert labels(grains[:1]).tolist() == [0]
    assert labels(grains[[1] * 20 + [0] * 20]).tolist() == [0] * 20 + [1] * 20


def test_triplets_recover_the_lines_of_serial_sections(shared_data):
    folder = shared_data / "measured" / "srtio3"
    found = read_junctions(folder / "triples_SrTiO3.dat").triplets()
    lines = np.loadtxt(folder / "triples_SrTiO3_index.csv", delimiter=",", skiprows=1)[:, 1]
    assert len(set(zip(found, lines, strict=True))) == 576  # no line is split
    assert found.max() + 1 >= 570


@pytest.mark.parametrize(("name", "count"), [("ni_twinned", 26), ("ni_rough", 97)])
def test_real_reflex_angles_survive_reading(shared_data, name, count):
    junctions = read_junctions(shared_data / "junctions" / f"{name}.dat.gz")
    assert (junctions.dihedral_angles > 180).sum() == count


def test_standard_errors_are_kept_by_indexing():
    errors = np.arange(1.0, 121).reshape(40, 3)
    junctions = Junctions.from_arrays(*arrays(USUAL), standard_errors=errors)
    np.testing.assert_array_equal(junctions[[7, 2]].standard_errors, errors[[7, 2]])
    assert Junctions.from_arrays(*arrays(USUAL))[3].standard_errors is None


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        ([1, 2, 3], r"shape \(1, 3\)"),
        ([[1, 0, 3]], "junction 1: a standard error is 0"),
        ([[1, np.inf, 3]], "is inf"),
        ("wide", "array of numbers"),
    ],
)
def test_bad_standard_errors_are_refused(errors, cause):
    with pytest.raises(InputError, match=cause):
        Junctions.from_arrays(*arrays(USUAL[:1]), standard_errors=errors)
