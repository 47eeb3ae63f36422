"""Run the example of each public name, with the names that docs/api.md takes as given."""

import doctest
import inspect
import shutil
from typing import Any

import jax
import numpy as np
import numpyro
import pytest

import gbe_jax
import gbe_jax.numpyro
from gbe_jax.simulation.mosaics import make_mosaic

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


@pytest.fixture(scope="module")
def ebsd_fit(tmp_path_factory):
    x, y, angles = make_mosaic(300, 22).scan()
    path = tmp_path_factory.mktemp("ebsd") / "map.ang"
    np.savetxt(path, np.c_[np.radians(angles), x, y], "%.4f", header="MaterialName\nSymmetry 43")
    with pytest.warns(gbe_jax.DataWarning):  # its angles have nothing to do with its orientations
        return gbe_jax.fit(path, map=True)


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_function_has_an_example_and_a_return_type(name):
    assert name in EXAMPLES
    assert inspect.signature(PUBLIC[name]).return_annotation not in (Any, inspect.Signature.empty)


def is_long(test):
    return any(call in test.docstring for call in ("compare(", "fit_planes("))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * is_long(test))
        for name, test in EXAMPLES.items()
    ],
)
def test_the_example_runs(name, request, small_set, small_file, tmp_path, monkeypatch):
    shutil.copy(small_file, tmp_path / "triples.dat")
    monkeypatch.chdir(tmp_path)
    test, report = EXAMPLES[name], []
    test.globs = {"gbe_jax": gbe_jax, "jax": jax, "np": np, "numpyro": numpyro}
    test.globs |= {"Boundaries": gbe_jax.Boundaries, "junctions": small_set[0]}
    for given, fixture in [("idata", "small_fit"), ("ebsd_fit", "ebsd_fit")]:
        if any(given in example.source for example in test.examples):
            test.globs[given] = request.getfixturevalue(fixture)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    with jax.enable_x64(name.startswith("gbe_jax.numpyro.")):
        failed, _ = runner.run(test, out=report.append)
    assert not failed, "".join(report)
