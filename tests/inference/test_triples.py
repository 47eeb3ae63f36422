from dataclasses import replace

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import gbe_jax
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations
from gbe_jax.inference import design, estimation, model
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.learning import learn_model
from gbe_jax.inference.pointwise import model_of
from gbe_jax.inference.results import Fit
from gbe_jax.inference.settings import Settings
from gbe_jax.observations.normals import NOISE_PRIOR, Normals
from gbe_jax.observations.triples import Triples
from tests.calibration import trial

# Chains here are short on purpose.
pytestmark = pytest.mark.filterwarnings(
    "ignore::gbe_jax.errors.DataWarning", "ignore::gbe_jax.errors.ConvergenceWarning"
)


def fitted(junctions, **settings):
    return run_fit(junctions, Settings(**settings)).fit


def energies(fit, junctions):
    return gbe_jax.predict(fit, junctions, capillarity=False)["energy"].to_numpy()


def covered(predicted, truth):
    return float(((predicted["lower"] <= truth) & (truth <= predicted["upper"])).mean())


def half_width(fit, junctions):
    predicted = gbe_jax.predict(fit, junctions, capillarity=False)
    return float((predicted["upper"] - predicted["lower"]).mean() / 2)


def turned(junctions, degrees):
    """Each normal turned about its line."""
    turns = from_axis_angle(junctions.lines_sample[:, None], degrees)
    return replace(junctions, normals_sample=np.matvec(turns, junctions.normals_sample))


def evenly_spread(junctions):
    first = junctions.normals_sample[:, :1].repeat(3, axis=1)
    return turned(replace(junctions, normals_sample=first), np.array([[0, 120, 240]]))


@pytest.fixture(scope="module")
def junctions(small_set):
    return small_set[0]


@pytest.fixture(scope="module")
def mode(junctions):
    return energies(fitted(junctions, map=True), junctions)


def test_mode_is_near_the_truth_and_the_posterior_mean(small_set, small_fit, mode):
    junctions, truth = small_set
    truth = truth.ravel() / truth.mean()
    assert np.std(mode - truth) < np.std(truth) / 5
    np.testing.assert_allclose(mode, energies(small_fit, junctions), atol=0.005)


def test_junctions_of_120_degrees_give_a_constant_energy(junctions):
    outcome = run_fit(evenly_spread(junctions), Settings())
    mode = run_fit(evenly_spread(junctions), Settings(map=True)).fit
    np.testing.assert_allclose(energies(mode, junctions), 1, atol=1e-4)
    np.testing.assert_allclose(energies(outcome.fit, junctions), 1, atol=5e-4)  # of the draws
    assert outcome.convergence.max_rhat < 1.01


def test_turning_the_sample_and_relabelling_grains_change_nothing(junctions, mode):
    turn, order = random_rotations(np.random.default_rng(0)), [2, 1, 0]
    other = gbe_jax.Junctions.from_arrays(
        junctions.orientations[:, order] @ turn.T,
        -junctions.normals_sample[:, order] @ turn.T,
        junctions.lines_sample @ turn.T,
    )
    result = energies(fitted(other, map=True), other).reshape(-1, 3)[:, order]
    np.testing.assert_allclose(result.ravel(), mode, atol=1e-4)


@pytest.mark.long
def test_batches_add_up_to_the_whole(junctions, mode, small_fit, monkeypatch):
    width = Fit.open(small_fit).field.num_coefficients
    monkeypatch.setattr(model, "TABLE_ENTRIES", 150 * Triples.table_rows * width)
    fit = fitted(junctions, map=True)
    assert len(model_of(fit).batches()) == 2
    in_two = energies(fit, junctions)
    assert in_two.mean() == pytest.approx(1, abs=1e-6)
    first_alone = energies(fitted(junctions[::2], map=True), junctions)
    assert np.std(in_two - mode) < np.std(first_alone - mode) / 2
    assert np.std(in_two - mode) < half_width(small_fit, junctions) / 4
    with pytest.raises(gbe_jax.InputError, match="too many for full Gibbs"):
        fitted(junctions, full_gibbs=True)


