"""The cases that break other samplers, each against a closed form, quadrature or rejection.

Most are in two dimensions with four linear walls, padded with zeros, so that they share a program.
"""

import warnings
from contextlib import nullcontext

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from gbe_jax import sample_truncated_normal
from gbe_jax.errors import ConvergenceWarning

# The way round a hole is slow, which the standard errors of `assert_same_moments` allow for.
may_be_slow = pytest.mark.usefixtures("_slow_chains_pass")
pytestmark = pytest.mark.filterwarnings("error::gbe_jax.errors.ConvergenceWarning")
KEY = jax.random.key(0)
ORIGIN, ROUND = np.zeros(2), np.eye(2)
SLANTED = np.array([[1.0, 0.6], [0.6, 2.0]])


@pytest.fixture
def _slow_chains_pass():
    warnings.filterwarnings("ignore", "the chains move slowly")


def sample(rows=(), mean=ORIGIN, covariance=ROUND, num_draws=2000, **options):
    """Draws in the plane, checked to lie inside. Each of `rows` is (f1, f2, g)."""
    walls = np.zeros((4, 3))
    walls[: len(rows)] = np.reshape(rows, (-1, 3))
    linear = walls[:, :2], walls[:, 2]
    draws = sample_truncated_normal(KEY, mean, covariance, linear, num_draws=num_draws, **options)
    assert is_inside(draws, linear, options.get("quadratic", ())).all()
    return draws


def is_inside(points, linear, quadratic=()):
    inside = (points @ linear[0].T + linear[1] >= 0).all(axis=-1)
    for matrix, vector, constant in quadratic:
        inside &= ((points @ matrix + vector) * points).sum(axis=-1) + constant >= 0
    return inside


def assert_follows(values, cdf):
    assert stats.kstest(values[:, ::5].ravel(), cdf).pvalue > 1e-4


def assert_same_moments(draws, reference):
    """Means and all second moments, within five standard errors from batch means."""
    center = reference.mean(axis=0)

    def moments(points):
        points = points.reshape(-1, len(center)) - center
        squares = points[:, :, None] * points[:, None, :]
        return np.hstack([points, squares.reshape(len(points), -1)])

    ours, theirs = moments(draws), moments(reference)
    batches = ours.reshape(80, -1, ours.shape[1]).mean(axis=1)
    error = np.sqrt(batches.var(axis=0) / 80 + theirs.var(axis=0) / len(theirs))
    np.testing.assert_array_less(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)), 5 * error + 1e-12)


def normal_draws(mean, covariance, count=300_000):
    return np.random.default_rng(1).multivariate_normal(mean, covariance, count, method="cholesky")


@pytest.mark.parametrize("depth", [9, 40, 300])
def test_deep_tails(depth):
    draws = sample([1, 0, -depth], num_draws=600)
    assert_follows(draws[..., 0], stats.truncnorm(depth, np.inf).cdf)
    assert_follows(draws[..., 1], stats.norm.cdf)


def test_a_narrow_wedge_far_from_the_mean():
    slope = 0.01  # |y| ≤ slope (x − 35): about 5,000 bounces a draw
    draws = sample(
        [[slope, 1, -35 * slope], [slope, -1, -35 * slope]], num_draws=250, num_warmup=50
    )
    depths = np.linspace(0, 1, 20_001)
    density = np.exp(-35 * depths - depths**2 / 2) * (stats.norm.cdf(slope * depths) - 0.5)
    mass = integrate.cumulative_trapezoid(density, depths, initial=0)
    assert_follows(draws[..., 0] - 35, lambda depth: np.interp(depth, depths, mass / mass[-1]))
    assert_follows(draws[..., 1] / (draws[..., 0] - 35), stats.uniform(-slope, 2 * slope).cdf)


@pytest.mark.parametrize("scale", [1e6, 1e-6, 1e-9, 1e-200, 1e200])
def test_the_scale_of_a_wall_does_not_matter(scale):
    draws = sample(scale * np.array([1, 0, -1]))
    assert_follows(draws[..., 0], stats.truncnorm(1, np.inf).cdf)
    np.testing.assert_allclose(draws[:, :5], sample([1, 0, -1], num_draws=5), atol=1e-4)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_the_variables_does_not_matter(scale):
    draws = sample([1, 0, -scale], covariance=scale**2 * ROUND)
    assert_follows(draws[..., 0] / scale, stats.truncnorm(1, np.inf).cdf)


def test_repeated_and_redundant_walls():
    draws = sample([[1, 1, -1], [1, 1, -1], [3e5, 3e5, -3e5], [1, 1, 0]])
    assert_follows(draws.sum(axis=-1), stats.truncnorm(0.5**0.5, np.inf, scale=2**0.5).cdf)


