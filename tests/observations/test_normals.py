from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from gbe_jax.observations.normals import FEWEST_DEGREES_OF_FREEDOM, IMAGINED_NOISE, Normals

pytestmark = pytest.mark.usefixtures("x64")

EVEN, MEANS, PHASES = np.radians([0, 120, 240]), np.array([0.8, 1.0, 1.1]), np.array([0.3, 2, 4])


def noise_of(degrees, freedom=30.0, count=1):
    """Junctions of no weight have the imagined noise as their unit."""
    shared = np.log((np.radians(degrees) / IMAGINED_NOISE) ** 2 - 0.1)
    return np.tile([shared, 0, -30, np.log(freedom - FEWEST_DEGREES_OF_FREEDOM)], (count, 1))


def wavy(angles, means=MEANS, height=0.08):
    """γ, γ′, the tip's γ and γ″ of three energies with a period of 180°."""
    waves, slopes = (height * f(2 * angles + PHASES) for f in (np.cos, np.sin))
    return np.hstack([means + waves, -2 * slopes, means + 0 * waves, -4 * waves])


@jax.jit
def about(junctions, values, noise):
    found = junctions.about(values, noise, jnp.ones(()))
    return found, found.placement(values, noise).turns, found.log_prob(values, noise)


def placed(measured, noise, locks=(0, 0, 0), energy=wavy):
    """The junctions where they balance, their values, and their log densities."""
    zeros, sites = 0 * measured, measured
    for _ in range(3):
        values = energy(sites)
        junctions = Normals(zeros[:, 0], measured, sites, measured, zeros, zeros + locks)
        junctions, turns, densities = about(junctions, values, noise)
        sites = measured + np.asarray(turns)
    return junctions, values, np.asarray(densities)


def directions(first, second):
    """With these two dihedral angles, and a fixed mean direction."""
    angles = np.column_stack([0 * first, first, first + second])
    return angles - angles.mean(axis=1, keepdims=True) + EVEN.mean()


@pytest.mark.parametrize("locks", [(0, 0, 0), (1, 0, 0), (0.4, 0, 0.3)])
def test_the_density_of_the_dihedral_angles_integrates_to_one(locks):
    grid, step = np.linspace(0, np.radians(270), 150, retstep=True)
    first, second = (each.ravel() for each in np.meshgrid(grid, grid))
    densities = placed(directions(first, second), noise_of(4, count=len(first)), locks)[2]
    is_junction = first + second < 2 * np.pi
    assert np.exp(densities[is_junction]).sum() * step**2 == pytest.approx(1, abs=0.035)


def test_equal_energies_give_scipys_t_about_120_degrees():
    angles = np.radians([[123, 115], [120, 120], [111, 124]])
    noise, shape = noise_of(3, 5, 3), np.radians(3) ** 2 * np.array([[2, -1], [-1, 2]])
    found = placed(directions(*angles.T), noise, energy=lambda at: wavy(at, np.ones(3), 0))[2]
    expected = stats.multivariate_t(np.radians([120, 120]), shape, df=5).logpdf(angles)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_sites_move_to_the_nearest_directions_that_balance():
    measured = EVEN + np.radians([[4.0, -7, 9]])
    junctions, values, _ = placed(measured, noise_of(5))
    sites, (energies, torques, _, curvatures) = (
        np.asarray(junctions.sites[0]),
        np.split(values[0], 4),
    )
    assert abs(np.sum((energies + 1j * torques) * np.exp(1j * sites))) < 2e-3
    # The way back is across the curve on which all balanced directions lie.
    rates = 1j * (energies + curvatures) * np.exp(1j * sites)
    along, back = np.cross(rates.real, rates.imag), measured[0] - sites
    assert abs(along @ back) < 0.01 * np.linalg.norm(along) * np.linalg.norm(back)


@pytest.mark.parametrize(("lock", "is_felt"), [(0.0, True), (1.0, False)])
def test_a_locked_boundary_takes_up_any_torque(lock, is_felt):
    junctions, values, before = placed(EVEN[None], noise := noise_of(3), (lock, 0, 0))
    after = junctions.log_prob(values + 0.5 * np.eye(12)[3], noise)
    assert (abs(after - before) > 1e-6) == is_felt


def test_two_locked_boundaries_leave_no_equation():
    assert placed(EVEN[None], noise_of(3), (1, 1, 0))[2] == 0


def test_the_quadratic_has_the_slopes_of_the_density():
    measured = EVEN + np.radians(np.random.default_rng(0).normal(0, 6, (5, 3)))
    junctions, values, _ = placed(measured, noise := noise_of(4, 5, 5), (0.3, 0, 0.2))
    junctions = replace(junctions, weights=jnp.linspace(0.2, 1, 5))
    slopes = jax.jit(jax.grad(lambda at: junctions.weights @ junctions.log_prob(at, noise)))(values)
    np.testing.assert_allclose(jax.jit(Normals.linearise)(junctions, values, noise).slopes, slopes)


@pytest.mark.parametrize("equations", [1, 2])
def test_the_expected_size_is_a_difference_of_digammas(equations):
    @jax.jit
    def review(observation, values, noise):
        quadratic = observation.linearise(values, noise)
        return observation.review(values, 0 * values[None], noise, quadratic, jnp.zeros(1))

    junctions, values, _ = placed(EVEN[None], noise := noise_of(3, 3.5), (2 - equations, 0, 0))
    expected = special.digamma((3.5 + equations) / 2) - special.digamma(3.5 / 2)
    assert review(junctions, values, noise)["expected"][0] == pytest.approx(expected, rel=1e-3)
