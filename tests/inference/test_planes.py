"""Sections through junctions whose energy depends on the plane, made by minimising it."""

from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gbe_jax
from gbe_jax import InputError
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.pointwise import model_of
from gbe_jax.inference.results import Fit
from gbe_jax.inference.settings import Settings
from gbe_jax.io.writers.energy_table import evaluate
from gbe_jax.simulation.sections import cut

pytestmark = pytest.mark.filterwarnings(
    "ignore::gbe_jax.errors.DataWarning", "ignore::gbe_jax.errors.ConvergenceWarning"
)


def energy(misorientation, normal):
    return 1 + (jnp.sum(normal**4) + jnp.sum((normal @ misorientation) ** 4)) / 4


@pytest.fixture(scope="module")
def made():
    return gbe_jax.simulate(500, energy=energy, seed=1)


@pytest.fixture(scope="module")
def base(made):
    with pytest.warns(gbe_jax.ConvergenceWarning):
        idata = gbe_jax.fit(cut(made[0], noise=2), chains=1, warmup=10, draws=60, progress=False)
    return Fit.open(idata)


def with_planes(seen):
    return run_fit(seen, Settings("symmetric", chains=1, warmup=10, draws=60)).fit


@pytest.fixture(scope="module")
def fit(base):
    return with_planes(base.junctions)


@pytest.mark.long
def test_the_command_finds_a_clear_gain_and_gives_the_engines_fit(cli, base, fit, tmp_path):
    base.save(tmp_path / "posterior.nc")
    result = cli("planes", tmp_path, "-o", tmp_path / "planes.nc")
    assert result.code == 0, result.err
    np.testing.assert_allclose(Fit.open(tmp_path / "planes.nc").coefficients, fit.coefficients)


@pytest.mark.long
def test_it_recovers_the_dependence_on_the_plane(made, fit):
    boundaries = made[0].boundaries
    found, truth = gbe_jax.predict(fit, boundaries), made[1].ravel() / made[1].mean()
    assert np.std(found["energy"] - truth) < 0.7 * truth.std()
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.9


@pytest.mark.long
def test_its_energy_function_has_the_predicted_capillarity(made, fit):
    boundaries = made[0].boundaries[:1]
    found = gbe_jax.predict(fit, boundaries)
    at = boundaries.misorientations[0], boundaries.normals_crystal[0]
    value, gradient = jax.jit(jax.value_and_grad(gbe_jax.energy_function(fit), 1))(*at)
    np.testing.assert_allclose(
        value * at[1] + gradient,
        boundaries.orientations_a[0] @ found["capillarity"].values[0],
        atol=1e-3,
    )


@pytest.mark.long
def test_a_sections_own_boundaries_have_their_mean_over_the_planes(fit):
    """A section does not show their planes, and over all planes this energy is constant."""
    energies = gbe_jax.predict(fit, fit.dihedrals, capillarity=False)["energy"]
    assert energies.mean() == pytest.approx(1, abs=1e-3) and energies.std() < 0.03
    assert np.isfinite(gbe_jax.log_likelihood(fit).log_likelihood["angles"]).all()


@pytest.mark.long
def test_it_is_exported_with_its_planes(made, fit, tmp_path):
    assert gbe_jax.export(fit, tmp_path / "table.npz", step=15)
    boundaries = made[0].boundaries
    at = boundaries.misorientations, boundaries.normals_crystal
    tabulated = evaluate(dict(np.load(tmp_path / "table.npz")), *at)
    predicted = gbe_jax.predict(fit, boundaries, capillarity=False)["energy"].to_numpy()
    # So coarse a table misses the low angles, but not the planes.
    assert np.median(np.abs(tabulated - predicted)) < np.median(np.abs(predicted - 1)) / 2


@pytest.mark.long
def test_walls_keep_its_energies_positive(base, x64):
    """Opposite these low-angle boundaries, the angles of 190° ask for a negative energy."""
    seen, rng, count = base.junctions, np.random.default_rng(0), 60
    grains, angles, traces = seen.orientations.copy(), seen.angles.copy(), seen.traces.copy()
    turns = from_axis_angle(rng.normal(size=(count, 3)), rng.uniform(2, 4, count))
    grains[:count, 2] = turns @ grains[:count, 1]
    angles[:count], traces[:count] = (190, 85, 85), np.nan
    known = {"orientations": grains, "traces": traces, "standard_errors": seen.standard_errors}
    seen = Dihedrals.from_arrays(angles, sectioned=True, **known)
    fit = with_planes(seen)
    assert fit.sample_stats["bounces"].any()
    basis = fit.field.at(model_of(fit).sources[0].seen())
    assert -0.005 < (basis @ fit.coefficients.T).min() < 0.02


@pytest.mark.long
def test_traces_in_a_wrong_frame_are_refused(base):
    turns = random_rotations(np.random.default_rng(0), len(base.junctions))[:, None]
    seen = replace(base.junctions, orientations=base.junctions.orientations @ turns)
    with pytest.raises(InputError, match="no clear dependence on the plane"):
        gbe_jax.fit_planes(replace(base, junctions=seen))


def test_fits_without_traces_are_refused(base):
    table = replace(base.junctions, traces=np.nan * base.junctions.traces)
    with pytest.raises(InputError, match="this fit has 0"):
        gbe_jax.fit_planes(replace(base, junctions=table))
    with pytest.raises(InputError, match="needs a misorientation fit"):
        gbe_jax.fit_planes(Path(__file__).parents[1] / "saved" / "format-1-symmetric.nc")
