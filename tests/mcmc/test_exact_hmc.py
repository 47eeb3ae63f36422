import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

from gbe_jax import exact_hmc
from gbe_jax.mcmc import walls as walls_module
from gbe_jax.mcmc.exact_hmc import kinetic_energy

Metric, Walls = exact_hmc.Metric, exact_hmc.Walls
KEYS = jax.random.split(jax.random.key(0), 4000)
COVARIANCE = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.4], [0.2, -0.4, 1.5]])
MEAN = np.array([-1.0, 0.5, 0.0])
NORMALS = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [-1, -1, -1]])
OFFSETS = np.array([0, 0, 0, 4.0])


@jax.jit
def step_each(positions, mean, metric, walls):
    """One step from each of many positions."""

    def step(key, position):
        return exact_hmc.build_kernel()(key, exact_hmc.init(position), mean, metric, walls)

    state, info = jax.vmap(step)(KEYS[: len(positions)], positions)
    return state.position, info


def test_runs_under_blackjax_in_float32_with_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        algorithm = exact_hmc(
            jnp.zeros(2),
            precision=jnp.eye(2),
            linear=(jnp.array([[1.0, 0]]), -9),
            quadratic=[(-1, 0, 400)],
        )
        assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
        _, (states, info) = blackjax.util.run_inference_algorithm(
            KEYS[0], algorithm, 5000, initial_position=jnp.array([9.0, 0])
        )
    assert states.position.dtype == jnp.float32
    assert info.is_accepted.mean() > 0.999
    assert stats.kstest(states.position[::5, 0], stats.truncnorm(9, np.inf).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("slope", "is_resolved"), [(1, True), (0.01, False)])
def test_float32_flags_a_wedge_that_it_cannot_resolve(slope, is_resolved):
    walls = Walls.create((np.array([[slope, 1.0], [slope, -1]]), np.full(2, -35.0 * slope)))
    starts = np.tile([35.05, 0], (100, 1))
    _, info = step_each(starts, np.zeros(2), Metric.from_covariance(np.ones(2)), walls)
    assert info.is_accepted.all() if is_resolved else info.is_divergent.mean() > 0.8


@pytest.mark.parametrize("gap", [1e-10, 1e-7])
def test_float32_refuses_what_it_cannot_factor(gap):
    with pytest.raises(ValueError, match="enable_x64"):
        exact_hmc(np.zeros(2), np.array([[1, 1 - gap], [1 - gap, 1]]))


@pytest.mark.usefixtures("x64")
def test_every_form_of_the_walls_gives_the_same_step(monkeypatch):
    factor = np.tile(np.linalg.cholesky(COVARIANCE), 4) / 2  # any square root will do
    metric = Metric.from_covariance_factor(factor)
    equality = np.array([[1.0, -1, 0]]), 0
    dense = Walls.create((NORMALS, OFFSETS), equality=equality)
    forms = [
        Walls.create((Partial(jnp.matmul, NORMALS), OFFSETS), equality=equality),
        jax.jit(Walls.tabulate)(dense, metric),
    ]
    monkeypatch.setattr(walls_module, "_TABLE_SIZE", NORMALS.size)
    forms.append(jax.jit(lambda: dense.tabulate(metric))())
    assert forms[1].tables.gram is not None and forms[2].tables.gram is None

    starts = np.ones((50, 3))
    expected, info = step_each(starts, MEAN, Metric.from_covariance_factor(3 * factor), dense)
    assert info.is_accepted.all() and info.num_bounces.mean() > 2
    for walls in forms:
        found, _ = step_each(starts, MEAN, metric.scaled(3), walls)
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.usefixtures("x64")
def test_one_step_keeps_exact_draws_exact():
    draws = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 400_000)
    draws = draws[(draws @ NORMALS.T + OFFSETS >= 0).all(axis=1) & ((draws**2).sum(axis=1) >= 1)]
    walls = Walls.create((lambda x: NORMALS @ x, OFFSETS), [(lambda x: x, 0, -1)])
    moved, info = step_each(
        draws[:4000], MEAN, Metric.from_precision(np.linalg.inv(COVARIANCE)), walls
    )
    assert info.is_accepted.all()
    for column in range(3):
        assert stats.ks_2samp(moved[:, column], draws[4000:, column]).pvalue > 1e-3


