"""Sections through junctions whose energy depends on the plane, made by minimising it."""

from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gbe_jax
from gbe_jax import InputError
from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.inference.results import Fit
from gbe_jax.simulation.sections import cut

pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.errors.DataWarning")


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


def test_the_command_recovers_the_dependence_on_the_plane(cli, made, base, tmp_path):
    base.save(tmp_path / "posterior.nc")
    assert cli("planes", tmp_path, "-o", tmp_path / "planes.nc").code == 0
    fit, boundaries = Fit.open(tmp_path / "planes.nc"), made[0].boundaries
    found, truth = gbe_jax.predict(fit, boundaries), made[1].ravel() / made[1].mean()
    assert np.std(found["energy"] - truth) < 0.7 * truth.std()
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.9

    at = boundaries.misorientations[0], boundaries.normals_crystal[0]
    value, gradient = jax.jit(jax.value_and_grad(gbe_jax.energy_function(fit), 1))(*at)
    np.testing.assert_allclose(
        value * at[1] + gradient,
        boundaries.orientations_a[0] @ found["capillarity"].values[0],
        atol=1e-3,
    )
    # A section does not show its own boundaries' planes, so nothing may be said of those.
    with pytest.raises(InputError, match="does not show"):
        gbe_jax.predict(fit, base.dihedrals)
    with pytest.raises(InputError, match="needs a misorientation fit"):
        gbe_jax.log_likelihood(fit)
    with pytest.raises(InputError, match="export the misorientation fit"):
        gbe_jax.export(fit, tmp_path / "table.npz")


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
        gbe_jax.fit_planes(Path(__file__).parents[2] / "saved" / "format-1-symmetric.nc")
