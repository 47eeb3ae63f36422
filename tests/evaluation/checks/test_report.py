import json
import re
from dataclasses import replace

import numpy as np
import pytest

import gbe_jax
from gbe_jax import Junctions, check
from gbe_jax.crystal.conventions import Conventions
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.data.screening import screen
from tests.mistakes import MISTAKES, join, named_options


@pytest.fixture(scope="module", params=["m-3m", "6/mmm"])
def junctions(request):
    return gbe_jax.simulate(1000, symmetry=request.param, noise=4.0, seed=1)[0]


def shuffled(junctions, seed=0):
    """The same geometry with unrelated grains: no signal under any reading."""
    grains = random_rotations(np.random.default_rng(seed), len(junctions), 3)
    return replace(junctions, orientations=grains)


def test_a_clean_set_has_signal_and_no_warning(junctions):
    report = check(junctions)
    assert report.warnings == []
    assert report.has_signal
    assert not report.sample_frame.is_better()
    assert json.loads(json.dumps(report.summary()))["held_out"]["has_signal"] is True


@pytest.mark.parametrize("option", MISTAKES)
def test_each_mistake_names_its_option(junctions, option):
    report = check(MISTAKES[option](junctions))
    (warning,) = report.warnings
    assert report.summary()["misreadings"] == [warning]
    assert warning.endswith((f" {option}.", f" {option} {junctions.symmetry}."))


def test_mistakes_together(junctions):
    for option in ("--pairing next", "--active", "--radians"):
        junctions = MISTAKES[option](junctions)
    assert named_options(junctions) == "--radians and --active and --pairing next"


def test_options_given_in_vain_are_taken_back(junctions):
    axis = "a*" if junctions.symmetry == "6/mmm" else "a"
    written = Conventions(hexagonal_x=axis).to_matrices(junctions.orientations)
    wrong = Conventions(active=True, pairing="previous", hexagonal_x=axis)
    misread = replace(
        junctions,
        orientations=wrong.from_matrices(written),
        normals_sample=np.roll(junctions.normals_sample, -2, axis=1),
        read_as=wrong,
    )
    assert check(misread).warnings[0].endswith("needs no --active and --pairing opposite.")


def test_repeats_of_noise_are_not_signal(junctions):
    report = check(shuffled(junctions[:150])[np.tile(np.arange(150), 6)])
    assert (report.num_lines, report.has_signal) == (150, False)
    assert (report.repeated, report.misreadings) == (list(range(150, 900)), [])
    assert [warning[:22] for warning in report.warnings] == ["junctions 151, 152, 15"]


def test_a_stretched_sample_is_not_blamed_on_the_reading(small_set):
    rng = np.random.default_rng(0)
    geometry, stretch = small_set[0], np.array([1, 1, 1.6])
    textured = from_axis_angle(rng.normal(size=(300, 3, 3)), rng.uniform(10, 35, (300, 3)))
    normals, lines = unit(geometry.normals_sample / stretch), unit(geometry.lines_sample * stretch)
    report = check(Junctions(textured, normals, lines))
    assert report.sample_frame.is_better()
    assert report.warnings == []


def test_normals_in_the_crystal_frame_are_noticed(small_set):
    junctions = small_set[0]
    wrong = replace(
        junctions, normals_sample=junctions.boundaries.normals_crystal.reshape(-1, 3, 3)
    )
    assert any("from perpendicular" in warning for warning in check(wrong).warnings)


@pytest.mark.filterwarnings("error")
def test_exactly_equal_energies_and_a_single_junction():
    turns = np.radians([0, 120, 240])
    normals = np.tile(np.column_stack([np.cos(turns), np.sin(turns), 0 * turns]), (100, 1, 1))
    grains = random_rotations(np.random.default_rng(0), 100, 3)
    frames = random_rotations(np.random.default_rng(1), 100)
    junctions = Junctions.from_arrays(grains, normals @ frames, frames[:, 2])
    report = check(junctions)
    assert (report.has_signal, report.warnings) == (False, [])
    np.testing.assert_allclose(report.dihedral_degrees, 120)
    assert "not tested" in repr(check(junctions[0]))


