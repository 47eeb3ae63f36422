"""Several samples in one model, on angles that Young's equation gives in closed form."""

import json

import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax import InputError
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.io.writers.dihedral_tables import write_dihedral_table

SHORT = {"chains": 2, "draws": 400, "progress": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore::gbe_jax.DataWarning", "ignore::gbe_jax.ConvergenceWarning"
)


def sample(depth, noise, seed, share=0.3):
    """In a `share` of the junctions, one boundary of 3° to 8° has the energy 1 − `depth`."""
    rng = np.random.default_rng(seed)
    grains, is_low = random_rotations(rng, 500, 3), rng.random(500) < share
    turns = from_axis_angle(rng.normal(size=(500, 3)), rng.uniform(3, 8, 500))
    grains[is_low, 2] = (turns @ grains[:, 1])[is_low]
    widest = 2 * np.degrees(np.arccos((1 - depth * is_low) / 2))
    errors = rng.normal(0, noise, (500, 3))
    angles = np.column_stack([widest, 180 - widest / 2, 180 - widest / 2])
    angles += errors - np.roll(errors, 1, axis=1)
    return Dihedrals.from_arrays(angles, sectioned=False, orientations=grains)


@pytest.mark.long
def test_the_command_finds_a_change_and_keeps_a_record(cli, tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in ("before", "<b>after", "again")]
    for path, own in zip(paths, [(0.4, 3, 0), (0.2, 5, 1), (0.4, 8, 2, 0.15)], strict=True):
        write_dihedral_table(sample(*own), path)
    (tmp_path / "at.csv").write_text("0,0,0,3,4,0,0,0,1\n0,0,0,30,20,10,0,0,1\n")
    result = cli("compare", *paths, "--at", tmp_path / "at.csv", "-o", out := tmp_path / "out")
    assert result.code == 0 and "The samples differ" in result.err

    summary, table = (
        json.loads((out / "summary.json").read_text()),
        pd.read_csv(out / "differences.csv"),
    )
    assert summary["differs"] is True and [len(x["sha256"]) for x in summary["inputs"]] == [64] * 3
    assert [x["sample"] for x in summary["changes"] if x["changed"]] == ["<b>after"]
    assert list(table)[:3] == ["difference", "lower", "upper"] and table["lower"][0] > 0.1
    assert (table["lower"] < [0.2, 0, 0, 0]).all() and (table["upper"] > [0.2, 0, 0, 0]).all()
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "one factor cannot be seen" in page and "<b>after" not in page

    again = gbe_jax.predict(out, gbe_jax.read_boundaries(tmp_path / "at.csv"))
    np.testing.assert_allclose(again["difference"].values.ravel(), table["difference"], atol=1e-5)
    assert cli("plot", out, "-o", tmp_path / "numbers.csv").code == 0
    assert "low angle" in pd.read_csv(tmp_path / "numbers.csv")["name"].tolist()
    assert "is a comparison" in cli("export", out, "-o", tmp_path / "a.csv").err


@pytest.mark.long
def test_noise_and_texture_are_no_change_and_a_fit_is_a_sample(small_fit):
    other = gbe_jax.simulate(300, noise=6.0, twins=0.1, texture=25, seed=5)[0]
    result = gbe_jax.compare({"fit": small_fit, "other": other}, at=other[:50].boundaries, **SHORT)
    table = result.differences
    assert (
        not table.attrs["differs"] and ((table["lower"] < 0) & (table["upper"] > 0)).mean() > 0.95
    )


@pytest.mark.long
def test_separate_fits_have_independent_draws():
    fits = [gbe_jax.fit(sample(0.4, 5, seed), seed=0, **SHORT) for seed in range(2)]
    draws = [gbe_jax.sample_energies(each, "sigma5 (310)", 800).values.ravel() for each in fits]
    assert abs(np.corrcoef(*draws)[0, 1]) < 0.15


@pytest.mark.parametrize(("count", "message"), [(1, "two or more"), (2, "given twice")])
def test_samples_must_be_several(small_file, count, message):
    with pytest.raises(InputError, match=message):
        gbe_jax.compare([small_file] * count)


def test_samples_must_be_of_one_material(small_set):
    from dataclasses import replace

    with pytest.raises(InputError, match="symmetry"):
        gbe_jax.compare([small_set[0], replace(small_set[0], symmetry="6/mmm")])
