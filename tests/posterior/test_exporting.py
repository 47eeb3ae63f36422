import json
import runpy
import zipfile

import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax import Boundaries, GrainMap, InputError, export, predict
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.inference.results import Fit
from gbe_jax.posterior import exporting
from tests.vtp import read_vtp

pytestmark = pytest.mark.filterwarnings("ignore:this fit predicts no better")

GRAINS = random_rotations(np.random.default_rng(0), 4)
NORMAL = unit([1, 0.37, 0.62])


@pytest.fixture(scope="module")
def fit(small_fit):
    return Fit.open(small_fit)


def slabs():
    """Grains 1, 2 and 3, between parallel planes."""
    heights = np.tensordot(NORMAL, np.indices((20, 20, 20)) - 9.6, 1)
    return GrainMap.from_arrays(1 + np.digitize(heights, [-3, 3]), GRAINS, 0.5, axes="xyz")


def test_pairs_are_means_over_all_planes(fit, tmp_path):
    relabelled = laue_rotations("m-3m")[7] @ GRAINS[0]
    assert export(fit, tmp_path / "pairs.csv", grains=[*GRAINS[:2], relabelled]) == 3
    table = pd.read_csv(tmp_path / "pairs.csv")
    assert table[["grain_a", "grain_b"]].to_numpy().tolist() == [[1, 2], [1, 3], [2, 3]]
    planes = Boundaries.from_arrays(*GRAINS[:2], np.random.default_rng(0).normal(size=(1000, 3)))
    means = gbe_jax.sample_energies(fit, planes).mean("boundary")
    expected = [means.mean(), *np.quantile(means, [0.025, 0.975])]
    np.testing.assert_allclose(table.loc[0, ["energy", "lower", "upper"]], expected, atol=0.01)
    assert table.energy[2] == pytest.approx(table.energy[0], abs=1e-6)
    assert table.loc[1, ["disorientation", "energy"]].tolist() == pytest.approx([0, 0], abs=1e-4)


def test_moose_gets_those_pairs_in_joules(fit, tmp_path):
    scaled = gbe_jax.scale_energies(fit, "mean", 0.7)
    export(fit, tmp_path / "pairs.csv", grains=GRAINS)
    export(
        scaled, tmp_path / "gb", format="moose", grains=GRAINS, mobility=2e-6, activation_energy=1
    )
    energies = np.loadtxt(tmp_path / "gb", skiprows=2)[:4]
    for row in pd.read_csv(tmp_path / "pairs.csv").itertuples():
        a, b = row.grain_a - 1, row.grain_b - 1
        assert energies[a, b] == energies[b, a] == pytest.approx(0.7 * row.energy, rel=1e-5)


def test_a_map_gives_its_neighbours_and_its_surfaces(fit, tmp_path):
    expected = predict(fit, Boundaries.from_arrays(GRAINS[1:3], GRAINS[2:], [NORMAL] * 2))
    assert export(fit, tmp_path / "pairs.csv", grains=slabs()) == 2
    table = pd.read_csv(tmp_path / "pairs.csv").sort_values("grain_a")
    np.testing.assert_allclose(table.energy, expected["energy"], atol=0.005)
    np.testing.assert_allclose(table.upper, expected["upper"], atol=0.03)
    np.testing.assert_allclose((table[["x", "y", "z"]] - 4.8) @ NORMAL, [-1.5, 1.5], atol=0.05)

    assert export(fit, tmp_path / "map.vtp", grains=slabs()) == 2
    surface = read_vtp(tmp_path / "map.vtp")
    heights = (surface.points[surface.corners].mean(axis=1) - 4.8) @ NORMAL
    sides = (heights > 0).astype(int)
    assert surface.colour == "energy"
    np.testing.assert_allclose(np.abs(heights), 1.5, atol=0.25)
    np.testing.assert_array_equal(surface.cells["grain_a"], 1 + sides)
    for name in ("energy", "lower", "upper"):
        np.testing.assert_allclose(surface.cells[name], expected[name].values[sides], atol=0.005)


def test_the_table_carries_its_evaluator_and_its_error(fit, small_set, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "_NUM_CHECKED", 140)
    export(gbe_jax.scale_energies(fit, "mean", 2), tmp_path / "energy.npz", step=15)
    zipfile.ZipFile(tmp_path / "energy.npz").extractall(tmp_path)
    assert "gbe_jax" not in (tmp_path / "energy_table.py").read_text("utf-8")
    evaluate = runpy.run_path(str(tmp_path / "energy_table.py"))["evaluate"]
    about, at = json.loads((tmp_path / "about.json").read_text()), small_set[0].boundaries
    found = evaluate(dict(np.load(tmp_path / "energy.npz")), at.misorientations, at.normals_crystal)
    errors = found - 2 * predict(fit, at, capillarity=False)["energy"].to_numpy()
    assert about["units"] == "J/m2"
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(
        about["fitted"]["energy_error_rms"], rel=0.5
    )
    assert np.median(np.abs(errors)) < 0.05


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.vtp", {}, "3-D grain map"),
        ("out.vtp", {"grains": GRAINS}, "3-D grain map"),
        ("out.moose", {"grains": GRAINS, "mobility": 1e-6, "activation_energy": 1}, "--reference"),
        ("out.gbdat", {"grains": GRAINS}, "--grains does not apply"),
        ("out.csv", {"step": 3}, "--step does not apply"),
        ("out.csv", {"radians": True}, "how to read --grains"),
        ("out.csv", {"grains": GRAINS[:1]}, "from 2 to"),
    ],
)
def test_what_a_format_lacks_is_named(fit, tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        export(fit, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