@pytest.mark.parametrize("start", [[1, 2], [1, 1]], ids=["wall", "corner"])
def test_a_start_on_the_boundary(start):
    draws = sample([[1, 0, -1], [0, 1, -1], [1, 1, -2]], start=start, num_warmup=0)
    assert (draws[:, 0] > 1).all()
    assert_follows(draws[..., 1], stats.truncnorm(1, np.inf).cdf)


def test_a_start_whose_bounce_takes_exactly_one_step():
    draws = sample([1, 0, -30], start=[30 * 2**0.5, 0], num_draws=1000)
    assert_follows(draws[..., 0], stats.truncnorm(30, np.inf).cdf)


def test_ordered_coordinates_are_order_statistics():
    dimension = 20
    linear = np.diff(np.eye(dimension), axis=0), 0
    draws = sample_truncated_normal(KEY, np.zeros(dimension), np.eye(dimension), linear)
    assert draws.shape == (4, 1000, dimension)
    assert (np.diff(draws) >= 0).all()
    for rank in (1, 7, 20):
        uniform = stats.norm.cdf(draws[..., rank - 1])
        assert_follows(uniform, stats.beta(rank, dimension + 1 - rank).cdf)


@pytest.mark.parametrize(
    ("inner", "outer"),
    [(30, 100), (2, 2.01), (0, 0.05), (1e-3, 100)],
    ids=["far outside", "thin shell", "small ball", "pinhole"],
)
def test_between_two_spheres(inner, outer):
    quadratic = [(ROUND, ORIGIN, -(inner**2)), (-ROUND, ORIGIN, outer**2)]
    # A chain creeps around a ring 30 standard deviations out, and says so.
    warns = pytest.warns(ConvergenceWarning, match="R-hat|bulk ESS")
    with warns if inner == 30 else nullcontext():
        draws = sample(quadratic=quadratic, num_draws=4000, num_chains=1)
    excess = ((draws**2).sum(axis=-1) - inner**2) / 2
    assert_follows(excess, stats.truncexpon((outer**2 - inner**2) / 2).cdf)


@pytest.mark.parametrize(
    ("rows", "quadratic"),
    [
        ([[1, 0, 0.5], [1, 1, 0]], [(ROUND, ORIGIN, -1.5), (-ROUND, ORIGIN, 6)]),
        ([], [(np.diag([1, -1]), ORIGIN, 0.3), (0 * ROUND, ORIGIN, 0)]),
        ([], [(np.diag([-1, 0]), [0, 1], 0), (0 * ROUND, [1, 0], 0.5)]),
        ([], [(1e-9 * np.array([[1, 2], [0, 2]]), ORIGIN, -1e-9), (-1e9 * ROUND, ORIGIN, 9e9)]),
        ([[0, 1, 1]], [(-ROUND, ORIGIN, 1), (-ROUND, ORIGIN, 1)]),
    ],
    ids=["shell and polytope", "hyperbola", "parabola", "unsymmetric and scaled", "tangent"],
)
@may_be_slow
def test_curved_regions_against_rejection(rows, quadratic):
    mean = np.array([0.3, -0.2])
    reference = normal_draws(mean, SLANTED)
    walls = np.reshape(rows, (-1, 3))
    reference = reference[is_inside(reference, (walls[:, :2], walls[:, 2]), quadratic)]
    assert_same_moments(sample(rows, mean, SLANTED, quadratic=quadratic), reference)


@pytest.mark.parametrize("given_as", ["covariance", "precision"])
def test_condition_number_1e10(given_as):
    axes = np.array([[0.8, 0.6], [-0.6, 0.8]])
    variances = np.array([1e5, 1e-5])
    matrix = axes.T * (variances if given_as == "covariance" else 1 / variances) @ axes
    rows = np.column_stack([axes, -np.sqrt(variances)])
    draws = sample(rows, **{"covariance": None, given_as: matrix})
    for standard in np.moveaxis(draws @ axes.T / np.sqrt(variances), -1, 0):
        assert_follows(standard, stats.truncnorm(1, np.inf).cdf)


def test_equalities_even_if_repeated():
    equality = [[1, -1], [1e6, -1e6]], [-0.5, -0.5e6]
    draws = sample([[1, 0, -1], [1, -1, 0]], covariance=SLANTED, equality=equality)
    # A wall that coincides with the equality changes nothing.
    linear = [[1, 0], [1, -1], [0.3, -0.3], [-0.7, 0.7]], [-1, 0, -0.15, 0.35]
    same = sample_truncated_normal(KEY, ORIGIN, SLANTED, linear, num_draws=50, equality=equality)
    np.testing.assert_allclose(same, draws[:, :50])
    np.testing.assert_allclose(draws[..., 0] - draws[..., 1], 0.5, atol=1e-12)
    covariance = SLANTED @ [1, -1]
    gain = covariance[0] / (covariance @ [1, -1])
    mean, spread = 0.5 * gain, np.sqrt(1 - gain * covariance[0])
    assert_follows(draws[..., 0], stats.truncnorm((1 - mean) / spread, np.inf, mean, spread).cdf)


