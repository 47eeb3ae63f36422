"""Each script in models/ recovers what it simulates, here on less data and with fewer draws."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest

import gbe_jax
import gbe_jax.numpyro
from models import absolute_energies, hierarchical, read_shockley, solute_content, two_samples

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.long
def test_the_hierarchical_model_agrees_with_the_built_in_sampler():
    here, built_in = hierarchical.compare(num_junctions=60, num_draws=4000)
    for name in ("energies", "variance"):
        spread = built_in[name].std(axis=0)
        gaps = (here[name].mean(axis=0) - built_in[name].mean(axis=0)) / spread
        assert np.sqrt(np.mean(gaps**2)) < 0.25
        assert np.mean(here[name].std(axis=0) / spread) == pytest.approx(1, abs=0.15)


@pytest.mark.long
def test_absolute_energies_are_recovered_from_files(tmp_path, monkeypatch, capsys):
    junctions, known, others, truth = absolute_energies.simulate(150, mean_energy=0.6)
    gbe_jax.write_junctions(junctions, tmp_path / "junctions")
    known.to_csv(tmp_path / "energies")
    absolute_energies.as_table(others).to_csv(tmp_path / "at")
    flags = [f"--{name}={tmp_path / name}" for name in ("junctions", "energies", "at")]
    monkeypatch.setattr(sys, "argv", ["script", *flags])
    absolute_energies.main()
    energy, lower, upper = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",").T
    assert np.sqrt(np.mean((energy - truth) ** 2)) < 0.4 * truth.std()
    assert np.mean((lower < truth) & (truth < upper)) > 0.88


@pytest.mark.long
def test_changes_between_two_samples_are_recovered():
    samples, twists, truth = two_samples.simulate(600)
    table = gbe_jax.compare(samples, at=twists, progress=False).differences.sel(sample="doped")
    assert (table["lower"] - 0.003 < truth).all() and (truth < table["upper"] + 0.003).all()
    assert table["upper"][0] < 0 < table["lower"][1]


@pytest.mark.long
def test_the_effect_of_a_covariate_is_recovered():
    contents = solute_content.CONTENTS[[0, 2, 3]]
    samples, at, truth = solute_content.simulate(400, contents)
    slopes = solute_content.fit_slopes(samples, contents, at, num_draws=60)
    np.testing.assert_array_less(np.abs(slopes.mean(axis=0) - truth), 3 * slopes.std(axis=0))
    assert np.corrcoef(slopes.mean(axis=0), truth)[0, 1] > 0.85


@pytest.mark.long
def test_read_shockley_is_recovered_by_nuts_and_by_svi():
    junctions = read_shockley.simulate(250)
    nuts, svi = read_shockley.fit_by_nuts(junctions, 300), read_shockley.fit_by_svi(junctions, 1500)
    for name, truth in read_shockley.TRUTH.items():
        spread = nuts[name].std()
        assert spread < 0.05 * truth
        assert nuts[name].mean() == pytest.approx(truth, abs=3 * spread)
        assert svi[name].mean() == pytest.approx(nuts[name].mean(), abs=0.5 * spread)


@pytest.mark.parametrize(
    "script", [absolute_energies, hierarchical, read_shockley, solute_content, two_samples]
)
def test_only_public_names_are_used(script):
    for node in ast.walk(ast.parse(Path(script.__file__).read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gbe_jax"):
            assert {alias.name for alias in node.names} <= set(sys.modules[node.module].__all__)
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "gbe_jax":
            assert node.attr in gbe_jax.__all__
