from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse

import gbe_jax
from gbe_jax.errors import DataWarning
from gbe_jax.mcmc.diagnostics import rhat_and_ess
from gbe_jax.paper.aggregation import bin_points
from tests.precision import loose_products, lowered_programs

pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.errors.ConvergenceWarning")


class Case(NamedTuple):
    points: np.ndarray
    truth: np.ndarray
    noise_variance: float

    def equations(self, rng, share=1.0):
        """A standard normal A, `share` as tall as wide, whose last column makes A ξ = δ."""
        truth = self.truth.ravel()
        matrix = rng.normal(size=(round(share * len(truth)), len(truth)))
        noise = np.sqrt(self.noise_variance) * rng.normal(size=len(matrix))
        matrix[:, -1] -= (matrix @ truth - noise) / truth[-1]
        return matrix


def curve():
    """The paper's Case 1: a positive curve with a spike and three kinks."""
    b = np.linspace(0.2, 20, 100)
    pieces = [np.maximum(np.sin(b), 1 / b), -5 * np.sin(b / 2)]
    truth = np.select([b <= 2 * np.pi, b <= 4 * np.pi], pieces, (b - 4 * np.pi) ** 2 / 10)
    return Case(b[:, None], truth[:, None], 0.1)


CASE = curve()


def aggregate(matrix, points):
    """The baseline: the positive unit field, constant on bins, with the least ‖Aξ‖."""
    labels = bin_points(points)
    members = (np.eye(labels.max() + 1) / np.sqrt(np.bincount(labels)))[labels]
    field = members @ np.linalg.svd(matrix @ members)[2][-1]
    return field[:, None] * np.sign(field.sum())


def test_case_1_is_recovered_with_intervals_that_cover():
    rng, norm = np.random.default_rng(1), np.linalg.norm(CASE.truth)
    matrices = np.stack([CASE.equations(rng) for _ in range(5)])
    draws = norm * gbe_jax.fit_homogeneous(matrices, CASE.points).posterior["field"].to_numpy()
    binned = norm * np.stack([aggregate(matrix, CASE.points) for matrix in matrices])
    ours, baseline = (np.mean((x - CASE.truth) ** 2) for x in (draws.mean(axis=(0, 1)), binned))
    assert ours < 0.02 < baseline
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    assert 0.9 < np.mean((lower <= CASE.truth) & (CASE.truth <= upper)) < 0.99
    assert rhat_and_ess(draws)[0].max() < 1.01


def fit_five(matrix, **options):
    """Five systems of Case 1's shape, so that nothing compiles again."""
    options = {"draws": 50, "warmup": 10} | options
    return gbe_jax.fit_homogeneous(np.stack([matrix] * 5), CASE.points, **options)


def test_units_do_not_matter_and_the_noise_is_found():
    matrix = CASE.equations(np.random.default_rng(1))
    plain, tiny = fit_five(matrix), fit_five(matrix * 2.0**-300)
    np.testing.assert_allclose(plain.posterior["field"], tiny.posterior["field"])
    noise = tiny.constant_data["noise_deviation"] * np.linalg.norm(CASE.truth) * 2.0**300
    np.testing.assert_allclose(noise, np.sqrt(0.1), rtol=0.5)


@pytest.mark.parametrize("rows", [100, 400])
def test_exact_equations_give_their_null_vector_however_rough(rows):
    rng = np.random.default_rng(2)
    case = CASE._replace(truth=rng.uniform(0.1, 2, (100, 1)), noise_variance=0)
    field = fit_five(case.equations(rng, rows / 100)).posterior["field"].to_numpy()
    assert np.abs(field * np.linalg.norm(case.truth) - case.truth).max() < 0.02


def test_warns_when_the_equations_contradict_the_signs():
    matrix = CASE._replace(truth=CASE.truth - 2).equations(np.random.default_rng(3))
    with pytest.warns(DataWarning, match="positive=False"):
        field = fit_five(matrix, warmup=0, draws=2).posterior["field"]
    assert field.min() >= 0


def test_sparse_equations_in_two_inputs_and_components_with_unseen_points():
    """A round shell would let the field pile up on the unknowns that few equations see."""
    rng = np.random.default_rng(4)
    points = rng.uniform(size=(50, 2))
    truth = np.column_stack([2 + np.sin(4 * points.prod(axis=1)), 3 * points[:, 0] - 1]).ravel()
    pattern = rng.random((120, 100)).argsort(axis=1) < 4
    pattern[:, :6] = False
    pattern = pattern[pattern.sum(axis=1) > 2]
    matrix, local = pattern * rng.normal(size=pattern.shape), pattern * truth
    excess = matrix @ truth - 0.05 * rng.normal(size=len(matrix))
    matrix -= (excess / (local @ truth))[:, None] * local

    with lowered_programs() as programs:
        idata = gbe_jax.fit_homogeneous(sparse.csr_array(matrix), points, positive=False, draws=200)
    assert not loose_products(programs)
    field = idata.posterior["field"]
    assert dict(field.sizes) == {"chain": 4, "draw": 200, "point": 50, "component": 2}
    draws = field.to_numpy().reshape(800, -1)
    np.testing.assert_allclose(np.linalg.norm(draws, axis=1), 1)
    draws = draws * np.linalg.norm(truth)
    assert np.abs(draws.mean(axis=0) - truth).max() < 0.25
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    assert np.mean((lower < truth) & (truth < upper)) > 0.9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones(100)}, r"shape \(100,\): expected \(rows, columns\)"),
        ({"A": np.ones((4, 150))}, "no multiple of the 100 points"),
        ({"A": np.zeros((4, 100))}, "all zeros"),
        ({"A": np.full((4, 100), np.nan)}, r"A\[0, 0\] is a NaN"),
        ({"A": np.ones((1, 5100))}, "more than the limit"),
        ({"points": [[1], [1, 2]]}, "rectangular"),
        ({"positive": np.eye(100)}, "constraints="),
        ({"constraints": np.eye(3)}, "constraints has 3 columns"),
        ({"constraints": -np.eye(100)}, "no field lies strictly within"),
        ({"num_basis": 3}, "at least 4"),
    ],
)
def test_refuses_bad_input(changes, message):
    matrices = np.stack([CASE.equations(np.random.default_rng(5))] * 5)
    with pytest.raises(gbe_jax.InputError, match=message):
        gbe_jax.fit_homogeneous(**({"A": matrices, "points": CASE.points} | changes))


def test_the_baseline_is_exact_for_a_field_that_is_constant_on_its_bins():
    points = np.arange(16.0)[:, None]
    case = CASE._replace(truth=np.repeat([1.0, -2, 3, 4], 4)[:, None], noise_variance=0)
    field = aggregate(case.equations(np.random.default_rng(6)), points)
    np.testing.assert_allclose(field / field[0], case.truth)
