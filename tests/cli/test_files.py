import json

import h5py
import numpy as np
import pytest

import gbe_jax
from gbe_jax.crystal.rotations import from_bunge, random_rotations, to_bunge
from tests.mistakes import MISTAKES
from tests.shapes import polycrystal


@pytest.fixture(scope="module")
def hexagonal_map(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("map") / "map.dream3d", np.random.default_rng(0)
    ids = polycrystal(rng, 40, grain=18).voxelise()
    with h5py.File(path, "w") as file:
        top = file.create_group("DataStructure/Image")
        top.attrs["_SPACING"] = [1.0, 1.0, 1.0]
        top["Cells/FeatureIds"] = ids.T[..., None]
        top["Grains/AvgEulerAngles"] = to_bunge(random_rotations(rng, 30), degrees=False)
        top["Ensembles/CrystalStructures"] = [999, 0]
    return path


def test_check_names_the_option_that_then_satisfies_it(cli, small_set, tmp_path):
    gbe_jax.write_junctions(MISTAKES["--active"](small_set[0]), path := tmp_path / "active.dat")
    wrong, right = cli("check", path), cli("check", path, "--active")
    assert (wrong.code, right.code, right.err) == (0, 0, "")
    assert "needs --active" in wrong.err
    assert "300, of which 300 are usable" in right.out


def test_check_fails_if_nothing_is_usable(cli, tmp_path):
    (path := tmp_path / "same.dat").write_text(
        "1 0 0 1  9 8 7 1 0 0  9 8 7 -1 2 0  50 40 30 -1 -2 0\n"
    )
    result = cli("check", path)
    assert result.code == 2
    assert "junction 1: two grains have the same orientation" in result.out


def test_a_map_and_its_extract_check_alike(cli, hexagonal_map, tmp_path):
    assert cli("extract", hexagonal_map, "-o", tmp_path / "triples.dat").code == 0
    direct, extracted = (
        json.loads(cli("check", path, "--json").out)
        for path in (hexagonal_map, tmp_path / "triples.dat")
    )
    assert direct["symmetry"] == extracted["symmetry"] == "6/mmm"
    assert direct["num_junctions"] == extracted["num_junctions"] > 30
    assert direct["dihedral_degrees"] == pytest.approx(extracted["dihedral_degrees"])


@pytest.mark.long
def test_the_report_of_a_volume_shows_its_map(cli, hexagonal_map, tmp_path):
    assert cli("fit", hexagonal_map, "-o", tmp_path, "--model", "misorientation", "--map").code == 0
    (volume,) = json.loads((tmp_path / "summary.json").read_text())["volumes"]
    with h5py.File(hexagonal_map) as file:
        ids = file["DataStructure/Image/Cells/FeatureIds"][..., 0]
    assert (volume["num_grains"], volume["spacing"]) == (len(np.unique(ids)), [1, 1, 1])
    page = (tmp_path / "report.html").read_text()
    assert "40 × 40 × 40" in page and "The junctions are sharp" in page
    assert len(gbe_jax.plot_measurement(tmp_path).axes) == 4
    with pytest.raises(gbe_jax.InputError, match="this one is 3-D"):
        gbe_jax.plot_measurement(tmp_path, window=(0, 9, 0, 9))


def test_options_that_do_not_apply_are_refused(cli, hexagonal_map, small_file):
    for arguments, message in [
        (("check", hexagonal_map, "--radians"), "leave out --radians"),
        (("check", small_file, "--phase", 1), "leave out --phase"),
        (("extract", hexagonal_map, "-o", hexagonal_map), "would be lost"),
        (("extract", small_file, "-o", small_file.with_name("no.dat")), "not an HDF5 file"),
    ]:
        result = cli(*arguments)
        assert (result.code, message in result.err) == (2, True)


@pytest.mark.parametrize("name", ["Cylinder_Synthetic", "6_6_find_feature_centroids"])
def test_real_maps_that_are_too_thin(cli, shared_data, tmp_path, name):
    path = shared_data / "measured" / "dream3d" / f"{name}.dream3d"
    result = cli("extract", path, "-o", tmp_path / "triples.dat")
    assert (result.code, "too small or too thin" in result.err) == (2, True)
    assert not list(tmp_path.iterdir())


def test_the_exported_table_holds_the_fit_and_can_be_read_back(
    cli, small_folder, small_set, tmp_path
):
    assert cli("export", small_folder, "-o", tmp_path / "out.csv").code == 0
    table, fitted = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (tmp_path / "out.csv", small_folder / "energies.csv")
    )
    for column in fitted.dtype.names:
        np.testing.assert_allclose(table[column], fitted[column], rtol=1e-5)
    found, expected = gbe_jax.read_boundaries(tmp_path / "out.csv"), small_set[0].boundaries
    np.testing.assert_allclose(found.misorientations, expected.misorientations, atol=1e-5)
    np.testing.assert_allclose(found.normals_crystal, expected.normals_crystal, atol=1e-5)


def test_gbdat(cli, small_folder, small_set, tmp_path):
    assert cli("export", small_folder, "--format", "gbdat", "-o", tmp_path / "out").code == 0
    lines = [line for line in (tmp_path / "out").read_text().splitlines() if line[0] != "#"]
    assert lines[:3] == [
        "EXP",
        "m-3m",
        "L_PHI1 L_PHI L_PHI2 R_PHI1 R_PHI R_PHI2 ZENITH AZIMUTH CORRELAT AREA",
    ]
    table, expected = np.loadtxt(lines[3:]), small_set[0].boundaries
    np.testing.assert_allclose(from_bunge(table[:, :3]), expected.orientations_a, atol=1e-5)
    np.testing.assert_allclose(from_bunge(table[:, 3:6]), expected.orientations_b, atol=1e-5)
    zenith, azimuth = np.radians(table[:, 6:8].T)
    normals = [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    np.testing.assert_allclose(np.transpose(normals), expected.normals_sample, atol=1e-5)
    energies = np.loadtxt(small_folder / "energies.csv", delimiter=",", skiprows=1)[:, 2]
    np.testing.assert_allclose(table[:, 9], energies, rtol=1e-5)


def test_an_unknown_format_lists_the_known(cli, tmp_path):
    result = cli("export", tmp_path, "-o", tmp_path / "out.xlsx")
    assert (result.code, "gbdat, csv" in result.err) == (2, True)