@pytest.mark.long
def test_a_float16_table_gives_the_same_fit(junctions, mode, small_fit, monkeypatch):
    monkeypatch.setattr(design, "_MOST_FLOAT32_BYTES", 0)
    gaps = np.abs(energies(fitted(junctions, map=True), junctions) - mode)
    assert 0 < gaps.max() < half_width(small_fit, junctions) / 20


def test_other_junctions_of_a_like_size_compile_nothing(junctions, caplog):
    def work(some):
        energies(fitted(some, draws=200), some)

    others, _ = gbe_jax.simulate(len(junctions) - 7, noise=2.0, twins=0.1, seed=1)
    work(junctions)
    with jax.log_compiles():
        work(others)
        jax.jit(lambda: 1)()  # to show that a compilation would be seen
    compiled = [line.split()[1] for line in caplog.messages if line.startswith("Compiling ")]
    assert compiled == ["jit(<lambda>)"]


@pytest.mark.long
def test_the_shell_gauge_gives_the_same_energies(junctions, small_fit):
    fit = fitted(junctions, gauge="shell", draws=150)
    assert fit.sample_stats["bounces"].mean() > 0.3
    assert not fit.sample_stats["rejected"].any()
    assert np.std(energies(fit, junctions) - energies(small_fit, junctions)) < 0.004
    assert half_width(fit, junctions) == pytest.approx(half_width(small_fit, junctions), rel=0.1)


@pytest.mark.long
def test_repeated_records_do_not_narrow_the_intervals(junctions):
    some = junctions[:100]
    once, thrice = fitted(some, draws=200), fitted(some[np.tile(np.arange(100), 3)], draws=200)
    assert half_width(thrice, some) > 0.85 * half_width(once, some)


def test_noise_and_outliers_are_reported(junctions):
    offsets = np.zeros((len(junctions), 3))
    offsets[[5, 50, 250], 1] = 40
    fixed = fitted(turned(junctions, offsets), map=True).fixed
    assert fixed["noise_degrees"] == pytest.approx(2, rel=0.25)
    assert fixed["outlier"].sel(junction=[6, 51, 251]).all()
    assert fixed["outlier"].mean() < 0.08
    assert fixed["held_out_ratio"] < 0.5


def test_noise_alone_shows_no_signal_and_gives_wide_intervals(junctions, small_fit):
    noise = np.random.default_rng(1).normal(size=(len(junctions), 3)) * 15
    fit = fitted(turned(evenly_spread(junctions), noise), draws=200)
    assert fit.fixed["held_out_ratio"] + 2 * fit.fixed["held_out_error"] > 1
    assert half_width(fit, junctions) > 2 * half_width(small_fit, junctions)


def test_walls_keep_energies_positive_where_the_data_ask_for_less(junctions):
    """Beside a boundary of energy −0.2 the two others would meet at 191°."""
    angles = np.tile([0.0, 120, 240], (len(junctions), 1))
    angles[:60] = 0, 84.3, 275.7
    grains = junctions.orientations.copy()
    rng = np.random.default_rng(2)
    grains[:60, 2] = from_axis_angle(rng.normal(size=(60, 3)), 3.0) @ grains[:60, 1]
    first = junctions.normals_sample[:, :1].repeat(3, axis=1)
    other = replace(junctions, orientations=grains, normals_sample=first)
    other = turned(other, angles + rng.normal(size=angles.shape))
    for settings in ({"map": True}, {"draws": 50, "warmup": 10}):
        fit = fitted(other, **settings)
        boundaries = other.boundaries
        basis = fit.field.values(boundaries.misorientations, boundaries.normals_crystal)
        assert -1e-5 < (basis @ fit.coefficients.T).min() < 0.01
    assert fit.sample_stats["bounces"].mean() > 1


