import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from gbe_jax.crystal.boundaries import Boundaries, equivalents
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.embedding import embed, misorientation_zone
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.crystal.symmetry import LAUE_GROUPS
from gbe_jax.fields.bumps import profile
from gbe_jax.fields.centres import Level, choose_levels
from gbe_jax.fields.symmetric import SymmetricField

pytestmark = pytest.mark.usefixtures("x64")


def scipy_profile(squared):
    spline = BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False)
    return 1.5 * np.nan_to_num(spline(2 * np.sqrt(np.maximum(squared, 0))))


def random_boundaries(rng, count):
    return random_rotations(rng, count), unit(rng.normal(size=(count, 3)))


@pytest.fixture(scope="module")
def field(small_set):
    diagonal = unit([1, 1, 1])
    cusps = [
        make(diagonal, "m-3m")
        for make in (Cusp.twin, Cusp.twin_misorientation, Cusp.facet, Cusp.tilt)
    ]
    return SymmetricField.from_boundaries(small_set[0].boundaries, "m-3m", cusps)


def test_profile_is_a_cubic_b_spline_with_a_finite_slope_at_its_centre():
    squared = np.linspace(0, 1.2, 50)
    np.testing.assert_allclose(profile(squared), scipy_profile(squared), atol=1e-12)
    assert jax.grad(profile)(0.0) == pytest.approx(-6, abs=1e-4)


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_basis_equals_the_sum_over_every_symmetry_image(symmetry):
    rng = np.random.default_rng(1)
    centres, (matrices, normals) = random_boundaries(rng, 6), random_boundaries(rng, 40)
    radii = np.linspace(0.3, 1.6, 6)
    level = Level.of(embed(*centres), (1.0, 0.2, 0.2), radii)
    values = SymmetricField.from_levels({"all": level}, symmetry).values(matrices, normals)

    image_matrices, image_normals = (array[:, :, None] for array in equivalents(*centres, symmetry))
    in_b = np.einsum("...ji,...j->...i", matrices, normals)
    image_in_b = np.einsum("...ji,...j->...i", image_matrices, image_normals)
    squared = np.sum((matrices - image_matrices) ** 2, axis=(-2, -1)) / 2
    squared += 0.2 * np.sum((normals - image_normals) ** 2 + (in_b - image_in_b) ** 2, axis=-1)
    expected = scipy_profile(squared / radii[:, None, None] ** 2).sum(axis=1).T
    assert expected.max() > 0.01
    np.testing.assert_allclose(values, expected, atol=1e-10)


def test_no_image_of_a_real_basis_is_pruned_wrongly(field):
    """Ridges and special centres too: the sum over all images is a whole multiple of each."""
    matrices, normals = random_boundaries(np.random.default_rng(2), 12)
    points = embed(*equivalents(matrices, normals, "m-3m"))
    bumps = Level(field.centres[: field.num_bumps], field.weights[: field.num_bumps])
    values = np.asarray(
        SymmetricField.from_levels({"all": bumps}, "m-3m").values(matrices, normals)
    )
    for column in range(0, field.num_bumps, 3):
        centre, weights = field.centres[column], field.weights[column]
        squared = weights[0] * (
            np.linalg.norm(centre[:9].reshape(3, 3), "nuc") - points[..., :9] @ centre[:9]
        )
        squared += np.square(points[..., 9:] - centre[9:]) @ weights[1:].repeat(3)
        expected = scipy_profile(squared).sum(axis=1)
        repeats = np.round(expected.sum() / values[:, column].sum()) if expected.any() else 1
        np.testing.assert_allclose(repeats * values[:, column], expected, atol=1e-8)


def test_tabulated_derivatives_match_differences_and_the_pure_function(field):
    rng = np.random.default_rng(3)
    matrices, normals = random_boundaries(rng, 150)
    tangents = unit(np.cross(normals, rng.normal(size=normals.shape)))
    beta, step = rng.normal(size=field.num_coefficients), 1e-4
    behind, here, ahead = (
        field.values(matrices, np.cos(angle) * normals + np.sin(angle) * tangents) @ beta
        for angle in (-step, 0, step)
    )
    entries, rows = field.tabulate(matrices, normals, tangents, order=2)
    _, slopes, curvatures = (entries[rows] @ beta).T
    np.testing.assert_allclose(slopes, (ahead - behind) / (2 * step), atol=1e-3)
    np.testing.assert_allclose(curvatures, (ahead - 2 * here + behind) / step**2, atol=0.5)
    assert curvatures.std() > 10

    vectors = jax.vmap(field.capillarity, (None, 0, 0))(beta, matrices[:20], normals[:20])
    np.testing.assert_allclose(np.vecdot(vectors, normals[:20]), here[:20], atol=1e-9)
    np.testing.assert_allclose(np.vecdot(vectors, tangents[:20]), slopes[:20], atol=1e-9)


