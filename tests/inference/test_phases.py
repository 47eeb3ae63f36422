"""Several phases in one fit, and all that such a fit gives."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax import Boundaries, DataWarning, InputError
from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.evaluation.phases import summarise_phases
from gbe_jax.inference.results import Fit
from gbe_jax.simulation.microscope import Microscope
from gbe_jax.simulation.specimen import Specimen

TITANIUM = "alpha=6/mmm,beta=m-3m"
SHORT = {"chains": 2, "draws": 300, "progress": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore::gbe_jax.DataWarning", "ignore::gbe_jax.ConvergenceWarning"
)


def by_young(phases, energies, symmetry, noise=3.0):
    """Angles in closed form, from the triangle of three constant energies."""
    rng, phases = np.random.default_rng(0), np.array(phases)
    pairs = np.sort([np.roll(phases, -1, 1), np.roll(phases, -2, 1)], axis=0)
    own = np.vectorize(lambda a, b: energies[f"{a}/{b}"])(*pairs)
    b, c = np.roll(own, -1, 1), np.roll(own, -2, 1)
    turns = rng.normal(0, noise / 2**0.5, own.shape)
    angles = (
        np.degrees(np.arccos((own**2 - b**2 - c**2) / (2 * b * c))) + turns - np.roll(turns, 1, 1)
    )
    grains = random_rotations(rng, len(own), 3)
    return Dihedrals.from_arrays(
        angles, sectioned=False, orientations=grains, phases=phases, symmetry=symmetry
    )


def ratios(fit):
    return {row["name"]: row["general"] for row in summarise_phases(Fit.open(fit))["interfaces"]}


@pytest.mark.long
def test_a_melt_has_the_ratio_of_its_dihedral_angle():
    seen = by_young([["a", "a", "melt"]] * 60, {"a/a": 1, "a/melt": 0.6}, "a=mmm,melt=none")
    found = ratios(gbe_jax.fit(seen, **SHORT))["a/melt"]
    assert found["lower"] < 0.6 < found["upper"] < found["lower"] + 0.04


@pytest.mark.long
def test_phases_that_never_meet_have_no_ratio():
    seen = by_young([["a"] * 3] * 50 + [["b"] * 3] * 40, {"a/a": 1, "b/b": 3}, "a=m-3m,b=m-3m")
    with pytest.warns(DataWarning, match="No chain of junctions leads from a/a to b/b"):
        fit = gbe_jax.fit(seen, **SHORT)
    assert ratios(fit)["b/b"] is None
    found = gbe_jax.predict(fit, "b: twist 30 (100)")
    assert found["upper"] - found["lower"] > 0.5
    with pytest.raises(InputError, match=r"no fitted junction has a a/b boundary.*a/a, b/b"):
        gbe_jax.predict(fit, "a/b: KS")


@pytest.mark.long
def test_two_phase_sections_give_their_three_energies():
    constants = {"alpha": 1.0, "beta": 0.8, "alpha/beta": 0.7}
    specimen = Specimen.of(1500, symmetry=TITANIUM, seed=3, constants=constants)
    scan, phases = specimen.scan_phases(Microscope(probe=(1, 2), unindexed=0.05, noise=0.3), 24)
    names = specimen.material.names[phases]
    fit = gbe_jax.fit(gbe_jax.EBSDMap.from_arrays(*scan, symmetry=TITANIUM, phases=names), **SHORT)
    for name, true in [("alpha/beta", 0.7), ("beta/beta", 0.8)]:
        found = ratios(fit)[name]
        assert found["lower"] < true < found["upper"]
        assert found["ratio"] == pytest.approx(true, rel=0.03)
    assert gbe_jax.plot_map(fit).axes and gbe_jax.plot_angle(fit, phase="alpha/beta").axes


@pytest.mark.long
def test_one_phase_split_at_random_stays_one(small_set):
    phases = np.random.default_rng(0).choice(["one", "other"], (300, 3))
    fit = gbe_jax.fit(small_set[0].labelled(phases, "m-3m"), **SHORT)
    assert all(each["lower"] <= 1 <= each["upper"] for each in ratios(fit).values())
    assert not summarise_phases(Fit.open(fit))["relationships"]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    from tests.conftest import _run

    folder = tmp_path_factory.mktemp("titanium")
    junctions, truth = gbe_jax.simulate(900, symmetry=TITANIUM, noise=2.0)
    gbe_jax.write_junctions(junctions, folder / "t.dat")
    assert _run(["fit", folder / "t.dat", "-o", folder, "--chains", 2, "--draws", 500]) == 0
    return folder, junctions, truth.ravel() / truth.mean()


@pytest.mark.long
class TestTitanium:
    def test_every_interface_is_recovered_and_covered(self, made):
        folder, junctions, truth = made
        table = pd.read_csv(folder / "energies.csv").assign(true=truth)
        np.testing.assert_array_equal(table[["phase_a", "phase_b"]], junctions.boundaries.phases)
        for _, own in table.groupby(junctions.interfaces.ravel()):
            assert own["true"].between(own["lower"], own["upper"]).mean() > 0.88
            assert (own["energy"] - own["true"]).std() < 0.5 * own["true"].std()
            assert abs((own["energy"] - own["true"]).mean()) < 0.01

    def test_the_report_leads_with_the_ratios(self, made):
        summary = json.loads((made[0] / "summary.json").read_text(encoding="utf-8"))
        assert [each["name"] for each in summary["relationships"]] == ["Burgers"]
        assert sum(summary["junction_kinds"].values()) == 900
        page = (made[0] / "report.html").read_text(encoding="utf-8")
        assert page.index("Ratios of the mean energies") < page.index("Convergence")

    def test_the_energy_has_both_symmetries_and_no_order_of_grains(self, made, x64):
        folder, junctions, _ = made
        at = junctions.boundaries[(junctions.boundaries.phases == ("alpha", "beta")).all(axis=1)]
        a, b, n = at.orientations_a, at.orientations_b, at.normals_sample
        turned = replace(
            at,
            orientations_a=laue_rotations("6/mmm")[7] @ a,
            orientations_b=laue_rotations("m-3m")[9] @ b,
        )
        own, *others = (
            gbe_jax.predict(folder, x)
            for x in (at, turned, Boundaries(b, a, n).between(("beta", "alpha")))
        )
        for other in others:
            np.testing.assert_allclose(other["capillarity"], own["capillarity"], atol=1e-7)
        energy = jax.vmap(gbe_jax.energy_function(folder, phase="beta/alpha"))
        np.testing.assert_allclose(energy(b @ a.mT, np.matvec(b, n)), own["energy"], atol=1e-7)

    def test_names_figures_and_scales_take_phases(self, made, cli, tmp_path):
        folder = made[0]
        names = ["alpha/beta: Burgers", "alpha/beta: 30@100 (10-11)", "beta: twist 30 (100)"]
        energies = gbe_jax.predict(folder, names)["energy"]
        assert energies[0] < 0.8 * energies[1]
        assert "Burgers" in cli("predict", folder, names[0]).out
        scaled = gbe_jax.scale_energies(folder, names[2], 0.5)
        assert gbe_jax.sample_energies(scaled, names[2]).values == pytest.approx(0.5)
        options = "--phase", "alpha/beta", "--misorientation", "Burgers"
        assert cli("plot", folder, "-o", tmp_path / "b.png", *options).code == 0
        assert "choose among" in cli("plot", folder, "-o", tmp_path / "b.png", "--phase", "x").err

    def test_exports_carry_the_phases(self, made, cli, tmp_path):
        folder, junctions, _ = made
        assert cli("export", folder, "-o", tmp_path / "all.csv").code == 0
        assert cli("predict", folder, tmp_path / "all.csv", "-o", tmp_path / "again.csv").code == 0
        first, again = (pd.read_csv(tmp_path / name) for name in ("all.csv", "again.csv"))
        assert (first["energy"] - again["energy"]).abs().median() < 1e-5
        count = gbe_jax.export(folder, tmp_path / "beta.gbdat", phase="beta")
        assert count == (junctions.boundaries.phases == "beta").all(axis=1).sum()
        grains = pd.DataFrame(
            {"phi1": [0, 40, 80], "Phi": 30, "phi2": 20, "phase": ["alpha", "alpha", "beta"]}
        )
        gbe_jax.export(folder, tmp_path / "pairs.csv", grains=grains)
        pairs = pd.read_csv(tmp_path / "pairs.csv")
        assert pairs["phase_b"].tolist() == ["alpha", "beta", "beta"]
        assert (pairs["energy"][1:] < pairs["energy"][0]).all()

    def test_numpyro_has_the_same_energies(self, made, x64):
        from gbe_jax.numpyro import Design, energies_and_residuals

        folder, junctions, _ = made
        design, beta = Design.from_fit(folder), Fit.open(folder).coefficients.mean(axis=0)
        fitted = gbe_jax.predict(folder, junctions.boundaries, capillarity=False)["energy"]
        np.testing.assert_allclose(
            np.maximum(design.at(junctions.boundaries) @ beta, 0), fitted, atol=1e-9
        )
        assert np.median(design.energies @ design.isotropic) == pytest.approx(1, abs=0.01)
        laws = {
            name: lambda m, n, x=x: x + 0 * n[0]
            for name, x in [("alpha", 1.0), ("alpha/beta", 2.0), ("beta", 3.0)]
        }
        count = (junctions.boundaries.phases == "beta").sum(axis=1)
        np.testing.assert_allclose(energies_and_residuals(laws, junctions)[0].ravel(), 1 + count)

    def test_checks_and_validation_take_phases(self, made):
        report = gbe_jax.check(made[1])
        assert report.has_signal and not report.warnings and "alpha–alpha–beta" in str(report)
        with pytest.raises(InputError, match="additive model is for one phase"):
            gbe_jax.fit(made[1], model="additive")
        scores = gbe_jax.validate(made[1], folds=2, models=["misorientation"])
        assert scores["ratio"][0] < 0.7
