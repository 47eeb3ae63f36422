import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.special import xlogy

from gbe_jax.basis import catalogue, expansion, tables
from gbe_jax.basis.bumps import profile
from gbe_jax.basis.centres import Centres, crowds
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.tables import Sites, tabulate
from gbe_jax.basis.terms import Bias, Bumps, Cones, Level
from gbe_jax.basis.twins import Twin
from gbe_jax.crystal.boundaries import Boundaries, equivalents
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.embedding import embed, misorientation_zone
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.crystal.symmetry import LAUE_GROUPS
from gbe_jax.io.netcdf import read_tree, write_tree

pytestmark = pytest.mark.usefixtures("x64")


def scipy_profile(squared):
    spline = BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False)
    return 1.5 * np.nan_to_num(spline(2 * np.sqrt(np.maximum(squared, 0))))


def random_boundaries(rng, count):
    return random_rotations(rng, count), unit(rng.normal(size=(count, 3)))


def of_bumps(centres, symmetry="m-3m"):
    """With no envelope."""
    levels = (Level("all", len(centres.centres), 1.0),)
    return Expansion((Bumps.of(symmetry, levels=levels, **centres._asdict()),), symmetry)


def term_of(field, kind):
    """The first of a kind, and the column at which it starts."""
    place = [*map(type, field.terms)].index(kind)
    return field.terms[place], sum(term.size for term in field.terms[:place])


def tabulated(field, sites):
    """As (site, derivative, coefficient)."""
    table, places = tabulate(field, sites, np.float32)
    return np.asarray(table).reshape(-1, sites.order + 1, field.num_coefficients)[places]


@pytest.fixture(scope="module")
def field(small_set):
    diagonal = unit([1, 1, 1])
    cusps = [
        make(diagonal, "m-3m")
        for make in (Cusp.twin, Cusp.twin_misorientation, Cusp.facet, Cusp.tilt)
    ]
    boundaries = small_set[0].boundaries
    points = embed(boundaries.misorientations, boundaries.normals_crystal)
    return Expansion(tuple(catalogue.five_parameter_terms(points, 900, "m-3m", cusps)), "m-3m")


def test_profile_is_a_cubic_b_spline_with_a_finite_slope_at_its_centre():
    squared = np.linspace(0, 1.2, 50)
    np.testing.assert_allclose(profile(squared), scipy_profile(squared), atol=1e-12)
    assert jax.grad(profile)(0.0) == pytest.approx(-6, abs=1e-4)


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_basis_equals_the_sum_over_every_symmetry_image(symmetry):
    rng = np.random.default_rng(1)
    centres, (matrices, normals) = random_boundaries(rng, 6), random_boundaries(rng, 40)
    radii = np.linspace(0.3, 1.6, 6)
    placed = Centres.of(embed(*centres), (1.0, 0.2, 0.2), radii)
    values = of_bumps(placed, symmetry).values(matrices, normals)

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
    bumps, _ = term_of(field, Bumps)
    values = of_bumps(Centres(bumps.centres, bumps.weights)).values(matrices, normals)
    for column in range(0, bumps.size, 3):
        centre, weights = bumps.centres[column], bumps.weights[column]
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
    _, slopes, curvatures = (tabulated(field, Sites(matrices, normals, tangents, 2)) @ beta).T
    np.testing.assert_allclose(slopes, (ahead - behind) / (2 * step), atol=1e-3)
    np.testing.assert_allclose(curvatures, (ahead - 2 * here + behind) / step**2, atol=0.5)
    assert curvatures.std() > 10

    vectors = jax.vmap(field.capillarity, (None, 0, 0))(beta, matrices[:20], normals[:20])
    np.testing.assert_allclose(np.vecdot(vectors, normals[:20]), here[:20], atol=1e-9)
    exact = field.values(matrices, normals, tangents) @ beta  # a table is in float32
    np.testing.assert_allclose(np.vecdot(vectors, tangents[:20]), exact[:20], atol=1e-9)


