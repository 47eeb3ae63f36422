from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from gbe_jax.observations.normals import (
    FEWEST_DEGREES_OF_FREEDOM,
    NOISE_PRIOR,
    RESOLUTION,
    Features,
    Normals,
)

pytestmark = pytest.mark.usefixtures("x64")


ANGLES = np.radians([0, 110, 235])
NORMALS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
TANGENTS = NORMALS @ [[0, 1], [-1, 0]]
STIFFNESSES, ERRORS, UNIT = np.array([1.0, 0.7, 1.2]), np.array([0.0, 0.05, 0.0]), 0.01
NOISE = NOISE_PRIOR.mean[None]
FREEDOM = FEWEST_DEGREES_OF_FREEDOM + np.exp(NOISE_PRIOR.mean[5])
RESIDUAL = np.array([0.13, -0.21])


def junction(locks):
    zeros, at_cones = np.zeros((1, 3)), np.array([[1.0, 0.0, 0.0]])
    features = Features(STIFFNESSES[None], zeros, zeros, 1.0, UNIT, 1.0)
    parts = NORMALS[None], NORMALS[None], ERRORS[None], np.array([locks]), zeros, at_cones
    return jax.device_put(Normals(np.ones(1), *parts, features))


def leaving(residual):
    """Values in which the last two boundaries' energies, free or locked, make this net force."""
    energies = np.append(0, np.linalg.solve(NORMALS[1:].T, residual))
    return jnp.hstack([energies, np.zeros(3), energies, np.zeros(3)])[None]


def scale_matrix(locks):
    """C as the module states it, less the unknown torques."""
    shared, stated, missed = np.exp(NOISE_PRIOR.mean[:3])
    measurement = (UNIT * (0.1 + shared) + stated * ERRORS**2) * STIFFNESSES**2
    variances = measurement + UNIT * missed * (1 - np.array(locks))
    along, across = (axes.T * variances @ axes for axes in (TANGENTS, NORMALS))
    return along + RESOLUTION**2 * across


def test_a_free_junction_is_scipys_bivariate_t():
    expected = stats.multivariate_t(shape=scale_matrix([0, 0, 0]), df=FREEDOM).logpdf(RESIDUAL)
    assert junction([0.0, 0, 0]).log_prob(leaving(RESIDUAL), NOISE)[0] == pytest.approx(expected)


def test_a_locked_boundary_leaves_the_equation_along_its_normal():
    expected = stats.t.logpdf(RESIDUAL[0], FREEDOM, scale=np.sqrt(scale_matrix([1, 0, 0])[0, 0]))
    for torque in (0, 0.8):
        density = junction([1.0, 0, 0]).log_prob(leaving(RESIDUAL + torque * TANGENTS[0]), NOISE)
        assert density[0] == pytest.approx(expected, abs=1e-4)


def test_two_locked_boundaries_leave_no_equation():
    assert junction([1.0, 0.9, 0]).log_prob(leaving(RESIDUAL), NOISE)[0] == 0


def test_a_shared_vote_tempers_each_state_of_the_locks_and_not_their_sum():
    """Only then are the draws of `augment` conditionals of the density that is sampled."""
    plain = replace(junction([0.3, 0, 0]), weights=jnp.full(1, 0.25))
    free, noise = leaving(RESIDUAL), jnp.asarray(NOISE)
    values, locked = free.at[0, 6].set(0.5), leaving(RESIDUAL + 0.5 * NORMALS[0])
    terms = np.array([0.7, 0.3]) * np.exp([plain.log_prob(x, noise)[0] / 4 for x in (free, locked)])
    found = plain.with_latents().log_prob(values, noise)[0] / 4
    assert found == pytest.approx(np.log(terms.sum()))


def test_at_a_cone_the_equation_fades_gradually_whatever_variance_is_learned():
    noise = jnp.asarray(NOISE).at[0, -1].set(-30)
    weights = [  # of the equation along boundary 0's tangent
        junction([chance, 0, 0])._scale(noise).inverse().quadratic_form(TANGENTS[:1])[0]
        for chance in np.linspace(0, 0.5, 11)
    ]
    assert 0 < -np.diff(weights).max() <= -np.diff(weights).min() < weights[0] / 3


@pytest.mark.parametrize("equations", [1, 2])
def test_the_expected_size_is_a_difference_of_digammas(equations):
    @jax.jit
    def review(observation, values, noise):
        quadratic = observation.linearise(values, noise)
        return observation.review(values, 0 * values[None], noise, quadratic, jnp.zeros(1))

    noise = jnp.asarray(NOISE).at[0, 5].set(np.log(3.5 - FEWEST_DEGREES_OF_FREEDOM))
    found = review(junction([2.0 - equations, 0, 0]), leaving(RESIDUAL), noise)["expected"]
    expected = special.digamma((3.5 + equations) / 2) - special.digamma(3.5 / 2)
    assert found[0] == pytest.approx(expected, rel=1e-3)
