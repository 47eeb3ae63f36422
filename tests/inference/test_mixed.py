"""Sections, 3-D junctions and a table of true angles, all of one material, in one fit."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax.cli import main
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.data.mixed import Mixed
from gbe_jax.inference.results import Fit
from gbe_jax.io.writers.dihedral_tables import write_dihedral_table
from gbe_jax.simulation.sections import cut

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::gbe_jax.errors.ConvergenceWarning"),
]

TRACE_NOISE, TABLE_NOISE, DRAWS = 4.0, 15.0, 100  # beside the 2° of `small_set`


@pytest.fixture(scope="module")
def made(small_set, small_file, tmp_path_factory):
    """The 3-D junctions lie between the others, so that no order comes out right by chance."""
    folder, rng = tmp_path_factory.mktemp("mixed"), np.random.default_rng(0)
    others, truth = gbe_jax.simulate(700, twins=0.1, seed=1)
    sections, exact = cut(others[:240], noise=TRACE_NOISE), others[240:480]
    write_dihedral_table(sections, folder / "sections.csv")

    errors = rng.normal(0, TABLE_NOISE * 1.5**0.5, (len(exact), 3))
    angles = exact.dihedral_angles + errors - errors.mean(axis=1, keepdims=True)
    names = [f"{name}_{k}" for k in "123" for name in ("phi1", "Phi", "phi2")]
    table = pd.DataFrame(to_bunge(exact.orientations).reshape(-1, 9), columns=names)
    table[["angle_1", "angle_2", "angle_3"]] = angles
    table.loc[4, "angle_1"] = np.nan
    table.to_csv(folder / "angles.csv", index=False)

    paths = [folder / "sections.csv", small_file, folder / "angles.csv"]
    with pytest.raises(SystemExit, match="0"):
        main(["fit", *map(str, paths), "-o", str(folder / "out"), "--draws", str(DRAWS)])
    return SimpleNamespace(
        paths=paths,
        folder=folder / "out",
        sizes=[len(sections), len(small_set[0]), len(table)],
        exact_angles=exact.dihedral_angles,
        new=others[480:],
        truth=truth[480:].ravel(),
    )


@pytest.fixture(scope="module")
def fit(made):
    return Fit.open(made.folder)


def predicted(fit, boundaries):
    return gbe_jax.predict(fit, boundaries, capillarity=False)


def scores(fit, made):
    """The error at new junctions, and the coverage there."""
    table = predicted(fit, made.new)
    energy, lower, upper = (table[name].to_numpy() for name in ("energy", "lower", "upper"))
    truth = made.truth * energy.mean() / made.truth.mean()
    return np.std(energy - truth) / truth.mean(), np.mean((lower < truth) & (truth < upper))


def test_it_keeps_the_planes(made, fit):
    assert fit.field.has_planes and fit.settings["model"] == "symmetric"
    error, coverage = scores(fit, made)
    assert error < np.std(made.truth) / made.truth.mean() / 3 and coverage > 0.9


def test_it_is_no_worse_than_its_3d_part_alone(made, fit, small_fit):
    assert scores(fit, made)[0] < 1.02 * scores(small_fit, made)[0]


def test_each_kind_has_its_own_noise(made, fit):
    draws = fit.posterior.mean(["chain", "draw"])
    assert draws["noise_degrees"] == pytest.approx(2, rel=0.25)

    # A table shows no planes, so their torques add to its noise.
    torques = 1.48 * np.median(np.abs(made.exact_angles - 120))
    assert draws["angles_noise_degrees"] == pytest.approx(np.hypot(TABLE_NOISE, torques), rel=0.2)


def test_the_energies_are_in_the_order_of_the_inputs(made, fit, small_set):
    table = pd.read_csv(made.folder / "energies.csv")
    np.testing.assert_array_equal(table["source"], np.repeat([1, 2, 3], made.sizes).repeat(3))
    np.testing.assert_array_equal(table["junction"], np.arange(sum(made.sizes)).repeat(3) + 1)
    assert {*table["junction"][table["energy"].isna()]} == {sum(made.sizes[:2]) + 5}
    assert table["energy"].mean() == pytest.approx(1, abs=2e-3)
    of_triples = table["energy"][table["source"] == 2]
    np.testing.assert_allclose(of_triples, predicted(fit, small_set[0])["energy"], atol=1e-4)
    of_angles = table["energy"][table["source"] != 2].dropna()
    np.testing.assert_allclose(of_angles, predicted(fit, fit.dihedrals)["energy"], atol=1e-4)


def test_the_summary_and_the_report_cover_both_kinds(made):
    summary = json.loads((made.folder / "summary.json").read_text())
    assert [each["junctions"] for each in summary["inputs"]] == made.sizes
    assert [each["junction"] for each in summary["junctions_left_out"]] == [sum(made.sizes[:2]) + 5]
    assert summary["angles"]["junctions"] == made.sizes[0] + made.sizes[2] - 1
    assert summary["beats_constant"]
    assert all(0 < number - made.sizes[0] <= made.sizes[1] for number in summary["outliers"])
    page = (made.folder / "report.html").read_text()
    assert "tereogram" in page and all(path.name in page for path in made.paths)


def test_python_gives_the_same_fit_and_it_survives_a_round_trip(made, fit, tmp_path):
    with pytest.warns(gbe_jax.DataWarning, match="left out"):
        again = Fit.open(gbe_jax.fit(made.paths, draws=DRAWS, progress=False))
    np.testing.assert_array_equal(again.coefficients, fit.coefficients)
    assert isinstance(fit.junctions, Mixed)
    np.testing.assert_array_equal(fit.junctions.is_triple, np.repeat([0, 1, 0], made.sizes))
    fit.save(tmp_path / "posterior.nc")
    assert Fit.open(tmp_path).to_tree().identical(fit.to_tree())


def test_every_line_has_a_log_likelihood(fit):
    few = replace(fit, posterior=fit.posterior.isel(draw=slice(4)))
    terms = gbe_jax.log_likelihood(few).log_likelihood["herring"]
    np.testing.assert_array_equal(terms["junction"], np.flatnonzero(fit.used) + 1)
    assert np.isfinite(terms).all() and (terms.std("draw") > 0).all()


def test_it_is_exported(cli, made, fit, tmp_path):
    assert cli("export", made.folder, "-o", tmp_path / "all.csv").code == 0
    table, fitted = pd.read_csv(tmp_path / "all.csv"), pd.read_csv(made.folder / "energies.csv")
    both = table.merge(fitted, on=["junction", "boundary"])
    assert len(both) == len(table) >= 3 * made.sizes[1]
    np.testing.assert_allclose(both["energy_x"], both["energy_y"], rtol=1e-4)
    assert gbe_jax.export(fit, tmp_path / "planes.gbdat") == 3 * made.sizes[1]
    assert gbe_jax.export(fit, tmp_path / "pairs.csv", grains=[(0, 0, 0), (30, 20, 10)]) == 1


@pytest.mark.filterwarnings("ignore::gbe_jax.errors.DataWarning")
def test_the_shell_gauge_gives_the_same_energies(made, fit):
    shell = Fit.open(gbe_jax.fit(made.paths, gauge="shell", draws=DRAWS, progress=False))
    assert shell.sample_stats["bounces"].mean() > 0.3 and not shell.sample_stats["rejected"].any()
    ours, theirs = predicted(shell, made.new), predicted(fit, made.new)
    widths = theirs["upper"] - theirs["energy"]
    assert np.std((ours["energy"] - theirs["energy"]) / widths) < 0.1
    assert (ours["upper"] - ours["energy"]).mean() == pytest.approx(float(widths.mean()), rel=0.1)


def test_the_additive_model_refuses_the_sections(made):
    with pytest.warns(gbe_jax.DataWarning), pytest.raises(gbe_jax.InputError, match="section"):
        gbe_jax.fit(made.paths, model="additive")
