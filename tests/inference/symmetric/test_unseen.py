"""A Σ9 that lies only between two twins."""

import numpy as np
import pytest

import gbe_jax
from gbe_jax import Junctions
from gbe_jax.crystal.cusps import half_turn
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.fields.symmetric import UNKNOWN
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.settings import Settings
from gbe_jax.simulation.geometry import join, turn_normals

pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.errors.ConvergenceWarning")


def between_twins(count, rng):
    """Two exact twins of grain 2, and their Σ9 within some degrees of its {114} plane."""
    planes, parents = unit(np.array([[1.0, 1, 1], [1, 1, -1]])), random_rotations(rng, count)
    grains = np.stack([half_turn(planes[1]) @ parents, half_turn(planes[0]) @ parents, parents], 1)
    first, second = (planes @ parents).swapaxes(0, 1)
    parallel = Junctions(grains, first[:, None].repeat(3, axis=1), unit(np.cross(first, second)))
    opening = np.arccos(planes[0] @ planes[1])
    turns = [0, opening, np.pi + opening / 2] + rng.normal(size=(count, 3)) * [0.03, 0.03, 0.15]
    return turn_normals(parallel, turns)


def test_its_interval_is_wide_and_leans_downward_and_the_mean_is_still_one():
    rng = np.random.default_rng(0)
    metal, _ = gbe_jax.simulate(600, noise=2.0, microstructure="annealed")
    pairs = between_twins(150, rng)
    junctions = join([metal, pairs])
    fit = run_fit(junctions, Settings(draws=300)).fit

    unseen = pairs.boundaries[2::3]
    table = gbe_jax.predict(fit, unseen, capillarity=False)
    values = np.asarray(fit.field.values(unseen.misorientations, unseen.normals_crystal))
    with_no_cusp = values @ (fit.coefficients.mean(axis=0) * ~fit.field.members(UNKNOWN))
    assert (table["energy"] < with_no_cusp - 0.02).all()
    assert (table["lower"] < with_no_cusp - 0.15).all() and (table["upper"] > with_no_cusp).all()
    energies = gbe_jax.predict(fit, junctions, capillarity=False)["energy"]
    assert energies.mean() == pytest.approx(1, abs=1e-3)
