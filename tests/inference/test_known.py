"""Known energies as observations, and a law as the prior's mean."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax import InputError
from gbe_jax.crystal.phases import Material
from gbe_jax.io.readers.known import read_known
from gbe_jax.io.writers.exports import boundary_columns
from gbe_jax.simulation.toy_energy import toy_energy

SHORT = {"chains": 2, "draws": 400, "progress": False}
CUBIC = Material.of("m-3m")
pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.ConvergenceWarning")


def test_a_table_takes_names_units_and_missing_errors(tmp_path):
    text = "Name;Energy (mJ/m2);Error\nsigma5 (310);1200,5;50\ngeneral;900;\n"
    (tmp_path / "known.csv").write_text(text)
    known = read_known(tmp_path / "known.csv", CUBIC)
    np.testing.assert_allclose([known.energies, known.errors], [[1.2005, 0.9], [0.05, np.nan]])
    assert known.is_single.sum() == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"name": ["general"], "energy": [900]}, "row 1: .* Divide mJ"),
        ({"name": ["general", "sigma4 (100)"], "energy": [1, 1]}, "row 2"),
        ({"name": ["general"], "energy": [1], "error": [-1]}, "error must be"),
        ({"energy": [1], "nx": [1]}, "column is missing"),
    ],
)
def test_a_wrong_table_is_refused_with_its_row(table, message):
    with pytest.raises(InputError, match=message):
        read_known(table, CUBIC)


def test_a_second_reference_is_refused(cli, small_folder):
    result = cli(
        "predict", small_folder, "twin (111)", "--reference=general=1", "--reference=mean=1"
    )
    assert result.code == 2 and "--known" in result.err


@pytest.mark.long
def test_known_energies_give_the_scale_and_a_wild_one_is_named(
    cli, small_set, small_file, tmp_path
):
    (junctions, truth), out = small_set, tmp_path / "out"
    truth = 0.7 * truth.ravel() / truth.mean()
    stated = {"energy": truth[:10] * ([1] * 9 + [1.6]), "error": 0.01}
    pd.DataFrame({**boundary_columns(junctions.boundaries[:10]), **stated}).to_csv(
        tmp_path / "k.csv"
    )
    result = cli("fit", small_file, "--known", tmp_path / "k.csv", "-o", out)
    summary, found = (
        json.loads((out / "summary.json").read_text()),
        pd.read_csv(out / "energies.csv"),
    )
    assert result.code == 0 and set(found["unit"]) == {"J/m2"}
    assert summary["reference"]["energy"] == pytest.approx(0.7, abs=0.015)
    assert found["lower"].lt(truth).mean() > 0.93 and found["upper"].gt(truth).mean() > 0.93
    assert [abs(row["score"]) > 3 for row in summary["known"]] == [False] * 9 + [True]
    assert "disagree" in gbe_jax.verdict(out).reason and "disagree" in result.err


@pytest.mark.long
def test_a_good_law_helps_and_a_wrong_one_does_no_harm():
    junctions, truth = gbe_jax.simulate(300, noise=5.0, twins=0.1, seed=7)
    truth, true_law = truth.ravel() / truth.mean(), toy_energy()
    laws = [
        None,
        lambda m, n: true_law(m, n) ** 0.7,
        lambda m, n: 1 + 0.2 * jnp.cos(9 * jnp.sum(n**4)),
    ]
    fits = [gbe_jax.fit(junctions, mean=law, **SHORT) for law in laws]
    tables = [gbe_jax.predict(each, junctions, capillarity=False) for each in fits]
    plain, good, wrong = (np.std(each["energy"].values - truth) for each in tables)
    assert good < 2 / 3 * plain and wrong < 1.1 * plain
    assert all(((x["lower"] < truth) & (truth < x["upper"])).mean() > 0.9 for x in tables)
    weights = [float(each.posterior["law_weight"].mean()) for each in fits[1:]]
    assert weights == pytest.approx([1 / 0.7, 0], abs=0.3)


@pytest.mark.parametrize(
    ("law", "message"),
    [(lambda m, n: n, "one number"), (lambda m, n: jnp.log(-(m[0, 0] ** 2)), "must be finite")],
)
def test_what_is_no_law_is_refused(small_set, law, message):
    with pytest.raises(InputError, match=message):
        gbe_jax.fit(small_set[0], mean=law)