@pytest.mark.usefixtures("x64")
def test_a_broken_chain_is_flagged_and_leaves_the_others_alone():
    kernel = exact_hmc.build_kernel(max_bounces=2**31 - 1)
    traces = []

    @jax.jit
    @jax.vmap
    def run(key, position, mean, scale, offset):
        traces.append(None)
        walls = Walls.create((NORMALS, OFFSETS + offset), [(1, 0, -1)])

        def step(state, key):
            return kernel(key, state, mean, Metric.from_covariance(COVARIANCE).scaled(scale), walls)

        return jax.lax.scan(step, exact_hmc.init(position), jax.random.split(key, 20))

    healthy = [np.ones((4, 3)), np.tile(MEAN, (4, 1)), np.ones(4), np.zeros(4)]
    expected, _ = run(KEYS[:4], *healthy)
    for part, poison in [
        (0, np.nan),
        (1, np.nan),
        (2, np.nan),
        (3, np.nan),
        (1, np.inf),
        (2, np.inf),
    ]:
        broken = [array.copy() for array in healthy]
        broken[part][0] = poison
        state, info = run(KEYS[:4], *broken)
        assert info.is_divergent[0].all() and not info.is_accepted[0].any()
        assert info.is_accepted[1:].all() and not info.is_divergent[1:].any()
        np.testing.assert_array_equal(state.position[0], broken[0][0])
        np.testing.assert_array_equal(state.position[1:], expected.position[1:])
    assert len(traces) == 1  # though the mean, the metric and the walls all changed


@pytest.mark.usefixtures("x64")
def test_a_capped_trajectory_stays_put_and_any_integration_time_is_exact():
    kernel = exact_hmc.build_kernel(max_bounces=2, integration_time=2.4)
    target = stats.truncnorm(0, 1.5)
    starts = target.rvs((4000, 1), random_state=0)
    walls = Walls.create((np.array([[1], [-1]]), np.array([0, 1.5])))
    state, info = jax.jit(jax.vmap(kernel, (0, 0, None, None, None)))(
        KEYS, exact_hmc.init(starts), np.zeros(1), Metric.from_covariance(np.ones(1)), walls
    )
    assert 0.1 < info.is_capped.mean() < 0.9 and info.num_bounces.max() == 2
    np.testing.assert_array_equal(info.is_accepted, ~info.is_capped)
    np.testing.assert_array_equal(state.position[:, 0] == starts[:, 0], info.is_capped)
    assert stats.kstest(state.position[:, 0], target.cdf).pvalue > 1e-3


@pytest.mark.usefixtures("x64")
def test_a_step_without_a_bounce_passes_over_the_walls_once_even_under_vmap():
    passes = []

    def counted(point):
        jax.debug.callback(lambda: passes.append(None))
        return point

    metric = Metric.from_covariance(COVARIANCE)
    _, info = step_each(np.zeros((4, 3)), MEAN, metric, Walls.create((counted, 100)))
    jax.effects_barrier()
    assert not info.num_bounces.any()
    assert len(passes) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exact_hmc(MEAN), "exactly one"),
        (lambda: exact_hmc(MEAN, COVARIANCE, integration_time=4), "between 0 and π"),
        (lambda: exact_hmc(MEAN, COVARIANCE, quadratic=[(np.eye(2), 0, 1)]), r"expected \(3, 3\)"),
        (lambda: exact_hmc(MEAN, COVARIANCE).step(KEYS[0], exact_hmc.init(np.eye(3))), "vmap"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_kinetic_energy_is_that_of_the_trajectory(x64):
    """With no wall and no jitter, a quarter turn from the mean ends at the first velocity."""
    precision = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
    metric = exact_hmc.Metric.from_precision(precision).scaled(2.0)
    walls = exact_hmc.Walls.create(equality=(np.ones((1, 3)), 0))

    @jax.jit
    def step(key, origin):
        state, _ = exact_hmc.build_kernel(jitter=0)(
            key, exact_hmc.init(origin), origin, metric, walls
        )
        return state.position, kinetic_energy(key, origin, metric, walls)

    velocity, kinetic = step(jax.random.key(1), np.zeros(3))
    np.testing.assert_allclose(kinetic, velocity @ precision @ velocity / 4 / 2)


@pytest.mark.parametrize("name", ["covariance", "precision"])
@pytest.mark.parametrize("matrix", [[[1.0, 2], [2, 1]], [1.0, -1]])
def test_a_metric_refuses_an_indefinite_matrix(name, matrix):
    with pytest.raises(ValueError, match=f"{name} is not positive definite"):
        getattr(exact_hmc.Metric, f"from_{name}")(np.array(matrix))


def test_a_dict_as_the_position_or_the_mean_is_explained():
    with pytest.raises(ValueError, match=r"position must be one array.*ravel_pytree"):
        exact_hmc(np.zeros(2), np.eye(2)).init({"x": np.zeros(2)})
    with pytest.raises(ValueError, match="mean must be one array"):
        exact_hmc({"x": np.zeros(2)}, np.eye(2))
