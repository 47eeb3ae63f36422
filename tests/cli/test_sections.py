"""From an EBSD file to a report, on a map whose orientations have nothing to do with its angles."""

import json

import numpy as np
import pandas as pd
import pytest
from markupsafe import escape

from gbe_jax.simulation.mosaics import make_mosaic


@pytest.mark.long
def test_a_map_needs_no_option_and_shows_no_false_signal(cli, tmp_path):
    x, y, angles = make_mosaic(180, 13).scan()
    scan, table, out = tmp_path / "$a<b>.ang", tmp_path / "more.csv", tmp_path / "out"
    np.savetxt(scan, np.c_[np.radians(angles), x, y], "%.4f", header="MaterialName\nSymmetry 43")
    assert "junctions measured" in cli("check", scan).out
    rng = np.random.default_rng(0)
    rows = {f"rodrigues_{k}_{axis}": rng.uniform(0, 0.4, 20) for k in "123" for axis in "xyz"}
    rows |= {"angle_1": [np.nan, *[110] * 19], "angle_2": 120, "angle_3": 130}
    pd.DataFrame(rows).to_csv(table)

    result = cli("fit", table, scan, "-o", out, "--map")
    assert result.code == 0 and "NO BETTER" in result.err
    assert "Do not rely on this result" in result.err
    summary = json.loads((out / "summary.json").read_text())
    assert summary["settings"]["model"] == "misorientation"
    assert [each["junction"] for each in summary["junctions_left_out"]] == [1]
    energies = pd.read_csv(out / "energies.csv")
    assert list(energies["source"][[59, 60]]) == [1, 2]
    assert energies["energy"][:3].isna().all() and energies["energy"][3:].std() < 0.05
    page = (out / "report.html").read_text()
    assert "Do not rely on this result" in page and "$a&lt;b&gt;.ang" in page
    assert summary["angles"]["maps"][0]["concerns"]
    for concern in summary["angles"]["maps"][0]["concerns"].values():
        assert page.count(escape(concern[1:])) == 1
    assert page.count("<img") == 6 and "tereogram" not in page

    refused = cli("plot", out, "--kind", "map", "--number", 2, "-o", tmp_path / "map.png")
    assert refused.code == 2 and "no map 2" in refused.err
