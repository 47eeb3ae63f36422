import json
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import gbe_jax
from gbe_jax import Boundaries, GrainMap, InputError, export, predict
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.crystal.symmetry import disorientation_angle, laue_rotations
from gbe_jax.inference.results import Fit
from gbe_jax.io.writers.energy_table import evaluate
from gbe_jax.posterior import exporting
from tests.vtp import read_vtp

pytestmark = pytest.mark.filterwarnings("ignore:this fit predicts no better")

GRAINS = random_rotations(np.random.default_rng(0), 4)
NORMAL = unit([1, 0.37, 0.62])
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def fit(small_fit):
    return Fit.open(small_fit)


def slabs(grains=GRAINS):
    """Grains 1, 2 and 3, between parallel planes."""
    heights = np.tensordot(NORMAL, np.indices((20, 20, 20)) - 9.6, 1)
    return GrainMap.from_arrays(1 + np.digitize(heights, [-3, 3]), grains, 0.5, axes="xyz")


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


def twinned(off_plane, off_twin):
    """Grains 1 and 2 as twins whose mirror, and then whose turn, miss by so many degrees."""
    across = unit(np.cross(NORMAL, (0, 0, 1)))
    mirror = from_axis_angle(across, off_plane) @ NORMAL
    first = Rotation.align_vectors([1, 1, 1], mirror)[0].as_matrix()
    return np.stack([first, first, first @ from_axis_angle(mirror, 60 + off_twin), GRAINS[3]])


@pytest.mark.parametrize(("off_plane", "left"), [(2, 0), (25, 25)])
def test_a_maps_twin_is_put_back_in_its_cusp(off_plane, left, tmp_path, monkeypatch):
    """The export is asked for the angles from (111) and from Σ3, in place of energies."""

    def angles(_, boundaries):
        cosines = np.abs(boundaries.normals_crystal).sum(axis=1) / np.sqrt(3)
        turns = disorientation_angle(boundaries.misorientations, "m-3m")
        return {"energy": np.degrees(np.arccos(cosines.clip(max=1))), "lower": turns}

    monkeypatch.setattr(exporting, "_intervals", angles)
    grains = twinned(off_plane, off_twin=-0.5)
    export(SAVED / "format-2-annealed.nc", tmp_path / "map.vtp", grains=slabs(grains))
    cells = read_vtp(tmp_path / "map.vtp").cells
    is_twin = cells["grain_a"] == 1
    np.testing.assert_allclose(cells["energy"][is_twin], left, atol=0.02 * left + 1e-4)
    np.testing.assert_allclose(cells["lower"][is_twin], 60, atol=1e-4)
    general = angles(None, Boundaries.from_arrays(*grains[2:], NORMAL))
    for name, (expected,) in general.items():
        np.testing.assert_allclose(cells[name][~is_twin], expected, atol=0.5)


def test_a_misorientation_fit_hands_on_what_it_knows(cli, tmp_path, monkeypatch):
    path, grains = SAVED / "format-2-misorientation.nc", twinned(2, 0)
    measured = Boundaries.from_arrays(grains[1:3], grains[2:], [NORMAL] * 2)
    twin, general = predict(path, measured, capillarity=False)["energy"].to_numpy()
    assert twin < 0.5 * general

    scaled = gbe_jax.scale_energies(path, "mean", 2)
    moose = {"format": "moose", "mobility": 1e-6, "activation_energy": 1}
    export(scaled, tmp_path / "gb", grains=grains[2:], **moose)
    assert np.loadtxt(tmp_path / "gb", skiprows=2)[0, 1] == pytest.approx(2 * general, rel=1e-5)
    export(path, tmp_path / "map.vtp", grains=slabs(grains))
    cells = read_vtp(tmp_path / "map.vtp").cells
    np.testing.assert_allclose(
        cells["energy"], np.where(cells["grain_a"] == 1, twin, general), 1e-5
    )

    monkeypatch.setattr(exporting, "_NUM_CHECKED", 140)
    result = cli("export", path, "-o", tmp_path / "energy.npz", "--step", 15)
    assert (result.code, "stiffness" in result.err) == (0, False)
    table = dict(np.load(tmp_path / "energy.npz"))
    at = measured.misorientations, measured.normals_crystal
    np.testing.assert_allclose(evaluate(table, *at), [twin, general], atol=0.05)
    with pytest.raises(ValueError, match="only 'energy'"):
        evaluate(table, *at, "stiffness")


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["export", "-o", "out.gbdat"], 2, "in the fit's energies.csv"),
        (["predict", "tilt (113)", "--stiffness"], 2, "knows no planes"),
        (["predict", "tilt (113)"], 0, "mean over its planes"),
    ],
)
def test_a_misorientation_fit_says_what_it_lacks(
    cli, tmp_path, monkeypatch, arguments, code, message
):
    monkeypatch.chdir(tmp_path)
    result = cli(arguments[0], SAVED / "format-2-misorientation.nc", *arguments[1:])
    assert (result.code, message in result.err) == (code, True)


@pytest.mark.parametrize(("name", "warns"), [("sigma5 (310)", True), ("twin (111)", False)])
def test_a_reference_whose_plane_is_lost_warns(name, warns, recwarn):
    gbe_jax.scale_energies(SAVED / "format-2-misorientation.nc", name, 0.5)
    assert any("knows no planes" in str(each.message) for each in recwarn) == warns


def test_the_table_carries_its_evaluator_and_its_error(fit, small_set, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "_NUM_CHECKED", 140)
    export(gbe_jax.scale_energies(fit, "mean", 2), tmp_path / "energy.npz", step=15)
    zipfile.ZipFile(tmp_path / "energy.npz").extractall(tmp_path)
    assert "gbe_jax" not in (tmp_path / "energy_table.py").read_text("utf-8")
    copied = runpy.run_path(str(tmp_path / "energy_table.py"))["evaluate"]
    about, at = json.loads((tmp_path / "about.json").read_text()), small_set[0].boundaries
    found = copied(dict(np.load(tmp_path / "energy.npz")), at.misorientations, at.normals_crystal)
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
