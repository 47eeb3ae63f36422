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
from gbe_jax.inference.misorientation.likelihood import _MEDIANS, _SPREADS, AngleNoise
from gbe_jax.inference.misorientation.model import prepare
from gbe_jax.inference.results import Fit
from gbe_jax.mcmc.chains import run_chains
from gbe_jax.numpyro import AngleDesign, observe_angles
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


def test_leaving_one_out_agrees_with_cross_validation(fit):
    scores = gbe_jax.validate(SEEN, folds=4).sel(model="misorientation")
    assert scores["beats_constant"]
    assert float(scores["ratio"]) == pytest.approx(fit.held_out.ratio, abs=0.03)


@pytest.mark.usefixtures("x64")
def test_numpyro_and_arviz_get_the_likelihood_that_was_sampled(fit):
    terms = gbe_jax.log_likelihood(fit).log_likelihood["angles"]
    draw, design = fit.posterior.isel(chain=1, draw=7), AngleDesign.from_fit(fit)
    noise = np.array([draw[name] for name in AngleNoise._fields[:4]]) - [0, 0, 2, 0]
    white = {"seen_white": jnp.append(np.log(noise / _MEDIANS[:4]) / _SPREADS[:4], jnp.zeros(2))}

    def model(energies):
        observe_angles("seen", design, energies)

    score = jax.jit(lambda at: numpyro.infer.util.log_density(model, (at,), {}, white)[0])
    total = score(5 * design.energies @ draw["beta"].to_numpy())
    prior = stats.norm.logpdf(white["seen_white"]).sum()
    assert total - prior == pytest.approx(float(terms[1, 7].sum()))
    assert az.ess(terms.sum("junction").to_numpy()) > 10


@pytest.mark.usefixtures("x64")
def test_a_wrong_quadratic_does_not_bias_the_draws():
    """With no weight on the data, the draws must follow the prior, whatever proposes them."""
    problem = prepare(replace(SEEN, contrast_errors=np.full(len(SEEN), 0.02)))
    sampler = problem.data.sampler
    flat, pull = np.zeros(sampler.gram.shape), np.zeros(sampler.moment.shape)
    flat[-1, -1], pull[-1], pull[-2] = 0.3, 0.7, -1.5
    changes = {"gram": flat, "moment": pull, "noise": np.full(5, 0.4), "noise_factor": np.eye(5)}
    changes |= {"scale_factor": np.eye(len(sampler.scale_factor))}
    changes["coupling"] = np.outer(pull, np.full(5, 0.2))
    model = sampler.model._replace(weights=0 * sampler.model.weights)
    data = problem.data._replace(sampler=sampler._replace(model=model, **jax.device_put(changes)))
    draws, _ = run_chains(
        jax.random.key(0),
        problem.init,
        problem.sweep,
        data,
        num_chains=2,
        num_warmup=20,
        num_draws=350,
    )
    scale = draws["general_energy"]
    for values, mean, deviation in [
        (draws["rounding_left"], 0, 1),
        (np.log(draws["noise_degrees"] / 6), 0, 1),
        (
            draws["twin_energy"][..., 1] / scale,
            *np.array(stats.truncnorm.stats(-1, np.inf, 0.5, 0.5)) ** [1, 0.5],
        ),
    ]:
        assert values.mean() == pytest.approx(mean, abs=0.2 * deviation)
        assert values.std() == pytest.approx(deviation, rel=0.15)


@pytest.mark.usefixtures("x64")
def test_the_proposal_for_the_noise_is_as_wide_as_its_posterior_despite_wild_junctions():
    errors = SEEN.standard_errors.copy()
    errors[120:128] = 0.2
    angles = SEEN.angles.copy()
    angles[120:128] = 30, 90, 240
    sampler = prepare(replace(SEEN, angles=angles, standard_errors=errors)).data.sampler
    model, sites = sampler.model, sampler.model.sites(sampler.anchor)

    def log_posterior(noise):
        return model.weights @ model.log_likelihoods(sites, noise) - noise @ noise / 2

    precision = -jax.jit(jax.hessian(log_posterior))(sampler.noise)
    assert np.linalg.eigvalsh(sampler.noise_factor.T @ precision @ sampler.noise_factor)[0] > 0.6


def test_nothing_suggests_a_dependence_on_the_plane(fit, tmp_path):
    for plot in (gbe_jax.plot_stereogram, gbe_jax.plot_section):
        with pytest.raises(InputError, match="did not measure"):
            plot(fit, "sigma3")
    with pytest.raises(InputError, match="does not know"):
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
        ({"gauge": "shell"}, "only the gauge"),
        ({"model": "additive", "columnar": True}, "is for sections"),
    ],
)
def test_choices_that_do_not_suit_sections(options, message):
    with pytest.raises(InputError, match=message):
        gbe_jax.fit(SEEN, **options)
