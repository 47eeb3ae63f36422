"""One fit of simulated sections, seen through everything that takes a fit."""

from dataclasses import replace

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import gbe_jax
from gbe_jax import Boundaries, InputError
from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.inference.assembly import Choices
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.learning import learn
from gbe_jax.inference.marginals import Marginal
from gbe_jax.inference.preparing import prepare
from gbe_jax.inference.results import Fit
from gbe_jax.inference.settings import Settings
from gbe_jax.mcmc.chains import run_chains
from gbe_jax.mcmc.walls import Walls
from gbe_jax.numpyro import AngleDesign, observe_angles
from gbe_jax.observations.angles import NOISE_PRIOR
from gbe_jax.simulation.sections import cut
from tests import young

pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.errors.ConvergenceWarning")
SEEN = cut(young.balanced(400, twins=0.3, incoherent=0.07), noise=3)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("angles")
    idata = gbe_jax.fit(SEEN, chains=2, warmup=20, draws=150, progress=False, checkpoint=folder)
    Fit.open(idata).save(folder / "posterior.nc")
    return Fit.open(folder)


def test_the_intervals_hold_the_true_energies(fit):
    turns = from_axis_angle((1, 2, 4), np.arange(5, 46, 5))
    twins = Boundaries.from_crystal("60@111", [(1, 1, 1), (1, -1, 0)])
    asked = Boundaries.concatenate([Boundaries.from_crystal(turns, (0, 0, 1)), twins])
    general = float(fit.posterior["general_energy"].mean())
    found = gbe_jax.predict(fit, asked) / general
    truth = np.append(young.energy(turns), [young.TWIN, young.OTHER_TWIN])
    assert np.sum((found["lower"] < truth) & (truth < found["upper"])) >= len(truth) - 1
    assert (found["upper"] - found["lower"])[:-1].max() < 0.25
    assert gbe_jax.predict(fit, fit.dihedrals)["energy"].mean() == pytest.approx(1)
    assert gbe_jax.sample_energies(fit, twins, 50).mean("draw")[0] < 0.25
    assert fit.held_out.is_better()


def test_arviz_gives_a_twin_the_uncertainty_that_predict_does(fit):
    found = gbe_jax.predict(fit, Boundaries.from_crystal("60@111", [(1, 1, 1), (1, -1, 0)]))
    deviations = fit.posterior["twin_energy"].std(["chain", "draw"])
    np.testing.assert_allclose(1.96 * deviations, found["upper"] - found["energy"], rtol=0.15)


@pytest.mark.long
def test_leaving_one_out_agrees_with_cross_validation(fit):
    scores = gbe_jax.validate(SEEN, folds=4).sel(model="misorientation")
    assert scores["beats_constant"]
    assert float(scores["ratio"]) == pytest.approx(fit.held_out.ratio, abs=0.03)


@pytest.mark.usefixtures("x64")
@pytest.mark.long
def test_numpyro_and_arviz_get_the_likelihood_that_was_sampled(fit):
    terms = gbe_jax.log_likelihood(fit).log_likelihood["angles"]
    draw, design = fit.posterior.isel(chain=1, draw=7), AngleDesign.from_fit(fit)
    noise = (draw["noise_parameter"].to_numpy() - NOISE_PRIOR.mean) / NOISE_PRIOR.deviation
    white = {"seen_white": jnp.append(noise, 0)}

    def model(energies):
        observe_angles("seen", design, energies)

    score = jax.jit(lambda at: numpyro.infer.util.log_density(model, (at,), {}, white)[0])
    total = score(5 * design.energies @ draw["beta"].to_numpy())
    prior = stats.norm.logpdf(white["seen_white"]).sum()
    assert total - prior == pytest.approx(float(terms[1, 7].sum()), abs=1e-3)  # of float32
    assert az.ess(terms.sum("junction").to_numpy()) > 10


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_a_wrong_quadratic_does_not_bias_the_full_sampler():
    """With no weight on the data, the draws must follow the prior, whatever proposes them."""
    mapped = replace(SEEN, contrast_errors=np.full(len(SEEN), 0.02))
    prepared = prepare(learn(mapped, Choices()), Settings(full_gibbs=True))
    problem, reader = prepared.problem(), jax.device_get(prepared.reader[:2])
    target, field = problem.data, problem.field
    rounding, twins = (np.flatnonzero(field.members(x)) for x in ("rounding left", "twins"))
    (likelihood,), prior = target.likelihoods.values(), target.prior
    # The observation's own weights shape the quadratic, and the likelihood's the density.
    faint = replace(likelihood.observation, weights=likelihood.observation.weights / 4000)
    likelihood = likelihood._replace(observation=faint, weights=0 * likelihood.weights)
    origin = np.append(prior.medians, NOISE_PRIOR.mean) + 0.4
    widths = np.append(np.ones(len(prior.medians)), NOISE_PRIOR.deviation)
    marginal = Marginal(None, 0 * origin, widths, origin, np.eye(len(origin)))
    walls = Walls((reader[1][twins[1:]], reader[0][twins[1:]]))  # the fit's suit its posterior
    data = target._replace(likelihoods={"sections": likelihood}, marginal=marginal, walls=walls)
    draws, _ = run_chains(
        jax.random.key(0),
        problem.init,
        problem.sweep,
        data,
        num_chains=2,
        num_warmup=20,
        num_draws=500,
    )
    beta = draws["position"] @ reader[1].T + reader[0]
    for values, mean, deviation in [
        (beta[..., rounding], 0, 1),
        (draws["parameters"][..., len(prior.medians)] - np.log(6), 0, 1),
        (
            beta[..., twins[1]],
            *np.array(stats.truncnorm.stats(-1, np.inf, 0.5, 0.5)) ** [1, 0.5],
        ),
    ]:
        assert values.mean() == pytest.approx(mean, abs=0.2 * deviation)
        assert values.std() == pytest.approx(deviation, rel=0.15)