def test_cones_equal_the_sum_over_every_image(field):
    rng = np.random.default_rng(6)
    near = from_axis_angle(rng.normal(size=(60, 3)), rng.uniform(0, 20, 60))
    cones, first = term_of(field, Cones)
    tips = np.tile(from_axis_angle([1, 1, 1], 60), (60, 1, 1))
    tips[-24:] = np.tile(cones.centres[-4:, :9].reshape(4, 3, 3), (6, 1, 1))  # Σ5 to Σ11
    matrices, normals = near @ tips, unit(1 + rng.normal(size=(60, 3)) / 3)
    points, values = embed(*equivalents(matrices, normals, "m-3m")), field.values(matrices, normals)
    values = values[:, first:]
    for column in range(cones.size):
        weights = np.repeat(cones.weights[column] * [0.5, 1, 1], [9, 3, 3])
        squares = (points - cones.centres[column]) ** 2 * weights
        turns = np.minimum(np.sqrt(squares[..., :9].sum(axis=-1)), 1)
        profiles = 1 - turns + xlogy(turns, turns)
        if weights[9]:
            profiles *= (
                np.maximum(1 - np.sqrt(squares[..., 9:].sum(axis=-1) + turns**2 / 4), 0) ** 2
            )
        profiles /= np.sqrt(2 * weights[9]) if weights[0] and weights[9] else 1
        ratios = profiles.sum(axis=1) / np.maximum(values[:, column], 1e-12)
        ratios = ratios[np.asarray(values[:, column]) > 1e-6]  # images that coincide count once
        assert ratios[0] > 0.5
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
    few, many = (
        Expansion(tuple(catalogue.five_parameter_terms(points, len(points), "m-3m")), "m-3m")
        for points in (scattered[:200], scattered)
    )
    assert many.members("fine boundaries").sum() > few.members("fine boundaries").sum()
    assert not many.members("crowds").any()

    points = np.vstack([scattered, embed(crowd.misorientations, crowd.normals_crystal)])
    bumps = of_bumps(crowds(points, "m-3m"))
    assert bumps.values(crowd.misorientations, crowd.normals_crystal).max(axis=1).min() > 0.5


def test_a_blurred_facet_is_the_sharp_one_at_the_mean_distance_of_noisy_normals(field):
    """A cone is (1 − distance)², so its root is linear in the distance."""
    rng, blur, pole = np.random.default_rng(0), np.radians(3), unit([1, 1, 1])
    across = unit([1, -1, 0])
    matrix = from_axis_angle(across, 35)  # so the other crystal's plane is far from any {111}
    normal = unit(pole + 0.15 * across)
    noisy = unit(normal + rng.normal(0, blur, (4000, 3)))
    cone = np.argmax(field.members("cones at {111} facet")) + 1
    sharp = np.asarray(field.values(np.tile(matrix, (4001, 1, 1)), np.vstack([normal, noisy])))
    blurred = tabulated(field, Sites(matrix[None], normal[None], across[None], 2, blur))
    change = np.sqrt(sharp[1:, cone]).mean() ** 2 - sharp[0, cone]
    assert change < 0
    assert blurred[0, 0, cone] - sharp[0, cone] == pytest.approx(change, rel=0.1)


def test_the_dense_basis_of_other_devices_equals_the_tiled_one(field, monkeypatch):
    rng = np.random.default_rng(7)
    matrices, normals = random_boundaries(rng, 100)
    sites = Sites(matrices, normals, unit(np.cross(normals, rng.normal(size=(100, 3)))), 2)
    tiled, chosen = tabulated(field, sites), []

    def off_the_cpu(cpu, default):
        chosen.append(default)
        return default()

    monkeypatch.setattr(jax.lax, "platform_dependent", off_the_cpu)
    monkeypatch.setattr(tables, "_GROUP", 128)  # a new shape, so it is traced again
    dense = tabulated(field, sites)
    assert chosen
    for order, tolerance in enumerate([2e-5, 2e-4, 5e-3]):
        np.testing.assert_allclose(dense[:, order], tiled[:, order], rtol=1e-3, atol=tolerance)


def test_every_kind_of_term_is_saved_whole(field, tmp_path):
    unknown = Cusp.twin(unit([1, 1, 4]), "m-3m")
    hidden = catalogue.five_parameter_terms(np.empty((0, 15)), 900, "m-3m", unknown=[unknown])
    terms = [
        *field.terms,
        *(term for term in hidden if isinstance(term, Cones)),
        Bias((Level("bias", 1, 1.0, is_learned=False),)),
        *catalogue.twin_steps([Twin(unit([1, 1, 1]), 0.05), Twin(unit([1, 2, 0]), 0.03, False)]),
    ]
    assert {*map(type, terms)} == {*expansion._KINDS.values()}
    built = Expansion(tuple(terms), "m-3m")
    write_tree(xr.DataTree.from_dict({"field": built.to_dataset()}), tmp_path / "field.nc")
    saved = Expansion.from_dataset(read_tree(tmp_path / "field.nc")["field"].to_dataset())
    assert jax.tree.structure(saved) == jax.tree.structure(built)  # which holds every constant
    jax.tree.map(np.testing.assert_array_equal, saved, built)
