from pathlib import Path

import numpy as np
import pytest

import gbe_jax
from gbe_jax.cli import COMMANDS

HELP = """
import sys
from gbe_jax.cli import main
try:
    main(["--help"])
finally:
    print("loaded:", sorted({"numpy", "jax", "xarray", "scipy"} & set(sys.modules)))
"""


def test_help_lists_the_commands_and_loads_nothing_heavy(spawn):
    printed, _ = spawn("-c", HELP).communicate(timeout=60)
    assert all(f"  {name} " in printed for name in COMMANDS)
    assert "loaded: []" in printed


def test_version(cli):
    assert cli("--version").out == f"gbe-jax {gbe_jax.__version__}\n"


@pytest.mark.parametrize("name", ["a.dat", "a.dat.gz"])
def test_simulate_writes_the_truth_beside_the_junctions(cli, tmp_path, name):
    options = ["--junctions", 20, "--noise", 2, "--seed", 5]
    assert cli("simulate", "-o", tmp_path / name, *options).code == 0
    junctions, truth = gbe_jax.simulate(20, noise=2, seed=5)
    written = gbe_jax.read_junctions(tmp_path / name)
    np.testing.assert_allclose(written.normals_sample, junctions.normals_sample, atol=1e-6)
    header, *rows = (tmp_path / "a.truth.csv").read_text().splitlines()
    assert header == "energy_1,energy_2,energy_3"
    np.testing.assert_allclose(np.loadtxt(rows, delimiter=","), truth, rtol=1e-7)


def test_bad_input_gives_one_line_and_exit_2(cli, tmp_path):
    result = cli("simulate", "-o", tmp_path / "a.dat", "--noise", "nan")
    assert (result.code, result.out) == (2, "")
    assert result.err == "error: noise, in degrees, must be between 0 and 90, not nan\n"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["aggregate", "export", "plot", "predict", "simulate", "validate"])
def test_a_command_that_computes_refuses_a_missing_device(cli, tmp_path, small_file, name):
    saved, table = Path(__file__).parents[1] / "saved", tmp_path / "a.csv"
    fit = saved / "format-1-additive.nc"
    arguments = {
        "aggregate": [small_file, "-o", table],
        "export": [fit, "-o", table],
        "plot": [fit, "--kind", "residuals", "-o", tmp_path / "a.png"],
        "predict": [fit, saved / "boundaries.csv", "-o", table],
        "simulate": ["-o", tmp_path / "a.dat"],
        "validate": [small_file],
    }
    result = cli(name, *arguments[name], "--device", "cpu:99")
    assert result.code == 2
    assert "unknown device 'cpu:99'" in result.err
    assert not list(tmp_path.iterdir())
