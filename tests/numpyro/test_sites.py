import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from scipy import stats

from gbe_jax.numpyro import Design, energies_and_residuals, observe_balance, sample_field
from gbe_jax.numpyro import design as design_module
from tests.small import small_field

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)
DEVIATION, NOISE = 0.1, 0.1


@pytest.fixture(scope="module")
def design(small_set):
    return Design.from_junctions(small_set[0], small_field(4))


def model(design, observed=True):
    coefficients = sample_field("departure", design, DEVIATION)
    numpyro.deterministic("energies", design.energies @ coefficients)
    observe_balance("balance", design.residuals @ coefficients, NOISE, observed=observed)


@pytest.fixture(scope="module")
def posterior(design):
    """The mean and standard deviations of the departure, by linear algebra."""
    matrix = np.vstack(design.residuals) / NOISE
    offset = matrix @ design.isotropic
    matrix = matrix - np.outer(offset, design.mean_energy)
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(5) / DEVIATION**2)
    return -covariance @ matrix.T @ offset, np.sqrt(np.diag(covariance))


def test_nuts_finds_the_closed_form_posterior(design, posterior):
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False)
    draws = jax.jit(lambda: mcmc.run(KEY, design) or mcmc.get_samples()["departure"])()
    mean, spread = posterior
    np.testing.assert_allclose((np.mean(np.asarray(draws), axis=0) - mean) / spread, 0, atol=0.25)
    np.testing.assert_allclose(np.std(np.asarray(draws), axis=0), spread, rtol=0.15)


def test_svi_finds_the_closed_form_mode(design, posterior):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 2000))
    svi = SVI(model, autoguide.AutoDelta(model), optimizer, Trace_ELBO(), design=design)
    found = jax.jit(lambda: svi.run(KEY, 2000, progress_bar=False).params)()
    np.testing.assert_allclose(found["departure_auto_loc"], posterior[0], atol=1e-3)


def test_predictive_draws_have_mean_energy_one_and_the_walls_are_the_energies(design, small_set):
    draws = jax.jit(lambda: Predictive(model, num_samples=20)(KEY, design, observed=False))()
    draws = jax.device_get(draws)
    assert draws["balance"].shape == (20, 300, 2) and draws["balance"].std() > NOISE
    np.testing.assert_allclose(draws["energies"].mean(axis=(1, 2)), 1)
    for matrix, offset in (design.positivity(), design.positivity(small_set[0].boundaries)):
        np.testing.assert_allclose(
            draws["departure"] @ matrix.T + offset, draws["energies"].reshape(20, -1), atol=1e-9
        )


def test_the_likelihood_is_pointwise_and_sums_to_the_compressed_one(design):
    departure = np.random.default_rng(0).normal(0, 0.1, (1, 5))
    pointwise = jax.jit(lambda: log_likelihood(model, {"departure": departure}, design))()[
        "balance"
    ]
    coefficients = np.asarray(design.coefficients(departure[0]))
    expected = stats.norm.logpdf(design.residuals @ coefficients, 0, NOISE).sum(axis=1)
    np.testing.assert_allclose(pointwise, expected[None])
    np.testing.assert_allclose(jax.jit(design.log_likelihood)(coefficients, NOISE), expected.sum())


def test_student_noise_draws_and_scores_as_scipy_does():
    @jax.jit
    def draw():
        with handlers.trace() as trace, handlers.seed(rng_seed=0):
            forces = observe_balance("balance", np.ones((4000, 2)), 0.5, 4.0, observed=False)
        return forces, trace["balance"]["fn"].log_prob(forces)

    forces, densities = jax.device_get(draw())
    np.testing.assert_allclose(densities, stats.multivariate_t([1, 1], 0.25, df=4).logpdf(forces))
    assert stats.kstest(((forces - 1) ** 2).sum(axis=1) / 0.5, stats.f(2, 4).cdf).pvalue > 1e-3


def test_a_law_gives_the_net_force_that_finite_differences_give(small_set):
    junctions = small_set[0][:5]
    energies, residuals = jax.jit(
        lambda: energies_and_residuals(lambda _, n: 1 + jnp.sum(n**4), junctions)
    )()

    boundaries, normals = junctions.boundaries, junctions.normals_sample
    tangents = np.cross(junctions.lines_sample[:, None], normals)

    def turned(angle):
        directions = np.cos(angle) * normals + np.sin(angle) * tangents
        return 1 + (boundaries.to_crystal(np.vstack(directions)) ** 4).sum(axis=1).reshape(-1, 3, 1)

    forces = (turned(0) * normals + (turned(1e-6) - turned(-1e-6)) / 2e-6 * tangents).sum(axis=1)
    np.testing.assert_allclose(energies, turned(0)[..., 0])
    np.testing.assert_allclose(np.hypot(*residuals.T), np.linalg.norm(forces, axis=1), rtol=1e-6)


def test_a_design_too_large_for_memory_is_refused(design, small_set, monkeypatch):
    monkeypatch.setattr(design_module, "_MOST_ENTRIES", 1000)
    with pytest.raises(ValueError, match="smaller field"):
        Design.from_junctions(small_set[0], design.field)
