"""Nothing is lost, and no console or file name ends a command."""

import io
import shutil
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax.io.writers.exports import boundary_columns
from gbe_jax.io.writers.staging import reserved


def test_a_fit_keeps_an_input_that_has_an_outputs_name(cli, small_file, tmp_path):
    shutil.copy(small_file, kept := tmp_path / "energies.csv")
    result = cli("fit", kept, "-o", tmp_path)
    assert result.code == 2 and "would be lost" in result.err
    assert kept.read_bytes() == small_file.read_bytes()


@pytest.mark.parametrize("name", ["energies.csv", "summary.json"])
@pytest.mark.parametrize("given", ["", "posterior.nc"])
def test_a_fits_own_files_are_kept(cli, small_folder, name, given):
    for arguments in (["predict", "twin (111)"], ["export", "--format", "csv"]):
        result = cli(arguments[0], small_folder / given, *arguments[1:], "-o", small_folder / name)
        assert result.code == 2 and "would be lost" in result.err


def test_a_second_run_in_one_folder_is_refused_at_its_start(cli, small_file, tmp_path):
    with reserved(folder := tmp_path / "new" / "out"):
        for arguments in (["fit", small_file], ["compare", small_file, "other.dat"]):
            result = cli(*arguments, "-o", folder)
            assert result.code == 2 and "another run" in result.err
    assert not list(tmp_path.iterdir())


def test_a_console_without_greek_letters_gets_stand_ins(cli, small_folder, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert cli("predict", small_folder, "Σ5 (310)").code == cli("predict", "--help").code == 0
    console.flush()
    assert b"Sigma5 (310)" in console.buffer.getvalue()


def test_letters_that_the_font_lacks_raise_no_warning():
    from matplotlib.figure import Figure

    from gbe_jax.plotting.charts import literal

    (figure := Figure()).suptitle(literal("試料 $Σ3$"))
    with warnings.catch_warnings(action="error"):
        figure.savefig(io.BytesIO())
    assert literal("試") != literal("料")


def test_radians_in_a_header_are_followed(small_set, tmp_path):
    expected = small_set[0][:3].boundaries
    columns = {
        f"{name} (rad)" if "hi" in name else name: np.radians(x) if "hi" in name else x
        for name, x in boundary_columns(expected).items()
    }
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    found = gbe_jax.read_boundaries(tmp_path / "a.csv")
    np.testing.assert_allclose(found.misorientations, expected.misorientations, atol=1e-9)


def test_empty_rows_are_no_records(small_set, tmp_path, monkeypatch):
    monkeypatch.setattr("gbe_jax.io.readers.columns.MOST_RECORDS", 20)
    text = pd.DataFrame(boundary_columns(small_set[0][:3].boundaries)).to_csv(index=False)
    (tmp_path / "a.csv").write_text(text + ",,,\n" * 50 + " \n")
    assert len(gbe_jax.read_boundaries(tmp_path / "a.csv")) == 9
