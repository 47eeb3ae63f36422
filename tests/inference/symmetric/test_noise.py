import jax
import numpy as np
import pytest
from scipy import special, stats

from gbe_jax.inference.symmetric import noise as noise_model
from gbe_jax.inference.symmetric.noise import PRIOR_MEAN, Noise

pytestmark = pytest.mark.usefixtures("x64")


def junction(locks):
    angles = np.radians([[0, 110, 235]])
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    stiffnesses, errors = np.array([[1.0, 0.7, 1.2]]), np.array([[0.0, 0.05, 0.0]])
    features, at_cones = np.zeros((1, 3, 2)), np.array([[1.0, 0.0, 0.0]])
    parts = normals, stiffnesses, errors, features, np.array([locks]), at_cones, np.ones(1), 0.01
    return Noise(*jax.device_put(parts))


def scale_matrix(noise):
    variances, normals = np.add(*noise.variances(PRIOR_MEAN))[0], np.asarray(noise.normals[0])
    tangents = normals @ [[0, 1], [-1, 0]]
    along, across = (axes.T * variances @ axes for axes in (tangents, normals))
    return along + noise_model.RESOLUTION**2 * across


FREEDOM = noise_model.degrees_of_freedom(PRIOR_MEAN)
RESIDUAL = np.array([[0.13, -0.21]])


def test_a_free_junction_is_scipys_bivariate_t():
    noise = junction([0.0, 0, 0])
    expected = stats.multivariate_t(shape=scale_matrix(noise), df=FREEDOM).logpdf(RESIDUAL)
    assert noise.log_likelihoods(PRIOR_MEAN, RESIDUAL)[0] == pytest.approx(expected)


def test_a_locked_boundary_leaves_the_equation_along_its_normal():
    noise = junction([1.0, 0, 0])
    expected = stats.t.logpdf(RESIDUAL[0, 0], FREEDOM, scale=np.sqrt(scale_matrix(noise)[0, 0]))
    for torque in (0, 0.8):
        density = noise.log_likelihoods(PRIOR_MEAN, RESIDUAL + np.array([0, torque]))[0]
        assert density == pytest.approx(expected, abs=1e-4)


def test_two_locked_boundaries_leave_no_equation():
    assert junction([1.0, 0.9, 0]).log_likelihoods(PRIOR_MEAN, RESIDUAL)[0] == 0


def test_at_a_cone_the_equation_fades_gradually_whatever_variance_is_learned():
    parameters = np.append(PRIOR_MEAN[:-1], -30)
    weights = [  # of the equation along boundary 0's tangent
        junction([chance, 0, 0]).scale_matrix(parameters).inverse().quadratic_form(np.eye(2)[1:])[0]
        for chance in np.linspace(0, 0.5, 11)
    ]
    assert 0 < -np.diff(weights).max() <= -np.diff(weights).min() < weights[0] / 3


@pytest.mark.parametrize("equations", [1.0, 2.0])
def test_the_expected_size_is_a_difference_of_digammas(equations):
    expected = special.digamma((3.5 + equations) / 2) - special.digamma(3.5 / 2)
    assert noise_model.expected_size(3.5, equations) == pytest.approx(expected, rel=1e-3)
