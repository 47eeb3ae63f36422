import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gbe_jax import InputError, Junctions
from gbe_jax.basis.field import capillarity
from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.herring import Herring, herring_log_likelihood

pytestmark = pytest.mark.usefixtures("x64")


def planar_junction(angles):
    normals = [[np.cos(angle), np.sin(angle), 0] for angle in angles]
    grains = random_rotations(np.random.default_rng(0), 1, 3)
    return Junctions.from_arrays(grains, [normals], [[0, 0, 1]])


def test_youngs_law_balances():
    junctions = planar_junction(np.radians([0, 100, 230]))
    energies = np.sin(np.radians(junctions.dihedral_angles))
    herring = Herring.from_junctions(junctions)
    np.testing.assert_allclose(herring.residuals(energies, 0 * energies), 0, atol=1e-12)
    assert np.linalg.norm(herring.residuals(energies[:, ::-1], 0 * energies)) > 0.1


def test_residual_is_the_cross_product_of_the_capillarity_vectors_with_the_line(small_set):
    def vector(misorientation, normal):
        return capillarity(lambda m, n: 1 + jnp.sum(n**4) + m[0, 1] * n[0], misorientation, normal)

    junctions = small_set[0][:20]
    herring, boundaries = Herring.from_junctions(junctions), junctions.boundaries
    vectors = jax.vmap(vector)(boundaries.misorientations, boundaries.normals_crystal)
    totals = np.einsum("nji,nj->ni", boundaries.orientations_a, vectors).reshape(-1, 3, 3).sum(1)
    np.testing.assert_allclose(
        np.linalg.norm(herring.residuals(*herring.energies_and_torques(vector)), axis=1),
        np.linalg.norm(np.cross(totals, junctions.lines_sample), axis=1),
    )


def test_capillarity_of_an_ellipsoid():
    """For γ = √(nᵀAn), ξ = An/γ."""
    matrix, normal = np.diag([1.0, 2.0, 3.0]), np.array([0.6, 0.0, 0.8])
    vector = capillarity(lambda _, n: jnp.sqrt(n @ matrix @ n), np.eye(3), normal)
    np.testing.assert_allclose(vector, matrix @ normal / np.sqrt(normal @ matrix @ normal))


def test_log_likelihood_matches_scipy():
    residuals, shape = np.random.default_rng(1).normal(size=(5, 2)), 0.09 * np.eye(2)
    gaussian, student = (
        stats.multivariate_normal(cov=shape),
        stats.multivariate_t(shape=shape, df=4),
    )
    np.testing.assert_allclose(herring_log_likelihood(residuals, 0.3), gaussian.logpdf(residuals))
    np.testing.assert_allclose(herring_log_likelihood(residuals, 0.3, 4), student.logpdf(residuals))


def test_a_normal_along_the_line_is_named():
    junctions = planar_junction([0, 2, 4])
    junctions.normals_sample[0, 1] = junctions.lines_sample[0]
    with pytest.raises(InputError, match="junction 1: a normal lies along the line"):
        Herring.from_junctions(junctions)
