import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline

from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.parameters import tabulate_parameters
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.paper.additive.field import AdditiveField, spline_basis

pytestmark = pytest.mark.usefixtures("x64")


def test_splines_are_scipys():
    x, knots = np.linspace(0, 1, 41), (np.arange(13) - 3) / 6
    expected = BSpline.design_matrix(x, knots, 3).toarray()
    np.testing.assert_allclose(spline_basis(x, 9), expected, atol=1e-12)


def test_coherent_twin_has_the_papers_parameters():
    twin = equivalents(from_axis_angle([1, 1, 1], 60), unit([1, 1, 1]), "m-3m")
    polar = np.arccos(1 / np.sqrt(3))
    expected = np.tile([np.pi / 6, polar, np.pi / 4, polar, np.pi / 4], (len(twin[1]), 1))
    np.testing.assert_allclose(tabulate_parameters(*twin, "m-3m")[0], expected, atol=1e-7)


@pytest.mark.parametrize("symmetry", ["m-3m", "6/mmm", "-1"])
def test_equivalent_boundaries_have_one_energy(symmetry):
    rng = np.random.default_rng(0)
    field = AdditiveField(np.tile(np.linspace(-np.pi, np.pi, 20), (5, 1)), symmetry)
    coefficients = rng.normal(size=field.num_coefficients)
    axes = [(0, 0, 1), (1, 1, 0), (1, 1, 1)]
    special = [from_axis_angle(axis, angle) for axis in axes for angle in (45, 60, 180)]
    for misorientation in [*special, *random_rotations(rng, 2)]:
        for normal in unit([rng.normal(size=3), (1, 0, 0)]):
            misorientations, normals = equivalents(misorientation, normal, symmetry)
            energies = field.design(misorientations, normals, normals)[0] @ coefficients
            assert np.ptp(energies) < 1e-4


def test_design_and_capillarity_agree_and_have_gradients():
    rng = np.random.default_rng(1)
    misorientations, normals = random_rotations(rng, 4), unit(rng.normal(size=(4, 3)))
    tangents = unit(np.cross(normals, rng.normal(size=(4, 3))))
    field = AdditiveField.from_parameters(rng.uniform(0, 1.5, (50, 5)), "-1", 22)
    coefficients = rng.normal(size=field.num_coefficients)
    saved = AdditiveField.from_dataset(field.to_dataset())

    @jax.jit
    @jax.vmap
    def value_and_slope(misorientation, normal, tangent):
        return jax.jvp(
            lambda n: saved.capillarity(coefficients, misorientation, n), [normal], [tangent]
        )

    vectors, slopes = value_and_slope(misorientations, normals, tangents)
    designs = field.design(misorientations, normals, tangents)
    for design, directions in zip(designs, (normals, tangents), strict=True):
        np.testing.assert_allclose(design @ coefficients, np.vecdot(vectors, directions))
    nudged, _ = value_and_slope(misorientations, normals + 1e-7 * tangents, tangents)
    np.testing.assert_allclose(slopes, (nudged - vectors) / 1e-7, atol=1e-3)
