"""Phases through the readers: of tables, of EBSD maps and of grain maps."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax import DataWarning, InputError
from gbe_jax.crystal.phases import Material, Phase
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, to_bunge
from gbe_jax.data.selection import Selection
from gbe_jax.io.loading import load_dihedrals, load_junctions, read_sources
from gbe_jax.io.readers.dihedral_tables import read_dihedral_table
from gbe_jax.io.readers.junctions import COLUMNS
from gbe_jax.io.writers.ang import write_ang
from gbe_jax.io.writers.dihedral_tables import write_dihedral_table
from gbe_jax.simulation.microscope import Microscope
from gbe_jax.simulation.specimen import Specimen

TITANIUM = "alpha=6/mmm,beta=m-3m"
pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.DataWarning")


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    normals = np.tile(from_axis_angle((0, 0, 1), [0, 120, 240])[..., 0], (40, 1, 1))
    grains = np.concatenate([to_bunge(random_rotations(rng, 40, 3)), normals], axis=2)
    lines = np.array([0, 0, 1]) + rng.normal(0, 0.1, (40, 3))
    frame = pd.DataFrame(np.hstack([lines, grains.reshape(40, -1)]), columns=COLUMNS)
    phases = rng.choice(["alpha", "beta"], (3, 40), p=[0.7, 0.3])
    return frame.assign(**{f"Phase_{k + 1}": phases[k] for k in range(3)})


def named(junctions):
    return junctions.material.names[junctions.grain_phases]


def test_a_table_keeps_its_phases_through_a_file_and_back(table, tmp_path):
    table.to_csv(tmp_path / "t.csv", index=False)
    first = gbe_jax.read_junctions(tmp_path / "t.csv", symmetry=TITANIUM)
    gbe_jax.write_junctions(first, tmp_path / "t.dat")
    for each in (first, gbe_jax.read_junctions(tmp_path / "t.dat")):
        assert each.material.describe() == "alpha 6/mmm, beta m-3m"
        np.testing.assert_array_equal(named(each), table.iloc[:, -3:])


def test_only_the_hexagonal_phase_has_its_axes_turned(table):
    plain, turned = (
        gbe_jax.read_junctions(table, symmetry=TITANIUM, hexagonal_x=x) for x in ("a", "a*")
    )
    is_moved = np.abs(plain.orientations - turned.orientations).max(axis=(2, 3)) > 0.1
    np.testing.assert_array_equal(is_moved, named(plain) == "alpha")


def test_a_table_without_symmetries_says_that_it_is_taken_as_cubic(table):
    with pytest.warns(DataWarning, match="--symmetry alpha=m-3m,beta=m-3m"):
        gbe_jax.read_junctions(table)


def test_junctions_of_other_phases_keep_their_places(table):
    chosen = load_junctions(table, symmetry=TITANIUM, phase="alpha")
    np.testing.assert_array_equal(chosen.usable(), (table.iloc[:, -3:] == "alpha").all(axis=1))
    assert not chosen.has_phases and chosen.symmetry == "6/mmm"
    assert not load_junctions(table, phase="alpha+beta").has_phases


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"symmetry": "alpha=6/mmm"}, "symmetry of beta.*--symmetry beta=GROUP.*m-3m"),
        (None, {"symmetry": "alfa=6/mmm,beta=m-3m"}, "no phase 'alfa': choose among alpha; beta"),
        (None, {"phase": "gamma"}, r"no phase gamma.*alpha, m-3m, \d+%; beta"),
        (None, {"phase": "alpha+beta", "symmetry": TITANIUM}, "differ in symmetry"),
        (None, {"symmetry": "alpha=none,beta=none"}, "must be a crystal"),
        (lambda t: t.drop(columns="Phase_2"), {}, "phase_2 is missing"),
        (lambda t: t.assign(Phase_2=t["Phase_2"].where(t.index != 6)), {}, "junction 7"),
        (lambda t: t.iloc[:, :-3], {"phase": "2"}, "names no phases"),
        (lambda t: t.iloc[:, :-3], {"symmetry": TITANIUM}, "add the columns phase_1"),
    ],
)
def test_a_wrong_phase_gets_the_choices(table, change, options, message):
    with pytest.raises(InputError, match=message):
        load_junctions(change(table) if change else table, **options)


def test_files_are_matched_by_name_and_lattice_and_not_by_number():
    bcc, fcc = (Phase("Iron", "m-3m", cell=(a, a, a, 90, 90, 90)) for a in (2.87, 3.6))
    numbers = np.array([1, 1, 2])
    for phase in (None, 1):
        selection = Selection(phase)
        assert selection.choose(numbers, {1: bcc, 2: fcc})[1].tolist() == [0, 0, -1]
        assert selection.choose(numbers, {1: fcc, 2: bcc})[1].tolist() == [-1, -1, 0]
    with pytest.warns(DataWarning, match="is Nickel, but an earlier input's is Iron"):
        selection.choose(numbers[:1], {1: Phase("Nickel", "m-3m")})
    assert len(Selection("all").choose(numbers, {1: bcc, 2: bcc})[0]) == 1


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """A map of two crystals and a melt, and the same with the melt unindexed."""
    specimen = Specimen.of(120, symmetry=f"{TITANIUM},melt=none", seed=1)
    (x, y, angles), phases = specimen.scan_phases(Microscope(noise=0.2), 22)
    folder = tmp_path_factory.mktemp("phases")
    write_ang(x, y, angles, phases, specimen.material, folder / "melt.ang")
    angles = np.where(phases[:, None] == 2, np.nan, angles)
    write_ang(x, y, angles, phases, Material(specimen.material[:2]), folder / "pores.ang")
    return folder


def test_a_map_gives_its_main_phase_and_counts_what_that_leaves(scanned):
    with pytest.warns(DataWarning, match="--phase all"):
        (main,) = read_sources(scanned / "melt.ang")
    whole = load_dihedrals(scanned / "melt.ang", phase="all", symmetry="melt=none")
    has_two = (named(whole) == "alpha").sum(axis=1) == 2
    assert not main.data.has_phases
    assert has_two.sum() <= main.section.quality.num_at_other_phases < 1.5 * has_two.sum()
    with pytest.raises(InputError, match=r"symmetry of 3: melt.*none for a melt"):
        read_sources(scanned / "melt.ang", phase="all")


def test_unindexed_points_are_a_phase_only_on_request(scanned):
    melt = load_dihedrals(scanned / "melt.ang", phase="all", symmetry="melt=none")
    pores = load_dihedrals(scanned / "pores.ang", phase="all", symmetry="unindexed=none")
    assert len(load_dihedrals(scanned / "pores.ang", phase="all").material) == 2
    inside = [each.angles[each.grain_phases == 2] for each in (melt, pores)]
    assert len(inside[1]) > 0.8 * len(inside[0]) > 30
    assert inside[1].mean() == pytest.approx(inside[0].mean(), abs=5)


def test_a_table_of_angles_keeps_its_phases(scanned, tmp_path):
    seen = load_dihedrals(scanned / "melt.ang", phase="all", symmetry="melt=none")
    write_dihedral_table(seen, tmp_path / "angles.csv")
    with warnings.catch_warnings(action="error"):
        again = read_dihedral_table(tmp_path / "angles.csv")
    np.testing.assert_array_equal(named(again), named(seen))
    np.testing.assert_allclose(again.disorientations, seen.disorientations, atol=1e-3)


def test_the_grains_of_a_volume_keep_their_phases():
    z, y, x = np.indices((20, 20, 20)) - 9.6
    ids = 1 + np.argmax([x, -x + 2 * y + 0.3 * z, -x - y], axis=0)
    angles = [(0, 0, 0), (10, 20, 30), (200, 80, 45), (np.nan,) * 3]
    phases, symmetry = ["", "beta", "alpha", "melt"], f"{TITANIUM},melt=none"
    volume = gbe_jax.GrainMap.from_arrays(ids, angles, phases=phases, symmetry=symmetry)
    junctions = gbe_jax.extract_junctions(volume)
    assert named(junctions)[0].tolist() == phases[1:] and junctions.usable().all()
    with pytest.raises(InputError, match="nowhere do three grains"):
        gbe_jax.extract_junctions(volume, phase="alpha,beta")


def test_a_monoclinic_cell_shows_its_axis(shared_data):
    path = shared_data / "faults" / "maps" / "monoclinic.ctf.gz"
    found, told = load_dihedrals(path), load_dihedrals(path, symmetry="2/m", monoclinic_axis="y")
    np.testing.assert_array_equal(found.orientations, told.orientations)
