import pickle

import jax
import numpy as np
import pytest

import gbe_jax
from gbe_jax import Boundaries, InputError
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.inference.results import Fit


@pytest.fixture(scope="module")
def fit(small_folder):
    return Fit.open(small_folder)


@pytest.fixture(scope="module")
def new_set():
    """Other junctions than `small_set`, of the same material."""
    return gbe_jax.simulate(300, noise=2.0, twins=0.1, seed=1)


def is_covered(draws, truth):
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return (lower <= truth) & (truth <= upper)


def test_draws_cover_the_truth_and_its_differences(fit, small_set, new_set):
    # With a thousand draws, the noise in their quantiles moves the coverage by half a percent.
    draws = gbe_jax.sample_energies(fit, new_set[0], num_draws=6000).to_numpy()
    truth = new_set[1].ravel() / small_set[1].mean()
    covered = is_covered(draws, truth)
    assert 0.91 < covered.mean() < 0.99
    assert covered[truth < np.quantile(truth, 0.1)].mean() > 0.8
    assert 0.9 < is_covered(np.diff(draws), np.diff(truth)).mean() < 0.99


def test_draws_agree_with_predict(fit, new_set):
    draws = gbe_jax.sample_energies(fit, new_set[0], num_draws=6000)
    predicted = gbe_jax.predict(fit, new_set[0], capillarity=False)
    widths = (predicted["upper"] - predicted["lower"]).to_numpy()
    assert draws.dims == ("draw", "boundary") and len(np.unique(draws[:, 0])) == 6000
    for name, level in [("lower", 0.025), ("energy", 0.5), ("upper", 0.975)]:
        gaps = (np.quantile(draws, level, axis=0) - predicted[name].to_numpy()) / widths
        assert np.abs(gaps).mean() < 0.03


def test_a_draw_is_one_symmetric_and_continuous_function(fit):
    turn, normal = from_axis_angle([3, 1, 2], 37), unit([1, -2, 4])
    matrices, normals = (part[::97] for part in equivalents(turn, normal, "m-3m"))
    same = gbe_jax.sample_energies(fit, Boundaries.from_crystal(matrices, normals), 50)
    assert np.ptp(same.to_numpy(), axis=1).max() < 1e-9
    tilted = from_axis_angle([2, 1, 0], np.array([0, 0.3, 40])) @ normal
    here, near, far = gbe_jax.sample_energies(fit, Boundaries.from_crystal(turn, tilted)).T
    assert (near - here).std() < (far - here).std() / 15


def test_energy_function_is_that_draw_also_after_pickling(fit, new_set, x64):
    boundaries = new_set[0].boundaries[:6]
    draws = gbe_jax.sample_energies(fit, boundaries, num_draws=3, seed=4)
    energy = pickle.loads(pickle.dumps(gbe_jax.energy_function(fit, draw=int(draws["draw"][1]))))
    values = jax.jit(jax.vmap(energy))(boundaries.misorientations, boundaries.normals_crystal)
    np.testing.assert_allclose(values, draws[1], atol=1e-9)


def test_the_posteriors_named_twin_is_the_draws_twin(fit):
    twin = Boundaries.from_crystal(from_axis_angle([1, 1, 1], 60), [1, 1, 1])
    named = fit.posterior["named_energy"].sel(name="Σ3 {111}").to_numpy().ravel()
    np.testing.assert_allclose(
        gbe_jax.sample_energies(fit, twin, len(named))[:, 0], named, atol=1e-4
    )


@pytest.mark.parametrize("draw", [None, 3])
def test_gradients_are_finite_at_every_tip_and_no_misorientation_costs_nothing(fit, draw):
    axes = unit(np.array([[1.0, 1, 1], [1, 1, 1], [0, 0, 1], [1, 1, 0], [1, 2, 3]]))
    turns = from_axis_angle(axes, np.array([60, 0, 90, 20, 0]))
    gradient = jax.value_and_grad(gbe_jax.energy_function(fit, draw), argnums=(0, 1))
    values, gradients = jax.jit(jax.vmap(gradient))(turns, axes)
    assert all(np.isfinite(part).all() for part in gradients)
    np.testing.assert_array_equal(values == 0, [False, True, True, False, True])


def test_a_mode_has_no_draws(fit):
    mode = Fit(**vars(fit) | {"settings": fit.settings | {"map": True}})
    with pytest.raises(InputError, match="only a mode"):
        gbe_jax.sample_energies(mode, fit.junctions)
