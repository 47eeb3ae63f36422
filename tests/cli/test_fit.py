import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import gbe_jax
from gbe_jax.crystal.rotations import from_axis_angle, from_bunge


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_energies_approach_the_truth(small_folder, small_set):
    rows, truth = table(small_folder / "energies.csv"), small_set[1].ravel() / small_set[1].mean()
    assert rows.dtype.names == ("junction", "boundary", "energy", "lower", "upper")
    assert rows[["junction", "boundary"]].tolist() == [
        (j + 1, b + 1) for j, b in np.ndindex(300, 3)
    ]
    assert rows["energy"].mean() == pytest.approx(1, abs=1e-4)
    assert np.all((rows["lower"] < rows["energy"]) & (rows["energy"] < rows["upper"]))
    assert np.std(rows["energy"] - truth) < 0.4 * truth.std()


def test_the_summary_has_the_diagnostics_of_arviz(small_folder):
    import arviz as az

    found, idata = summary(small_folder), az.from_netcdf(str(small_folder / "posterior.nc"))
    rhats, sizes = az.rhat(idata).data_vars.values(), az.ess(idata).data_vars.values()
    assert found["max_rhat"] == pytest.approx(max(each.max().item() for each in rhats))
    assert found["min_ess_bulk"] == pytest.approx(min(each.min().item() for each in sizes))
    assert found["converged"]
    assert found["settings"]["draws"] == idata.posterior.sizes["draw"]
    assert (found["junctions_used"], found["junctions_left_out"]) == (300, [])
    assert 1 < found["noise_degrees"] < 4


def test_the_folder_has_its_files_and_nothing_else(small_folder):
    names = {path.name for path in small_folder.iterdir()}
    assert names == {"posterior.nc", "energies.csv", "summary.json", "report.html", "checkpoint"}


def test_odd_junctions_are_named_and_keep_their_rows(cli, small_set, tmp_path):
    junctions = small_set[0][np.r_[0, :300]]
    grains, normals = junctions.orientations.copy(), junctions.normals_sample.copy()
    grains[0, 1] = from_axis_angle((1, 0, 0), 90) @ grains[0, 0]  # the same grain, by symmetry
    grains[40, 0] = from_bunge([30, 0, 20])
    normals[99] = from_axis_angle(junctions.lines_sample[99], [0, 200, 280]) @ normals[99, 0]
    path, folder = tmp_path / "odd.dat", tmp_path / "new" / "out"
    gbe_jax.write_junctions(replace(junctions, orientations=grains, normals_sample=normals), path)

    result = cli("fit", path, "-o", folder, "--map")
    assert (result.code, result.out) == (0, "")
    assert "warning: left out junction 1 (two grains have the same orientation)" in result.err
    found, lines = summary(folder), (folder / "energies.csv").read_text().splitlines()
    assert [entry["junction"] for entry in found["junctions_left_out"]] == [1]
    assert 100 in found["outliers"]
    assert found["max_rhat"] is None
    assert lines[1:4] == ["1,1,,,", "1,2,,,", "1,3,,,"]
    energies = table(folder / "energies.csv")["energy"][3:]
    assert len(energies) == 900
    assert (energies > 0).all()
    assert cli("predict", folder, path, "-o", tmp_path / "again.csv").code == 0
    np.testing.assert_allclose(table(tmp_path / "again.csv")["energy"][3:], energies, atol=1e-5)


def same_grains(lines):
    return [*lines[:4], lines[2], *lines[5:8]]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: [], "empty"),
        (lambda lines: lines[:19], "junction 3"),
        (lambda lines: [*lines[:10], "10.0 NaN 30.0", *lines[11:]], "line 11"),
        (same_grains, "can be used: junction 1 (two grains have the same"),
    ],
)
def test_a_bad_file_gives_one_message_and_no_output(cli, small_file, tmp_path, spoil, message):
    path = tmp_path / "bad.dat"
    path.write_text("\n".join(spoil(small_file.read_text().splitlines())))
    result = cli("fit", path, "-o", tmp_path / "out")
    assert result.code == 2
    assert result.err.count("error: ") == 1
    assert message in result.err
    assert "bad.dat" in result.err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_an_unwritable_folder_is_found_before_the_input_is_read(cli, tmp_path):
    (tmp_path / "file").touch()
    result = cli("fit", tmp_path / "missing.dat", "-o", tmp_path / "file" / "out")
    assert result.code == 2
    assert "cannot write in" in result.err


def test_predict_needs_the_saved_file_alone(cli, small_folder, small_file, tmp_path):
    shutil.copy(small_folder / "posterior.nc", tmp_path)
    assert cli("predict", tmp_path, small_file, "-o", tmp_path / "out.csv").code == 0
    predicted, fitted = table(tmp_path / "out.csv"), table(small_folder / "energies.csv")
    assert predicted.dtype.names == ("energy", "lower", "upper")
    for name in predicted.dtype.names:
        np.testing.assert_allclose(predicted[name], fitted[name], atol=1e-5)
    result = cli("predict", tmp_path, small_file, "-o", tmp_path / "posterior.nc")
    assert result.code == 2
    assert "is an input" in result.err


def test_a_fit_without_signal_says_so(cli, small_set, small_folder, tmp_path):
    junctions = small_set[0]
    shuffled = replace(junctions, orientations=np.roll(junctions.orientations, 1, axis=0))
    gbe_jax.write_junctions(shuffled, tmp_path / "shuffled.dat")
    result = cli("fit", tmp_path / "shuffled.dat", "-o", tmp_path, "--map")
    assert result.code == 0
    assert "NO BETTER than a constant" in result.err
    assert json.loads((small_folder / "summary.json").read_text())["beats_constant"] is True
