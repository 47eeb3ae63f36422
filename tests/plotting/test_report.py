import base64
import io
import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import gbe_jax
from gbe_jax.cli.outputs import summarise
from gbe_jax.plotting import charts
from gbe_jax.plotting.report import write_fit_report

HOSTILE = "</title><script>alert(1)</script><img src=x onerror='a'>\" &amp; {{ 7*7 }} $\\bad{$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def assert_self_contained(self):
        assert not {"script", "iframe", "object"} & {tag for tag, _ in self.tags}
        addresses = [each[key] for _, each in self.tags for key in ("src", "href") if key in each]
        assert all(address.startswith("data:") for address in addresses)
        sources = [each["src"] for tag, each in self.tags if tag == "img"]
        pictures = [imread(io.BytesIO(base64.b64decode(src.split(",")[1]))) for src in sources]
        assert len(pictures) == 4 + ("A random choice of" in self.text)
        assert all(picture[..., :3].std() > 0.05 for picture in pictures)


def test_every_fit_leaves_a_page_with_its_verdict_first(small_folder):
    page = Page(small_folder / "report.html")
    page.assert_self_contained()
    summary = json.loads((small_folder / "summary.json").read_text())
    topics = ["this result", "convergence", "better than a constant", "noise", "left out"]
    places = [page.text.lower().index(topic) for topic in topics]
    assert max(places) < page.text.index("Energies are relative") < page.text.index("Record")
    assert f"{summary['noise_degrees']:#.3g}°" in page.text


def test_the_familiar_boundaries_and_the_populations(small_folder):
    text = Page(small_folder / "report.html").text
    found = gbe_jax.predict(small_folder, "Σ11 (113)", capillarity=False).isel(boundary=0)
    row = next(line for line in text.splitlines() if line.startswith("Σ11 (113) tilt"))
    assert "{:.3f}\xa0†{:.3f} to {:.3f}".format(*found.data_vars.values()) in row
    assert "†" not in next(line for line in text.splitlines() if line.startswith("Σ3 coherent"))
    assert "rests on a prior" in text
    # The set has added twins, which are both common and cheap.
    assert float(re.search(r"of the population is −([\d.]+)\.\s", text)[1]) > 0.3


@pytest.mark.parametrize("symmetry", ["6/mmm", "-1"])
def test_a_mode_with_hostile_names_under_a_hostile_style(symmetry, known, tmp_path, monkeypatch):
    fit = known(lambda _, normals: 1 + normals[:, 2] ** 2, symmetry, spread=np.nan)
    count = fit.used.sum()
    fixed = {"held_out_ratio": 1.25, "held_out_error": 0.03}
    fixed["residual_degrees"] = ("junction", np.linspace(0, 5, count))
    fit = replace(fit, fixed=xr.Dataset(fixed), settings=fit.settings | {"map": True})
    summary = summarise(fit) | {
        "input": f"{HOSTILE}\udcff",
        "warnings": [HOSTILE],
        "checks": {"warnings": [f"1 {HOSTILE}"]},
        "devices": [HOSTILE],
        "junctions_left_out": [{"junction": 12, "reason": HOSTILE}],
    }
    energies = xr.Dataset({"energy": ("boundary", np.linspace(0.5, 1.5, 3 * count))})
    sizes, predict = [], charts.predict
    monkeypatch.setattr(
        charts,
        "predict",
        lambda *args, **more: sizes.append(len(args[1])) or predict(*args, **more),
    )
    with matplotlib.rc_context({"text.usetex": True, "text.latex.preamble": r"\broken"}):
        write_fit_report(fit, summary, tmp_path / "report.html", energies)
        assert matplotlib.rcParams["text.usetex"]

    page = Page(tmp_path / "report.html")
    page.assert_self_contained()
    assert page.text.count(HOSTILE) == 6  # the name is in the title too
    assert "junction 12" in page.text
    assert "Do not rely on this result" in page.text
    assert "125.0% ± 3.0%" in page.text
    assert "95% interval" not in page.text
    assert len(sizes) == 1 and sizes[0] <= 3000
