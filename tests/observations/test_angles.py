from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.cusps.twinning import Twinning
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.observations import stereology
from gbe_jax.observations.angles import AngleNoise, Angles, _young
from gbe_jax.observations.sections import twin_contrast_error
from gbe_jax.simulation.sections import cut
from tests import young

pytestmark = pytest.mark.usefixtures("x64")
NOISE = AngleNoise(1.0, 1.0, 30.0, 1.0, 0.0, 0.0)


def likelihood_of(seen, columnar=False, twinning=None):
    weights = np.ones(len(seen))
    twinning = twinning or Twinning.find(seen, weights)
    return Angles.of(seen, twinning, weights, twin_contrast_error(seen, twinning), columnar)


def test_young_angles_balance_the_tensions_and_survive_wetting():
    angles = np.degrees(jax.jit(_young)(jnp.array([[3.0, 4, 5], [1, 1, 2.5]]).T)[0].T)
    np.testing.assert_allclose(angles[0], [143.13, 126.87, 90], atol=0.02)
    np.testing.assert_allclose(angles[1], [180, 180, 0], atol=3)


def test_a_section_shows_the_true_angle_on_average_with_the_stated_variance():
    one = young.balanced(1, seed=3)
    seen = np.radians(cut(one[np.zeros(40_000, int)], noise=0).angles)
    true = np.radians(one.dihedral_angles[0])
    variances = stereology.BAND_SHARES @ jax.jit(stereology.section_variances)(jnp.cos(true))
    np.testing.assert_allclose(seen.mean(axis=0), true, atol=0.006)
    np.testing.assert_allclose(seen.var(axis=0), variances, rtol=0.05)


def test_the_density_of_a_section_integrates_to_one():
    first, second = np.mgrid[2:240:4, 2:240:4].reshape(2, -1)
    angles = np.column_stack([first, second, 360 - first - second])[first + second < 360]
    turns = np.broadcast_to(random_rotations(np.random.default_rng(0), 3), (len(angles), 3, 3, 3))
    errors = np.full(angles.shape, [5, 7, 8])
    grid = Dihedrals.from_arrays(angles, sectioned=True, orientations=turns, standard_errors=errors)
    likelihood = likelihood_of(grid, twinning=Twinning.of(grid, [], np.ones(len(grid))))
    densities = jax.jit(Angles.__call__)(
        likelihood, jnp.full(angles.shape, jnp.array([0.8, 1, 1.1])), NOISE
    )
    assert np.exp(densities).sum() * np.radians(4) ** 2 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("twins", "columnar"), [(0, False), (1, False), (0, True)])
def test_the_likelihood_peaks_at_the_true_energy(twins, columnar):
    """The mixture is not the exact density, and twins bear torques: neither may bias it."""
    junctions = young.balanced(4000, twins)
    seen = (
        replace(Dihedrals.from_junctions(junctions), sectioned=np.ones(4000, bool))
        if columnar
        else cut(junctions)
    )
    likelihood = likelihood_of(seen, columnar)
    energies = young.energy(seen.misorientations)
    energies[:, 0] = young.TWIN if twins else energies[:, 0]
    # Stretch the contrasts.
    stretches = np.linspace(0.9, 1.1, 41)
    scores = jax.jit(jax.vmap(lambda at: likelihood(1 + at * (energies - 1), NOISE).sum()))(
        stretches
    )
    assert stretches[scores.argmax()] == pytest.approx(1, abs=0.011 if twins or columnar else 0.031)


def twin_peak(seen, noise):
    likelihood = likelihood_of(seen)
    energies, tried = jnp.asarray(young.energy(seen.misorientations)), np.linspace(0, 0.3, 121)
    scores = jax.jit(jax.vmap(lambda at: likelihood(energies.at[:, 0].set(at), noise).sum()))(tried)
    return tried[scores.argmax()]


def test_strays_do_not_raise_a_twin_but_rounding_that_is_left_lowers_it():
    seen = cut(young.balanced(3000, twins=1), noise=8)
    seen = replace(seen, contrast_errors=np.full(len(seen), 0.05))
    true = twin_peak(seen, NOISE)
    assert twin_peak(seen, NOISE._replace(rounding_left=1.0)) == pytest.approx(
        true - 0.04, abs=0.01
    )
    angles = seen.angles.copy()
    angles[:300] = cut(young.balanced(400), noise=8).angles[:300]
    spoiled = replace(seen, angles=angles)
    assert twin_peak(spoiled, NOISE) > true + 0.03
    assert twin_peak(spoiled, NOISE._replace(stray_share=0.1)) == pytest.approx(true, abs=0.01)