@pytest.mark.long
def test_noise_in_the_angles_does_not_flatten_plane_anisotropy():
    def energy(misorientation, normal):
        return 1 + (jnp.sum(normal**4) + jnp.sum((normal @ misorientation) ** 4)) / 4

    junctions, truth = gbe_jax.simulate(1500, energy=energy, noise=5.0, seed=1)
    estimate = energies(fitted(junctions, map=True), junctions)
    assert np.polyfit(truth.ravel() / truth.mean(), estimate, 1)[0] == pytest.approx(1, abs=0.06)


@pytest.mark.long
def test_hexagonal_intervals_cover_at_new_boundaries():
    junctions, truth = gbe_jax.simulate(2000, symmetry="6/mmm", noise=3.0, seed=2)
    predicted = gbe_jax.predict(fitted(junctions[:1500], draws=200), junctions[1500:])
    expected = truth[1500:].ravel() / truth[:1500].mean()
    assert np.std(predicted["energy"] - expected) < np.std(expected) / 5
    assert 0.92 < covered(predicted, expected) < 0.99


@pytest.mark.long
def test_intervals_widen_away_from_a_texture(junctions):
    textured, _ = gbe_jax.simulate(300, noise=2.0, texture=6.0, seed=3)
    fit = fitted(textured, draws=200)
    assert half_width(fit, junctions) > 2 * half_width(fit, textured)


@pytest.mark.long
def test_strontium_titanate(shared_data, small_fit, junctions):
    measured = gbe_jax.read_junctions(shared_data / "measured/srtio3/triples_SrTiO3.dat")
    fit = fitted(measured, draws=200)
    assert (energies(fit, measured) > 0).all()
    assert half_width(fit, measured) > 2 * half_width(Fit.open(small_fit), junctions)


@pytest.mark.long
def test_three_junctions_give_intervals_that_hold_the_truth(small_set):
    junctions, truth = small_set
    fit = fitted(junctions[:3], draws=200)
    assert not fit.held_out.is_better()
    assert covered(gbe_jax.predict(fit, junctions), truth.ravel() / truth[:3].mean()) > 0.9


@pytest.mark.long
def test_the_full_sampler_agrees_with_the_pinned_one(junctions):
    some = junctions[:100]
    outcome = run_fit(some, Settings(full_gibbs=True, chains=2, warmup=20, draws=100))
    pinned = fitted(some, draws=200)
    spread = half_width(pinned, junctions) / 2
    assert (
        np.median(np.abs(energies(outcome.fit, junctions) - energies(pinned, junctions)))
        < spread / 4
    )
    assert half_width(outcome.fit, junctions) == pytest.approx(2 * spread, rel=0.15)
    assert set(outcome.fit.posterior) == set(pinned.posterior)
    assert outcome.fit.sample_stats["accepted"].mean() > 0.5


def test_the_estimate_is_a_fixed_point(junctions, small_fit, mode, monkeypatch):
    monkeypatch.setattr(Normals, "tolerance", 0.01)
    fit = fitted(junctions, map=True)
    assert fit.fixed["move"][-1] < 0.01
    assert np.std(energies(fit, junctions) - mode) < half_width(small_fit, junctions) / 8


def test_an_estimate_that_has_not_settled_is_reported(junctions, monkeypatch):
    monkeypatch.setattr(estimation, "MOST_ROUNDS", 1)
    with pytest.warns(gbe_jax.DataWarning, match="did not settle"):
        gbe_jax.fit(junctions, map=True)


def test_python_warns_of_a_fit_that_is_no_better_than_a_constant(junctions):
    unrelated = replace(junctions, orientations=np.roll(junctions.orientations, 1, axis=0))
    with pytest.warns(gbe_jax.DataWarning, match="no better than a constant"):
        gbe_jax.fit(unrelated, map=True)