@pytest.mark.parametrize("name", ["ni_rough", "ni_twinned", "morawiec"])
def test_reference_sets(shared_data, name):
    junctions = gbe_jax.read_junctions(shared_data / "junctions" / f"{name}.dat.gz")[:2000]
    assert check(junctions).warnings == []
    for option in ("--active", "--pairing next"):
        assert named_options(MISTAKES[option](junctions)) == option


def test_noisy_measurements_raise_no_alarm(shared_data):
    path = shared_data / "measured" / "srtio3" / "triples_SrTiO3.dat"
    assert check(gbe_jax.read_junctions(path)).warnings == []


@pytest.mark.parametrize("option", ["--radians", "--active", "--pairing next"])
def test_a_part_in_another_convention_is_named(junctions, option):
    first, second = junctions[:600], MISTAKES[option](junctions[600:])
    (warning,) = check(join(join(first[:400], second), first[400:])).warnings
    start, stop = map(int, re.search(r"(\d+) to (\d+)", warning).groups())
    assert (start, stop) == pytest.approx((401, 800), abs=0 if option == "--radians" else 25)
    assert option in warning
    (warning,) = check(Junctions.concatenate([first, second])).misreadings
    assert "junctions 601 to 1,000 (input 2)" in warning


def test_a_part_from_another_crystal_is_named(junctions, small_set):
    warnings = check(join(junctions, small_set[0])).warnings
    assert len(warnings) == (junctions.symmetry != "m-3m")
    assert all(re.search(r"about (9[89]|1,0[01])\d to .* --symmetry m-3m", w) for w in warnings)


def test_the_right_part_is_named_if_most_are_misread(junctions):
    (warning,) = check(join(junctions[:250], MISTAKES["--active"](junctions[250:]))).warnings
    assert warning.index("as they were read") < warning.index("the rest with --active")


def test_a_part_with_its_columns_in_another_order(junctions):
    turned = replace(junctions[700:], lines_sample=junctions.lines_sample[700:, [1, 2, 0]])
    warnings = check(join(junctions[:700], turned)).warnings
    assert any(
        re.match(r"junctions from about (69|70|71)\d to .*perpendicular", w) for w in warnings
    )


def test_a_sharp_texture_is_not_radians(small_set):
    rng = np.random.default_rng(0)
    textured = from_axis_angle(rng.normal(size=(300, 3, 3)), rng.uniform(1, 5, (300, 3)))
    assert check(replace(small_set[0], orientations=textured)).warnings == []


def test_a_section_is_named(small_set):
    whole = small_set[0]
    traces = unit(np.cross(whole.normals_sample, (0, 0, 1)))
    flat = Junctions.from_arrays(whole.orientations, np.cross((0, 0, 1), traces), [(0, 0, 1)] * 300)
    assert check(flat).misreadings[-1].startswith("all triple lines are parallel, so this is a")
    for joined, name in [
        (join(whole[:200], flat[200:]), "junctions 201 to 300: "),
        (Junctions.concatenate([whole[:280], flat[280:]]), "junctions 281 to 300 (input 2): "),
    ]:
        assert check(joined).warnings[-1].startswith(f"{name}all triple lines are parallel")


def test_ids_and_places_tell_pieces_of_a_line_from_mistakes(small_set):
    pieces = small_set[0][np.r_[:100, :100]]
    ids, places = np.arange(600).reshape(200, 3) % 300, np.arange(600.0).reshape(200, 3)
    assert check(replace(pieces, grain_ids=ids, positions=places)).warnings == []
    (warning,) = check(replace(small_set[0][:200], grain_ids=ids)).warnings
    assert warning.startswith("100 junction(s) have the grain ids of an earlier one")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["ni_annealed", "ni_annealed_rough", "faceted"])
def test_locked_boundaries_raise_no_alarm(shared_data, name):
    junctions = gbe_jax.read_junctions(shared_data / "microstructures" / f"{name}.dat.gz")
    report = check(junctions)
    assert (report.warnings, report.sample_frame.is_better()) == ([], False)
    assert screen(junctions).all()
