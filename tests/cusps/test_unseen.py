"""A Σ9 that lies only between two twins."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import gbe_jax
from gbe_jax import Junctions
from gbe_jax.basis.catalogue import UNKNOWN
from gbe_jax.crystal.cusps import half_turn
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.settings import Settings
from gbe_jax.simulation.geometry import join, turn_normals
from gbe_jax.simulation.toy_energy import toy_energy

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::gbe_jax.errors.ConvergenceWarning"),
]


def between_twins(count, rng):
    """Two exact twins of grain 2, and their Σ9 within some degrees of its {114} plane."""
    planes, parents = unit(np.array([[1.0, 1, 1], [1, 1, -1]])), random_rotations(rng, count)
    grains = np.stack([half_turn(planes[1]) @ parents, half_turn(planes[0]) @ parents, parents], 1)
    first, second = (planes @ parents).swapaxes(0, 1)
    parallel = Junctions(grains, first[:, None].repeat(3, axis=1), unit(np.cross(first, second)))
    opening = np.arccos(planes[0] @ planes[1])
    turns = [0, opening, np.pi + opening / 2] + rng.normal(size=(count, 3)) * [0.03, 0.03, 0.15]
    return turn_normals(parallel, turns)


@pytest.fixture(scope="module")
def material():
    """The fit, the Σ9 boundaries, and their true energies on the fit's scale."""
    metal, energies = gbe_jax.simulate(600, noise=2.0, microstructure="annealed")
    pairs = between_twins(150, np.random.default_rng(0))
    fit, unseen = run_fit(join([metal, pairs]), Settings(draws=300)).fit, pairs.boundaries[2::3]
    scale = gbe_jax.predict(fit, metal, capillarity=False)["energy"].mean().item() / energies.mean()
    energy = jax.jit(jax.vmap(toy_energy("m-3m", "annealed")))
    return fit, unseen, scale * np.asarray(energy(unseen.misorientations, unseen.normals_crystal))


def coverage(fit, boundaries, truth):
    table = gbe_jax.predict(fit, boundaries, capillarity=False)
    return ((table["lower"] < truth) & (truth < table["upper"])).mean().item()


def test_its_interval_holds_the_truth_with_or_without_a_cusp(material):
    """Two twins bear any force, so a Σ9 that is a tenth lower would give the same junctions."""
    fit, unseen, truth = material
    assert coverage(fit, unseen, truth) > 0.88
    assert coverage(fit, unseen, 0.9 * truth) > 0.88

    beta = fit.posterior["beta"] * fit.field.by_coefficient(lambda x: UNKNOWN not in x.name)
    without_cones = replace(fit, posterior=fit.posterior.assign(beta=beta))
    assert coverage(without_cones, unseen, 0.9 * truth) < 0.5


def test_the_mean_is_still_one(material):
    fit = material[0]
    energies = gbe_jax.predict(fit, fit.junctions, capillarity=False)["energy"]
    assert energies.mean() == pytest.approx(1, abs=1e-3)
