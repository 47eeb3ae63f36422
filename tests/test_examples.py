"""Run the Python examples of the README and the docs, each page in a folder of its own."""

import re
import shutil
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
TEXTS = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] * ("import numpyro" in text))
        for page, text in TEXTS.items()
        if EXAMPLE.search(text)
    ],
)
def test_the_examples_run_in_order(page, small_file, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    shutil.copy(small_file, tmp_path / "triples.dat")
    monkeypatch.chdir(tmp_path)
    namespace, precision = {"__name__": "__main__"}, jax.config.jax_enable_x64
    try:
        for example in EXAMPLE.finditer(TEXTS[page]):
            # Blank lines in front make a traceback point at the right line of the page.
            padding = "\n" * TEXTS[page].count("\n", 0, example.start(1))
            exec(compile(padding + example[1], ROOT / page, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", precision)
        plt.close("all")


@pytest.mark.parametrize("page", TEXTS)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", TEXTS[page], flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert not [target for target in targets if not ((ROOT / page).parent / target).exists()]
