"""Run the example of each public name, with the names that docs/api.md takes as given."""

import doctest
import shutil

import jax
import numpy as np
import numpyro
import pytest

import gbe_jax
import gbe_jax.numpyro

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (gbe_jax, gbe_jax.numpyro)
    for name in module.__all__
} | {"gbe_jax.exact_hmc": gbe_jax.exact_hmc.__call__}
EXAMPLES = {
    test.name: test
    for name, value in PUBLIC.items()
    if callable(value)
    for test in doctest.DocTestFinder().find(value, name, globs={})
    if test.examples
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, request, small_set, small_file, tmp_path, monkeypatch):
    shutil.copy(small_file, tmp_path / "triples.dat")
    monkeypatch.chdir(tmp_path)
    test, report = EXAMPLES[name], []
    test.globs = {"gbe_jax": gbe_jax, "jax": jax, "np": np, "numpyro": numpyro}
    test.globs |= {"Boundaries": gbe_jax.Boundaries, "junctions": small_set[0]}
    if "idata" in test.docstring:
        test.globs["idata"] = request.getfixturevalue("small_fit")
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    with jax.enable_x64(name.startswith("gbe_jax.numpyro.")):
        failed, _ = runner.run(test, out=report.append)
    assert not failed, "".join(report)