def test_arviz_shows_the_readable_quantities(small_fit):
    table = az.summary(small_fit, var_names="~beta")
    assert len(table) < 40
    assert {"contrast", "noise_degrees", "named_energy[general]"} <= set(table.index)
    assert small_fit.posterior["level_scale"].dims == ("chain", "draw", "level")
    assert {"diverging", "lp", "energy", "capped"} <= set(small_fit.sample_stats)


def test_lp_is_the_log_likelihood_plus_the_log_prior(small_fit):
    some = gbe_jax.log_likelihood(small_fit.sel(chain=[0], draw=slice(0, None, 10)))
    draws = {name: each.to_numpy()[0] for name, each in some.posterior.items()}
    with jax.enable_x64(True):
        learned = learn_model(model_of(Fit.open(small_fit)))
        contrasts = np.asarray(jax.vmap(learned.gauge.contrasts)(draws["beta"]))
        prior = jax.device_get(learned.estimate.prior)
    scales = np.append(draws["level_scale"], np.ones((len(contrasts), 1)), axis=1)[:, prior.levels]
    heavy = stats.t.logpdf(contrasts, 3, scale=scales)
    light = stats.norm.logpdf(contrasts, scale=prior.variances**0.5)
    expected = (
        some.log_likelihood["herring"].to_numpy()[0].sum(axis=1)
        + np.where(prior.is_learned, heavy, light).sum(axis=1)
        + stats.norm.logpdf(np.log(draws["level_scale"]), prior.medians).sum(axis=1)
        + stats.norm.logpdf(draws["noise_parameter"], *NOISE_PRIOR[1:]).sum(axis=1)
    )
    assert np.std(some.sample_stats["lp"].to_numpy()[0] - expected) < expected.std() / 10


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("has_signal", [True, False])
def test_loo_prefers_the_fit_to_a_constant_only_if_there_is_signal(junctions, has_signal):
    if not has_signal:
        junctions = replace(junctions, orientations=np.roll(junctions.orientations, 1, axis=0))
    idata = gbe_jax.fit(junctions, draws=200, progress=False)
    loo = az.loo(gbe_jax.log_likelihood(idata), pointwise=True)
    found = (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).to_numpy()  # ArviZ 1, or 0

    # Equal energies, with the Student's t that SciPy finds best for the same angles.
    angles = np.radians(junctions.dihedral_angles[:, :2] - 120)

    def constant(at):
        shape = np.exp(at[0]) * np.array([[2, -1], [-1, 2]])
        return stats.multivariate_t(shape=shape, df=np.exp(at[1])).logpdf(angles)

    gains = found - constant(optimize.minimize(lambda at: -constant(at).sum(), [-4, 2]).x)
    assert (gains.sum() > 2 * gains.std() * len(gains) ** 0.5) == has_signal
    assert gains.mean() > (0.5 if has_signal else -0.25)


@pytest.mark.long
def test_intervals_hold_energies_that_are_drawn_from_the_prior():
    trials = [trial(seed, 300, 3.0) for seed in range(6)]
    ranks = np.concatenate([each.ranks for each in trials])
    assert np.mean(abs(ranks - 0.5) < 0.25) == pytest.approx(0.5, abs=0.08)
    assert np.mean(abs(ranks - 0.5) < 0.475) == pytest.approx(0.95, abs=0.035)
    assert np.median([each.shrinkage for each in trials]) < 0.5


@pytest.mark.long
@pytest.mark.parametrize("noise", [15.0, 25.0])
def test_noise_that_erases_the_contrast_widens_the_intervals(noise):
    junctions, truth = gbe_jax.simulate(3000, noise=noise, seed=0)
    predicted = gbe_jax.predict(fitted(junctions, draws=100), junctions, capillarity=False)
    assert covered(predicted, truth.ravel() / truth.mean()) > 0.8
