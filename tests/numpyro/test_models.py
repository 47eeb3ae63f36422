"""Each script in models/ recovers what it simulates, here on less data and with fewer draws."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest

import gbe_jax
import gbe_jax.numpyro
from models import absolute_energies, hierarchical, read_shockley, two_samples

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.long
def test_the_hierarchical_model_agrees_with_the_built_in_sampler():
    here, built_in = hierarchical.compare(num_junctions=60, num_draws=500)
    for name in ("energies", "variance"):
        spread = built_in[name].std(axis=0)
        gaps = (here[name].mean(axis=0) - built_in[name].mean(axis=0)) / spread
        assert np.sqrt(np.mean(gaps**2)) < 0.25
        assert np.mean(here[name].std(axis=0) / spread) == pytest.approx(1, abs=0.15)


@pytest.mark.long
def test_absolute_energies_are_recovered():
    *data, truth = absolute_energies.simulate(150, mean_energy=0.6)
    draws = absolute_energies.fit(*data, num_draws=100)
    assert draws["mean_energy"].mean() == pytest.approx(0.6, abs=3 * draws["mean_energy"].std())
    assert draws["mean_energy"].std() < 0.015
    assert np.sqrt(np.mean((draws["energies"].mean(axis=0) - truth) ** 2)) < 0.35 * truth.std()


def test_absolute_energies_from_files(small_file, tmp_path, monkeypatch, capsys):
    known = tmp_path / "known.csv"
    header = "phi1_a,Phi_a,phi2_a,phi1_b,Phi_b,phi2_b,nx,ny,nz,Energy\n"
    arguments = ["script", "--junctions", str(small_file), "--energies", str(known)]
    monkeypatch.setattr(sys, "argv", arguments)
    monkeypatch.setattr(absolute_energies.numpyro, "enable_x64", lambda: None)

    known.write_text(header + "0,0,0,30,20,10,0,0,1,0.8\n0,0,0,10,40,5,0,1,1,1.25\n")
    assert absolute_energies.read_energies(known).tolist() == [0.8, 1.25]
    known.write_text(header + "0,0,0,30,20,10,0,0,1,-0.8\n")
    with pytest.raises(SystemExit, match="2"):
        absolute_energies.main()
    assert "positive number" in capsys.readouterr().err


@pytest.mark.long
def test_changes_between_two_samples_are_recovered():
    *data, truth = two_samples.simulate(600)
    changes = two_samples.fit_changes(*data, num_draws=60)
    np.testing.assert_array_less(np.abs(changes.mean(axis=0) - truth), 3 * changes.std(axis=0))
    assert np.mean(changes[:, 0] < 0) > 0.95 and np.mean(changes[:, 1] > 0) > 0.95


@pytest.mark.long
def test_read_shockley_is_recovered_by_nuts_and_by_svi():
    junctions = read_shockley.simulate(250)
    nuts, svi = read_shockley.fit_by_nuts(junctions, 300), read_shockley.fit_by_svi(junctions, 1500)
    for name, truth in read_shockley.TRUTH.items():
        spread = nuts[name].std()
        assert spread < 0.05 * truth
        assert nuts[name].mean() == pytest.approx(truth, abs=3 * spread)
        assert svi[name].mean() == pytest.approx(nuts[name].mean(), abs=0.5 * spread)


@pytest.mark.parametrize("script", [absolute_energies, hierarchical, read_shockley, two_samples])
def test_only_public_names_are_used(script):
    for node in ast.walk(ast.parse(Path(script.__file__).read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gbe_jax"):
            assert {alias.name for alias in node.names} <= set(sys.modules[node.module].__all__)
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "gbe_jax":
            assert node.attr in gbe_jax.__all__