@pytest.mark.usefixtures("x64")
@pytest.mark.long
def test_the_marginal_of_the_noise_is_as_wide_as_its_posterior_despite_wild_junctions():
    errors = SEEN.standard_errors.copy()
    errors[120:128] = 0.2
    angles = SEEN.angles.copy()
    angles[120:128] = 30, 90, 240
    wild = replace(SEEN, angles=angles, standard_errors=errors)
    learned = learn(wild, Choices())
    ((*_, marginal),), ((_, likelihood),) = learned.groups.values(), learned.likelihoods()
    observation, parts = likelihood.observation, (likelihood.anchor, learned.estimate.inflation)

    def log_posterior(noise):
        terms = observation.log_prob(parts[0], observation.for_each(noise), parts[1])
        return observation.weights @ terms + NOISE_PRIOR.log_density(noise)

    precision = -np.asarray(jax.jit(jax.hessian(log_posterior))(marginal.origin))
    factor = np.asarray(marginal.axes) * np.asarray(marginal.deviations)
    ratios = np.linalg.eigvalsh(factor.T @ precision @ factor)
    assert ratios[0] > 0.6 and ratios[-1] < 1 / 0.6, ratios


@pytest.mark.long
def test_the_shell_gauge_gives_the_same_energies(fit):
    shell = run_fit(SEEN, Settings("misorientation", "shell", chains=2, warmup=20, draws=150)).fit
    assert shell.sample_stats["bounces"].mean() > 0.3 and not shell.sample_stats["rejected"].any()
    ours, theirs = (gbe_jax.predict(each, each.dihedrals) for each in (shell, fit))
    widths = theirs["upper"] - theirs["energy"]
    assert np.abs((ours["energy"] - theirs["energy"]) / widths).max() < 0.15
    assert (ours["upper"] - ours["energy"]).mean() == pytest.approx(float(widths.mean()), rel=0.1)


def test_nothing_suggests_a_dependence_on_the_plane(fit, tmp_path):
    for plot in (gbe_jax.plot_stereogram, gbe_jax.plot_section):
        with pytest.raises(InputError, match="did not measure"):
            plot(fit, "sigma3")
    with pytest.raises(InputError, match="do not show"):
        gbe_jax.export(fit, tmp_path / "energies.gbdat")
    with pytest.raises(InputError, match="no map to draw"):
        gbe_jax.plot_map(fit)
    coherent, other = gbe_jax.plot_series(fit, (1, 1, 1)).axes[0].containers
    assert coherent[0].get_xydata()[0, 0] == other[0].get_xydata()[0, 0] == pytest.approx(60)
    assert coherent[0].get_xydata()[0, 1] < 0.25 < other[0].get_xydata()[0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "symmetric"}, "plane section"),
        ({"model": "additive", "columnar": True}, "is for sections"),
    ],
)
def test_choices_that_do_not_suit_sections(options, message):
    with pytest.raises(InputError, match=message):
        gbe_jax.fit(SEEN, **options)


@pytest.mark.long
def test_the_prior_of_sections_is_a_numpyro_part(fit, x64):
    from gbe_jax.numpyro import sample_field

    design = AngleDesign.from_fit(fit)

    def energies(seed, deviation=None):
        with numpyro.handlers.seed(rng_seed=seed):
            return np.asarray(design.energies @ sample_field("field", design, deviation))

    assert energies(0).mean() == pytest.approx(1) and not np.allclose(energies(0), energies(1))
    general = energies(0, 1e-9)[
        (sum(design.twins.values()) == 0) & (Fit.open(fit).dihedrals.disorientations > 20)
    ]
    np.testing.assert_allclose(general, 1, atol=0.05)
    for is_own in design.twins.values():
        np.testing.assert_allclose(energies(0, 1e-9)[is_own > 0], 1)
