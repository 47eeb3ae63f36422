"""Fits that a release saved still give what it gave. See tests/saved/make.py.

Beside each fit, the .npz holds what release 0.2 gives from it, or the later one that made it.
A .csv holds the predictions of the code that made the fit, to fewer digits.
"""

from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import gbe_jax
from gbe_jax.cusps.locking import Locks
from gbe_jax.cusps.saving import load_traps
from gbe_jax.inference.results import Fit

SAVED = Path(__file__).with_name("saved")
COLUMNS = ("energy", "lower", "upper")


def saved(pattern="*.nc", having=None):
    """A test for each fit, or for those whose record has some array."""
    paths = [path.with_suffix(".nc") for path in sorted(SAVED.glob(pattern))]
    paths = [path for path in paths if having is None or having in released(path)]
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def released(path):
    with np.load(path.with_suffix(".npz")) as arrays:
        return dict(arrays)


def probes(path):
    names, arrays = ("orientations_a", "orientations_b", "normals_sample"), released(path)
    return gbe_jax.Boundaries.from_arrays(*(arrays[name] for name in names))


def assert_released(found, path, name):
    np.testing.assert_allclose(found, released(path)[name], rtol=1e-6, atol=1e-6, err_msg=name)


def assert_released_capillarity(predicted, path, at, name):
    """At a cusp or a fold ξ has no value, and the processor's rounding picks a side."""
    found, is_defined = predicted["capillarity"].to_numpy(), np.ones(len(at), bool)
    for nudge in 1e-6 * np.array([[0.3, 0.5, 0.8], [-0.3, -0.5, -0.8]]):
        turn = Rotation.from_rotvec(nudge).as_matrix()
        near = at.orientations_a @ turn, at.orientations_b, at.normals_sample + nudge[::-1]
        moved = gbe_jax.predict(path, gbe_jax.Boundaries.from_arrays(*near))["capillarity"]
        is_defined &= np.abs(moved.to_numpy() - found).max(axis=1) < 1e-4
    assert is_defined.mean() > 0.4
    expected = released(path)[name]
    np.testing.assert_allclose(found[is_defined], expected[is_defined], rtol=1e-6, atol=1e-6)


@saved("format-*.csv")
def test_predictions_are_those_of_the_code_that_made_the_fit(path):
    expected = np.genfromtxt(path.with_suffix(".csv"), delimiter=",", names=True)
    predicted = gbe_jax.predict(path, gbe_jax.read_boundaries(SAVED / "boundaries.csv"))
    for name in expected.dtype.names:
        np.testing.assert_allclose(predicted[name], expected[name], atol=1e-5)


@saved()
def test_predictions_at_and_near_special_boundaries(path):
    predicted = gbe_jax.predict(path, probes(path))
    for name in COLUMNS:
        assert_released(predicted[name], path, name)
    assert_released_capillarity(predicted, path, probes(path), "capillarity")


@saved(having="own_energy")
def test_predictions_at_the_fitted_junctions(path):
    junctions = Fit.open(path).junctions
    predicted = gbe_jax.predict(path, junctions)
    for name in COLUMNS:
        assert_released(predicted[name], path, f"own_{name}")
    assert_released_capillarity(predicted, path, junctions.boundaries, "own_capillarity")


@saved()
def test_joint_draws(path):
    assert_released(gbe_jax.sample_energies(path, probes(path), 8), path, "draws")


@saved()
@pytest.mark.long
def test_one_draw_as_a_function(path, x64):
    at, energy = probes(path), gbe_jax.energy_function(path, draw=3)
    assert_released(
        jax.jit(jax.vmap(energy))(at.misorientations, at.normals_crystal), path, "draw_3"
    )


@saved(having="own_energy")
@pytest.mark.long
def test_each_line_has_a_finite_log_likelihood(path):
    found = gbe_jax.log_likelihood(path).log_likelihood
    expected = {name: x.shape for name, x in released(path).items() if "likelihood" in name}
    if "lock_probability" in (fit := Fit.open(path)).fixed and not path.name.startswith("format-3"):
        # Those releases also gave terms to the lines that have no equation.
        locks = Locks.of(fit.triples, load_traps(fit.fixed))
        empty = np.sum((locks.indeterminacy == 1).sum(axis=1) > 1)
        expected = {name: (*x[:2], x[2] - empty) for name, x in expected.items()}
    assert {f"log_likelihood_{name}": terms.shape for name, terms in found.items()} == expected
    assert all(np.isfinite(terms).all() for terms in found.values())


@pytest.mark.parametrize(
    ("name", "level"),
    [
        ("annealed", "cones at Σ3 {111}"),
        ("faceted", "cones at {100} facet"),
        ("groove", "groove of ridge 3"),
        ("unknown-twin", "cones at unknown "),
        ("hexagonal", "cones at 86.7° twin "),
    ],
)
def test_the_saved_fits_have_each_kind_of_term(name, level):
    with xr.open_dataset(SAVED / f"format-2-{name}.nc", group="posterior") as posterior:
        assert any(each.startswith(level) for each in posterior["level"].to_numpy())