@may_be_slow
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), sign=st.sampled_from([0, 1, -1]))
def test_random_polytopes_and_ellipsoids(seed, sign):
    rng = np.random.default_rng(seed)
    root, shape = rng.normal(size=(2, 4, 4))
    mean, covariance = rng.normal(size=4), root @ root.T + 0.1 * np.eye(4)
    reference = normal_draws(mean, covariance, 100_000)
    # Each wall cuts off a random share of the mass. A small hole cannot split the region.
    normals = rng.normal(size=(5, 4)) * 10 ** rng.uniform(-6, 6, (5, 1))
    offsets = [-np.quantile(reference @ normal, rng.uniform(0, 0.25)) for normal in normals]
    form, center = sign * (shape @ shape.T + np.eye(4)), reference[0]
    level = np.quantile(((reference - center) @ form * (reference - center)).sum(axis=1), 0.2)
    linear = normals, np.array(offsets)
    quadratic = [(form, -2 * form @ center, center @ form @ center - level)]

    draws = sample_truncated_normal(KEY, mean, covariance, linear, quadratic)
    assert is_inside(draws, linear, quadratic).all()
    assert_same_moments(draws, reference[is_inside(reference, linear, quadratic)])


def test_a_low_cap_leaves_no_bias_but_warns():
    with pytest.warns(ConvergenceWarning, match="ran out of bounces"):
        draws = sample([[1, 0, 0], [-1, 0, 1.5]], max_bounces=1, num_draws=10_000)
    assert_follows(draws[:, ::3, 0], stats.truncnorm(0, 1.5).cdf)


def test_a_chain_that_cannot_move_is_an_error():
    with pytest.raises(ValueError, match="Raise max_bounces"):
        sample([[1, 0, 0], [-1, 0, 1e-6]], max_bounces=1)
    with pytest.raises(ValueError, match="start lies outside"):
        sample([[1, 0, -50], [-1, 0, 60]], start=[0, 0])
    with pytest.raises(ValueError, match="start lies outside"):  # however short the run
        sample([[1, 0, -50], [-1, 0, 60]], start=[0, 0], num_warmup=0, num_draws=1)


def test_a_region_in_two_pieces_warns():
    quadratic = [(np.diag([1, 0]), ORIGIN, -1), (0 * ROUND, ORIGIN, 1)]
    with pytest.warns(ConvergenceWarning, match="several pieces"):
        sample(quadratic=quadratic, start=[[2, 0], [2, 0], [2, 0], [-2, 0]], num_draws=100)


def test_the_result_is_float64_and_the_flag_is_left_alone():
    draws = sample_truncated_normal(jax.random.PRNGKey(1), [0, 3], [1, 4], num_draws=1000)
    assert isinstance(draws, np.ndarray) and draws.dtype == np.float64
    assert not jax.config.jax_enable_x64
    assert_follows(draws[..., 1], stats.norm(3, 2).cdf)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariance": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"covariance": [[1, 1], [1, 1]]}, "not positive definite"),
        ({"covariance": [1, 0]}, "not positive definite"),
        ({"covariance": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"covariance": np.eye(3)}, r"\(3, 3\): expected \(2, 2\)"),
        ({"precision": ROUND}, "exactly one"),
        ({"mean": [0, np.nan]}, "mean holds a NaN"),
        ({"mean": 0.0}, "expected a vector"),
        ({"linear": (np.ones((4, 3)), 0)}, r"\(4, 3\): expected \(4, 2\)"),
        ({"linear": (ROUND, np.ones(3))}, r"\(3,\): expected \(2,\)"),
        ({"linear": ROUND}, r"tuple \(F, g\)"),
        ({"linear": (ROUND, [0, -np.inf])}, "empty"),
        ({"quadratic": (ROUND, ORIGIN, 1)}, r"tuple \(A, b, c\)"),
        ({"start": np.zeros(3)}, "start has shape"),
        ({"num_draws": 0}, "num_draws"),
        ({"num_draws": 2.5}, "num_draws"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        sample_truncated_normal(KEY, **{"mean": ORIGIN, "covariance": ROUND} | changes)


def test_an_infinite_bound_is_no_wall():
    assert_follows(sample([[1, 0, 0], [-1, 0, np.inf]])[..., 0], stats.halfnorm.cdf)