def test_cones_equal_the_sum_over_every_image(field):
    rng = np.random.default_rng(6)
    near = from_axis_angle(rng.normal(size=(60, 3)), rng.uniform(0, 20, 60))
    matrices, normals = (
        near @ from_axis_angle([1, 1, 1], 60),
        unit(1 + rng.normal(size=(60, 3)) / 3),
    )
    points, values = embed(*equivalents(matrices, normals, "m-3m")), field.values(matrices, normals)
    for column in range(field.num_bumps, len(field.centres)):
        weights = np.repeat(field.weights[column] * [0.5, 1, 1], [9, 3, 3])
        squares = (points - field.centres[column]) ** 2 * weights
        turns = np.minimum(np.sqrt(squares[..., :9].sum(axis=-1)), 1)
        profiles = 1 - turns * (1 - np.log(turns))
        if weights[9]:
            profiles *= (
                np.maximum(1 - np.sqrt(squares[..., 9:].sum(axis=-1) + turns**2 / 4), 0) ** 2
            )
        profiles /= np.sqrt(2 * weights[9]) if weights[0] and weights[9] else 1
        ratios = profiles.sum(axis=1) / np.maximum(values[:, column], 1e-12)
        ratios = ratios[np.asarray(values[:, column]) > 1e-6]  # images that coincide count once
        np.testing.assert_allclose(ratios, np.round(ratios[0]), rtol=1e-6)


def test_the_basis_runs_continuously_into_a_twin_and_into_zero_misorientation(field):
    offsets = np.array([0, 1e-5, 1e-3])
    for angle in (0, 60):
        turns = from_axis_angle([1, 1, 1], angle) @ from_axis_angle([3, -1, 2], offsets)
        tip, beside, further = np.asarray(
            field.values(turns, from_axis_angle([1, 0, 0], offsets) @ unit([1, 1, 1]))
        )
        assert np.abs(beside - tip).max() < np.abs(further - tip).max() / 30 < 0.005
        assert tip.any() == (angle > 0)


@given(
    axis=st.sampled_from([(1, 0, 0), (1, 1, 0), (1, 1, 1), (3, 1, 2)]),
    angle=st.sampled_from([0, 45, 60, 90, 180]) | st.floats(0, 180),
    normal=st.tuples(*[st.integers(-3, 3)] * 3).filter(any),
)
def test_equivalent_descriptions_share_their_basis(field, axis, angle, normal):
    matrices, normals = equivalents(from_axis_angle(axis, angle), unit(normal), "m-3m")
    assert np.ptp(np.asarray(field.values(matrices[::19], normals[::19])), axis=0).max() < 1e-9


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_clearance_never_exceeds_the_distance_to_the_zone(symmetry):
    rng, zone = np.random.default_rng(4), misorientation_zone(symmetry)
    inside = zone.reduce(embed(*random_boundaries(rng, 500)))[:, :9]
    rotation = random_rotations(rng).ravel()
    images = zone.operators[:, :9, :9] @ rotation
    distances = np.sqrt(np.maximum(3 - (images @ inside.T).max(axis=1), 0))
    assert (zone.clearance(rotation[None])[0] <= distances + 1e-9).all()


def test_the_basis_grows_with_the_data_and_follows_crowds():
    rng = np.random.default_rng(5)
    scattered = embed(*random_boundaries(rng, 2000))
    near = from_axis_angle(rng.normal(size=(300, 3)), 1.0) @ from_axis_angle([1, 2, 3], 40)
    crowd = Boundaries.from_crystal(near, [0, 3, 1])
    few, many = choose_levels(scattered[:200], "m-3m"), choose_levels(scattered, "m-3m")
    assert len(many["fine boundaries"].centres) > len(few["fine boundaries"].centres)
    assert "crowds" not in many

    points = np.vstack([scattered, embed(crowd.misorientations, crowd.normals_crystal)])
    crowds = SymmetricField.from_levels({"": choose_levels(points, "m-3m")["crowds"]}, "m-3m")
    assert crowds.values(crowd.misorientations, crowd.normals_crystal).max(axis=1).min() > 0.5


def test_a_blurred_facet_is_the_sharp_one_averaged_over_the_noise(field):
    rng, blur, pole = np.random.default_rng(0), np.radians(3), unit([1, 1, 1])
    matrix, across = from_axis_angle([3, 1, 0], 35), unit([1, -1, 0])
    normal = unit(pole + 0.15 * across)
    noisy = unit(normal + rng.normal(0, blur, (4000, 3)))
    cone = np.argmax(field.members("cones at {111} facet")) + 1
    sharp = np.asarray(field.values(np.tile(matrix, (4001, 1, 1)), np.vstack([normal, noisy])))
    entries, rows = field.tabulate(matrix[None], normal[None], across[None], order=0, blurs=blur)
    change = sharp[1:, cone].mean() - sharp[0, cone]
    assert 0 > change > 1.1 * (entries[rows[0], 0, cone] - sharp[0, cone])
