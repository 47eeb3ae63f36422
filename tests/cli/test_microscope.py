"""From a simulated microscope, through `extract` and `fit`, to the report and its figures."""

import json

import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax.data.pictures import Picture
from gbe_jax.inference.results import Fit
from gbe_jax.io.loading import load_dihedrals, read_sources
from gbe_jax.simulation.microscope import Microscope
from gbe_jax.simulation.specimen import Specimen

ARTEFACTS = ["--probe", 0.6, 1.2, "--unindexed", 0.1, "--clean-up", "--noise", 0.3, "--shear", 0.08]
ARTEFACTS += ["--turn", 25]


def coverage(found, true, kinds):
    is_general = kinds == "general"
    true = true / true[is_general].mean() * found["energy"].values[is_general].mean()
    is_inside = (found["lower"].values < true) & (true < found["upper"].values)
    return pd.Series(is_inside).groupby(kinds).mean()


@pytest.mark.long
def test_the_intervals_of_cleaned_maps_hold_every_kind():
    """One map's low angles share a few coefficients and miss together, so this takes several."""
    artefacts = {"unindexed": 0.1, "clean_up": True, "noise": 0.3, "shear": 0.08, "turn": 25}
    microscope = Microscope(probe=(1.2, 2.4), **artefacts)
    shares, uppers = [], []
    for seed in range(8):
        specimen = Specimen.of(900, twins=0.8, seed=seed)
        scan = gbe_jax.EBSDMap.from_arrays(*specimen.scan(microscope, 26, seed))
        fit = gbe_jax.fit(scan, chains=1, warmup=50, draws=600, progress=False)
        boundaries, true, kinds = specimen.truth()
        shares.append(coverage(found := gbe_jax.predict(fit, boundaries), true, kinds))
        uppers.append(found["upper"].values[kinds == "coherent_twin"].max())
    assert pd.DataFrame(shares).mean().min() > 0.9
    assert np.mean(uppers) < 0.2


@pytest.mark.long
def test_a_cleaned_map_gives_its_twin_and_shows_its_measurement(cli, tmp_path):
    scan, out = tmp_path / "map.ang.gz", tmp_path / "out"
    sizes = ["--grains", 900, "--grain-size", 13, "--step", 0.5, "--twins", 0.8]
    assert cli("simulate", "-o", scan, *sizes, *ARTEFACTS).code == 0
    result = cli("fit", scan, "-o", out, "--chains", 1, "--warmup", 50, "--draws", 600)
    assert "rounded the junctions" in result.err and "a shear of 0.0" in result.err

    truth = pd.read_csv(tmp_path / "map.truth.csv")
    found = gbe_jax.predict(out, gbe_jax.read_boundaries(tmp_path / "map.truth.csv"))
    covered = coverage(found, truth["true_energy"], truth["kind"])
    assert covered[["general", "coherent_twin"]].min() > 0.9

    (summary,) = json.loads((out / "summary.json").read_text())["angles"]["maps"]
    assert summary["shear"] == pytest.approx(0.08, abs=0.02)
    dropped = summary["num_found"] - summary["num_measured"]
    assert sum(summary["dropped"].values()) == dropped > 0
    page = (out / "report.html").read_text()
    for words in (
        "Rounding",
        "Distortion",
        "The measurement",
        f"{dropped} of the",
        "coherent Σ3 is",
    ):
        assert words in page

    colours = gbe_jax.plot_map(out).axes[0].collections[0].get_array()
    assert np.sum(colours < 0.2) > 0.7 * np.sum(truth["kind"] == "coherent_twin") / 2

    figure = gbe_jax.plot_measurement(out, window=(20, 60, 30, 55))
    axes = figure.axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == ((20, 60), (55, 30))
    assert [len(line.get_xdata()) for line in axes.lines] == [dropped, summary["num_measured"]]
    assert len(axes.collections[0].get_segments()) == 3 * summary["num_measured"]
    assert axes.artists[0].txt_label.get_text() == "10 map units"
    assert cli("plot", out, "--window", 20, 60, 30, 55, "-o", tmp_path / "zoom.pdf").code == 0
    outside = cli("plot", out, "--window", 900, 950, 0, 50, "-o", tmp_path / "zoom.pdf")
    assert outside.code == 2 and "runs from x =" in outside.err

    saved, made = Picture.unpack(Fit.open(out).maps, 0), read_sources(scan)[0].section.picture
    assert saved.grid == made.grid
    np.testing.assert_array_equal(saved[1:3], made[1:3])


@pytest.mark.parametrize(("symmetry", "grid"), [("m-3m", "square"), ("6/mmm", "hexagonal")])
@pytest.mark.long
def test_an_extracted_table_holds_all_that_a_fit_takes_from_its_maps(cli, tmp_path, symmetry, grid):
    from orix.io import load

    (maps := tmp_path / "maps").mkdir()
    for seed in (0, 1):
        options = ["--grains", 150, "--symmetry", symmetry, "--grid", grid, "--seed", seed]
        cli("simulate", "-o", maps / f"{seed}.ang", "--unindexed", 0.03, "--twins", 0.7, *options)
    if grid == "square":  # orix has no other
        other = load(maps / "0.ang")
        assert other.phases[0].point_group.laue.name == symmetry
        assert (~other.is_indexed).mean() == pytest.approx(0.03, abs=0.002)
    assert "end the output's name in .csv" in cli("extract", maps, "-o", tmp_path / "a.dat").err
    assert cli("extract", maps, "-o", tmp_path / "angles.csv").code == 0

    direct, read = load_dihedrals(maps), load_dihedrals(tmp_path / "angles.csv")
    assert read.symmetry == symmetry and np.isfinite(read.traces).all()
    for name, array in direct.arrays().items():
        if name not in ("sources", "grain_ids"):
            np.testing.assert_allclose(read.arrays()[name], array, rtol=1e-6, atol=1e-6)
    # A table is one source, so it numbers the grains of its second map on from those of the first.
    starts = direct.sources[:, None] * (direct.grain_ids.max() + 1)
    np.testing.assert_array_equal(read.grain_ids, starts + direct.grain_ids)
    alone = load_dihedrals(maps / "0.ang").contrast_errors
    assert (direct.contrast_errors[: len(alone)] < alone).all()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.dat", ["--probe", 1, 2], "--probe is for a map"),
        ("a.ang", ["--junctions", 10], "a map takes --grains"),
        ("a.ang", ["--grid", "round"], "square, hexagonal"),
        ("a.ang", ["--step", 0], "the step must be"),
        ("a.ang", ["--grains", 150, "--step", 10], "grain size, in steps"),
    ],
)
def test_what_cannot_be_simulated_is_explained(cli, tmp_path, name, options, message):
    result = cli("simulate", "-o", tmp_path / name, *options)
    assert result.code == 2 and message in result.err
    assert not list(tmp_path.iterdir())
