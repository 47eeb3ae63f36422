from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax.cli.reference import Known, parse_reference, scale_if_possible
from gbe_jax.inference import fitting
from gbe_jax.inference.fitting import Outcome
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.scale import Scale

ENERGIES = ["energy", "lower", "upper"]


def test_names_are_printed_or_written(cli, small_folder, small_fit, tmp_path):
    result = cli("predict", small_folder, "Σ5 (310)", "sigma3 (110)/(114)")
    _, first, second = result.out.splitlines()
    assert ("symmetric tilt" in first, "(1 1 0)" in second) == (True, True)

    names = ["sigma11 (113)", "twist 20 (100)"]
    assert cli("predict", small_folder, *names, "--stiffness", "-o", tmp_path / "out.csv").code == 0
    table = pd.read_csv(tmp_path / "out.csv")
    expected = gbe_jax.predict(small_fit, gbe_jax.Boundaries.from_crystal("sigma11", (1, 1, 3)))
    assert table.name.tolist() == names
    np.testing.assert_allclose(table[ENERGIES][:1], expected.to_dataframe()[ENERGIES], rtol=1e-6)
    assert np.isfinite(table.stiffness).all()


@pytest.mark.parametrize("spelling", ["general=0.87+/-0.05", " general = .87 ± 5e-2 J/m²"])
def test_spellings_of_a_reference(spelling):
    assert parse_reference([spelling]) == ("general", 0.87, 0.05)


def test_a_reference_gives_joules(cli, small_folder, small_fit, tmp_path):
    out, spelling = tmp_path / "out.csv", "general=0.87+-0.05"
    result = cli("predict", small_folder, "tilt (113)", "--reference", spelling, "-o", out)
    assert "J/m², with a general boundary at 0.87 ± 0.05" in result.err
    expected = gbe_jax.predict(
        gbe_jax.scale_energies(small_fit, "general", 0.87, 0.05), "tilt (113)"
    )
    np.testing.assert_allclose(pd.read_csv(out)[ENERGIES], expected.to_dataframe()[ENERGIES], 1e-6)
    assert pd.read_csv(out).unit.tolist() == ["J/m2"]


def test_ids_and_positions_reach_every_table(cli, small_folder, tmp_path):
    fit = Fit.open(small_folder)
    numbers = np.arange(3 * len(fit.junctions)).reshape(-1, 3)
    junctions = replace(fit.junctions, grain_ids=numbers + 10, positions=numbers / 2)
    replace(fit, junctions=junctions).save(tmp_path / "posterior.nc")
    gbe_jax.write_junctions(junctions, tmp_path / "triples.dat")
    assert cli("predict", tmp_path, tmp_path / "triples.dat", "-o", tmp_path / "a.csv").code == 0
    assert cli("export", tmp_path, "-o", tmp_path / "b.csv").code == 0
    for name in ("a.csv", "b.csv"):
        table = pd.read_csv(tmp_path / name)[3:6]
        assert table[["grain_a", "grain_b"]].to_numpy().tolist() == [[14, 15], [15, 13], [13, 14]]
        assert table[["x", "y", "z"]].to_numpy().tolist() == [[1.5, 2, 2.5]] * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sigma5"], "plane in brackets"),
        (["Σ11 (521)"], "could be"),
        (["tilt", "(113)"], "each in quotes"),
        (["absent.csv"], "add -o"),
        (["tilt (113)", "--radians"], "is for a file"),
        (["tilt (113)", "--reference", "0.87"], "cannot read --reference"),
    ],
)
def test_mistakes_are_explained(cli, small_folder, arguments, message):
    result = cli("predict", small_folder, *arguments)
    assert (result.code, message in result.err) == (2, True)


def test_a_fit_keeps_its_reference(cli, small_folder, small_file, tmp_path, monkeypatch):
    fit = Fit.open(small_folder)
    outcome = Outcome(replace(fit, settings=fit.settings | {"map": True}), None, {})
    monkeypatch.setattr(fitting, "run_fit", lambda *_, **__: outcome)
    assert cli("fit", small_file, "-o", tmp_path, "--reference", "sigma5=1").code == 2
    assert cli("fit", small_file, "-o", tmp_path, "--reference", "mean=0.5").code == 0
    scaled, relative = (pd.read_csv(each / "energies.csv") for each in (tmp_path, small_folder))
    np.testing.assert_allclose(scaled.energy, 0.5 * relative.energy, rtol=1e-6)
    assert "in J/m², with the mean at 0.5" in (tmp_path / "report.html").read_text("utf-8")
    assert Scale.of(Fit.open(tmp_path)).factor == 0.5


def test_a_reference_that_the_fit_cannot_use_leaves_it_relative(small_folder):
    with pytest.warns(gbe_jax.DataWarning, match="stay relative"):
        fit = scale_if_possible(Fit.open(small_folder), Known("twist 0 (111)", 1, 0), None)
    assert Scale.of(fit) is None
