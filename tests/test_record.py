"""What a paper needs of a result, and that Python gives what the commands give."""

import hashlib
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax.inference.results import Fit
from tests import scans

SAVED = sorted(Path(__file__).with_name("saved").glob("*.nc"))
OF_PLANES = [path for path in SAVED if path.stem in ("format-2-planes", "format-2-traces")]
SAVED = [path for path in SAVED if path not in OF_PLANES]
pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.DataWarning")


def test_all_three_files_hold_the_record(small_file, small_folder):
    summary = json.loads((small_folder / "summary.json").read_text())
    digest = hashlib.sha256(small_file.read_bytes()).hexdigest()
    assert (
        summary["inputs"][0]["sha256"]
        == Fit.open(small_folder).record["inputs"][0]["sha256"]
        == digest
    )
    assert shlex.split(summary["command"]) == [
        "gbe-jax",
        "fit",
        str(small_file),
        "-o",
        str(small_folder),
    ]
    page = (small_folder / "report.html").read_text(encoding="utf-8")
    assert digest in page and "300 of 300 triple junctions" in page and "arXiv:2002.00938" in page


@pytest.mark.long
def test_a_maps_options_and_choices_are_recorded(tmp_path):
    scans.write_ctf(path := tmp_path / "map.ctf", scans.scan()[0])
    record = Fit.open(gbe_jax.fit(path, threshold=4, phase="Ni", map=True)).record
    assert (record["options"]["threshold"], record["options"]["phase"]) == (4, "Ni")
    assert record["choices"]["step"] == pytest.approx([0.5]) and "threshold=4" in record["command"]


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_saved_fit_has_a_verdict(path):
    assert gbe_jax.verdict(path).findings


def test_one_that_was_saved_without_checks_says_so():
    with pytest.raises(gbe_jax.InputError, match="saved no checks"):
        gbe_jax.verdict(OF_PLANES[0])


@pytest.mark.long
@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_and_a_report(path, tmp_path):
    gbe_jax.write_report(path, tmp_path / "report.html")
    assert gbe_jax.verdict(path).headline in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_figures_numbers_are_those_of_predict(cli, small_folder, tmp_path):
    assert (
        cli("plot", small_folder, "--misorientation", "sigma3", "-o", tmp_path / "a.csv").code == 0
    )
    table = pd.read_csv(tmp_path / "a.csv")
    twin = gbe_jax.predict(small_folder, "twin (111)")["energy"].item()
    assert table["energy"].min() == pytest.approx(twin, abs=0.02)


def test_check_takes_paths_and_crystal_maps(tmp_path):
    scans.write_ctf(path := tmp_path / "map.ctf", at := scans.scan()[0])
    assert gbe_jax.check(path).usable == gbe_jax.check(scans.crystal_map(at)).usable > 15
    with pytest.raises(gbe_jax.InputError, match=r"gbe_jax\.fit"):
        gbe_jax.read_junctions(path)


def test_predict_warns_of_an_unconverged_fit(small_fit):
    fit = Fit.open(small_fit)
    fit.record["convergence"] |= {"symptoms": ["R-hat is 1.3"], "advice": "draw more"}
    with pytest.warns(gbe_jax.ConvergenceWarning):
        gbe_jax.predict(fit.to_inference_data(), "twin (111)")


def test_a_map_exports_the_energy_of_each_pair_of_grains(small_fit, tmp_path):
    at, ids = scans.scan()
    scans.write_ctf(path := tmp_path / "map.ctf", at)
    count = gbe_jax.export(small_fit, tmp_path / "pairs.csv", grains=path)
    table, image = pd.read_csv(tmp_path / "pairs.csv"), ids.reshape(64, 64)
    # By Cauchy and Crofton, a curve crosses 4/π lines of the grid for each step of its length.
    crossings = sum(np.count_nonzero(np.diff(image, axis=axis)) for axis in (0, 1))
    assert count == len(table) and table["length"].sum() == pytest.approx(
        crossings * np.pi / 8, rel=0.08
    )
    grains = (
        table[["phi1_a", "Phi_a", "phi2_a", "phi1_b", "Phi_b", "phi2_b"]].values[0].reshape(2, 3)
    )
    gbe_jax.export(small_fit, tmp_path / "pair.csv", grains=grains)
    assert pd.read_csv(tmp_path / "pair.csv")["energy"][0] == pytest.approx(
        table["energy"][0], abs=0.01
    )


@pytest.mark.long
def test_a_notebook_shows_figures_and_no_advice(small_file, tmp_path):
    import nbclient
    from nbformat import v4

    cells = [
        f"import gbe_jax; fit = gbe_jax.fit({str(small_file)!r})",
        "gbe_jax.plot_stereogram(fit, 'sigma3')",
    ]
    notebook = v4.new_notebook(cells=[v4.new_code_cell(each) for each in cells])
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    assert "widget" not in json.dumps(notebook.cells[0]["outputs"]).lower()
    assert "image/png" in notebook.cells[1]["outputs"][0]["data"]
