"""Each block of the sampler against the joint density, written out here with SciPy."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, stats

from gbe_jax.paper.additive import gibbs, latent
from gbe_jax.paper.additive.latent import Priors, System, Variances
from gbe_jax.paper.additive.mode import Mode, find_mode
from gbe_jax.paper.additive.ridges import follow_ridges

pytestmark = pytest.mark.usefixtures("x64")

GROUPS, POINTS, COMPONENTS, FUNCTIONS = 3, 3, 3, 2
PRIORS = Priors(0.8, 3.0, 1.5, 2.0, 7.0)
DRAWS = 4000
LEVEL = 1e-4  # of each Kolmogorov–Smirnov test

rng = np.random.default_rng(0)
BASIS = rng.uniform(size=(GROUPS * POINTS, FUNCTIONS))
BLOCKS = rng.normal(size=(GROUPS, 2, POINTS, COMPONENTS))
DIRECTIONS = 0.5 + 0.6 * rng.normal(size=(GROUPS, POINTS, COMPONENTS))
A = linalg.block_diag(*BLOCKS.reshape(GROUPS, 2, -1))
B = np.kron(BASIS, np.eye(COMPONENTS))
WALLS = linalg.block_diag(*DIRECTIONS.reshape(-1, 1, COMPONENTS)) @ B
AT = SimpleNamespace(
    y=rng.normal(size=2 * GROUPS),
    xi=rng.normal(size=len(B)),
    beta=np.full(B.shape[1], 1.0),
    noise=0.6,
    latent=np.array([[0.9, 0.3, -0.2], [0.3, 0.4, 0.1], [-0.2, 0.1, 0.6]]),
)


def log_joint(**changes):
    """The model's density, within the walls."""
    at = SimpleNamespace(**(vars(AT) | changes))
    deviations = (at.xi - B @ at.beta).reshape(-1, COMPONENTS)
    return (
        stats.norm(A @ at.xi, np.sqrt(at.noise)).logpdf(at.y).sum()
        + stats.multivariate_normal(cov=at.latent).logpdf(deviations).sum()
        + stats.norm(0, PRIORS.coefficient_deviation).logpdf(at.beta).sum()
        + noise_prior().logpdf(at.noise)
        + covariance_prior().logpdf(at.latent)
    )


def noise_prior():
    return stats.invgamma(PRIORS.noise_shape, scale=PRIORS.noise_scale)


def covariance_prior():
    scale = PRIORS.covariance_scale * np.eye(COMPONENTS)
    return stats.invwishart(PRIORS.covariance_degrees_of_freedom, scale)


def gaussian_of(log_density, size):
    """The mean and covariance behind a quadratic log density, by exact differences."""
    steps = np.eye(size)
    origin, single = log_density(np.zeros(size)), np.array([log_density(e) for e in steps])
    pairs = np.zeros((size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        pairs[i, j] = pairs[j, i] = log_density(steps[i] + steps[j])
    precision = single[:, None] + single - pairs - origin
    covariance = np.linalg.inv(precision)
    return covariance @ (single - origin + np.diag(precision) / 2), covariance


def walled_draws(mean, covariance, gauge, rng):
    """β within the walls, by rejection."""
    draws = rng.multivariate_normal(mean, covariance, 200 * DRAWS)
    if gauge == "mean":
        row = WALLS.mean(axis=0)
        draws += np.outer(1 - draws @ row, covariance @ row / (row @ covariance @ row))
    else:
        draws = draws[np.mean((draws @ B.T) ** 2, axis=1) >= 1]
    draws = draws[(draws @ WALLS.T).min(axis=1) >= 0]
    assert len(draws) >= DRAWS
    return draws[:DRAWS]


def assert_alike(ours, theirs):
    ours, theirs = (np.asarray(draws).reshape(DRAWS, -1) for draws in (ours, theirs))
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > LEVEL


def keys(seed):
    return jax.random.split(jax.random.key(seed), DRAWS)


@pytest.fixture
def system():
    return System.create(BASIS, BLOCKS, DIRECTIONS)._replace(observed=AT.y.reshape(-1, 2))


def target_of(system, gauge):
    """With variances unlike the chain's and most walls screened, so that neither can hide."""
    mode = Mode(AT.beta.reshape(FUNCTIONS, -1), Variances(np.array(0.3), 0.5 * np.eye(COMPONENTS)))
    return gibbs.create_target(system, PRIORS, gauge, mode, most_walls=4)


@pytest.fixture(scope="module")
def field_and_latent():
    """The mean and covariance of (β, ξ) before the walls."""
    size = len(AT.beta)
    return gaussian_of(lambda x: log_joint(beta=x[:size], xi=x[size:]), size + len(AT.xi))


def test_latent_conditional(system, field_and_latent):
    (mean, covariance), size = field_and_latent, len(AT.beta)
    gain = np.linalg.solve(covariance[:size, :size], covariance[:size, size:]).T
    root = np.linalg.cholesky(covariance[size:, size:] - gain @ covariance[:size, size:])
    field, variances = (B @ AT.beta).reshape(DIRECTIONS.shape), Variances(AT.noise, AT.latent)
    draws = jax.jit(jax.vmap(lambda key: latent.draw_latent(key, system, field, variances)))(
        keys(0)
    )
    centred = draws.reshape(DRAWS, -1) - (mean[size:] + gain @ (AT.beta - mean[:size]))[None]
    white = np.linalg.solve(root, centred.T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4.5 / np.sqrt(DRAWS))
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=6 / np.sqrt(DRAWS))


def test_noise_conditional(system):
    grid = np.geomspace(0.5, 300, 200)
    density = np.array([log_joint(noise=value) for value in grid]) + np.log(grid)
    weights = np.exp(density - density.max())
    cumulative = (np.cumsum(weights) - weights / 2) / weights.sum()
    residuals = system.residuals(AT.xi.reshape(DIRECTIONS.shape))
    draws = jax.vmap(lambda key: latent.draw_noise_variance(key, PRIORS, residuals))(keys(1))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cumulative)).pvalue > LEVEL


def test_covariance_conditional():
    deviations = (AT.xi - B @ AT.beta).reshape(-1, COMPONENTS)
    conditional = stats.invwishart(
        PRIORS.covariance_degrees_of_freedom + len(deviations),
        PRIORS.covariance_scale * np.eye(COMPONENTS) + deviations.T @ deviations,
    )
    reference = conditional.rvs(DRAWS, random_state=0)
    assert np.ptp([log_joint(latent=at) - conditional.logpdf(at) for at in reference[:5]]) < 1e-8
    draw = jax.jit(jax.vmap(lambda key: latent.draw_latent_covariance(key, PRIORS, deviations)))
    assert_alike(draw(keys(2)), reference)


def test_the_density_is_the_joint_with_the_latent_integrated_out(system):
    def entries(free):
        noise, covariance = Variances.constrain(free)
        return jax.numpy.append(noise, covariance[np.tril_indices(COMPONENTS)])

    target, rng = target_of(system, "mean"), np.random.default_rng(3)
    jacobian, ours = jax.jit(jax.jacfwd(entries)), jax.jit(gibbs.log_posterior)
    gaps = []
    for free, beta in zip(0.5 * rng.normal(size=(5, 7)), rng.normal(size=(5, 6)), strict=True):
        noise, covariance = map(np.asarray, Variances.constrain(free))
        marginal = noise * np.eye(len(A)) + A @ np.kron(np.eye(len(BASIS)), covariance) @ A.T
        expected = (
            stats.multivariate_normal(A @ B @ beta, marginal).logpdf(AT.y)
            + stats.norm(0, PRIORS.coefficient_deviation).logpdf(beta).sum()
            + noise_prior().logpdf(noise)
            + covariance_prior().logpdf(covariance)
            + np.linalg.slogdet(jacobian(free))[1]
        )
        state = gibbs.AdditiveState(
            np.linalg.solve(target.frame, beta), Variances(noise, covariance)
        )
        gaps.append(ours(state, (B @ beta).reshape(DIRECTIONS.shape), target) - expected)
    assert np.ptp(gaps) < 1e-8


def test_coefficient_conditional(system, field_and_latent):
    (mean, covariance), size = field_and_latent, len(AT.beta)
    target, rng = target_of(system, "mean"), np.random.default_rng(4)
    reference = walled_draws(mean[:size], covariance[:size, :size], "mean", rng)
    positions = np.tile(np.linalg.solve(target.frame, reference[0]), (DRAWS, 1))

    @jax.jit
    @jax.vmap
    def step(key, position):
        state = gibbs.AdditiveState(position, Variances(AT.noise, AT.latent))
        return gibbs.draw_coefficients(key, state, target)[0]

    for seed in range(25):
        positions = step(keys(seed), positions)
    assert_alike(positions @ target.frame.T, reference)


@pytest.mark.long
def test_sweep_keeps_the_joint_distribution(system):
    """Geweke (2004): drawing y and sweeping in turn must leave the parameters on their prior."""
    target, rng, size = target_of(system, "shell"), np.random.default_rng(5), len(AT.beta)

    def from_prior():
        spread = PRIORS.coefficient_deviation**2 * np.eye(size)
        return (
            walled_draws(np.zeros(size), spread, "shell", rng),
            noise_prior().rvs(DRAWS, random_state=rng),
            covariance_prior().rvs(DRAWS, random_state=rng),
        )

    def observe(beta, noise, covariance):
        white = rng.normal(size=(DRAWS, len(BASIS), COMPONENTS))
        xi = beta @ B.T + (white @ np.linalg.cholesky(covariance).mT).reshape(DRAWS, -1)
        return xi @ A.T + np.sqrt(noise)[:, None] * rng.normal(size=(DRAWS, len(A)))

    def statistics(y, beta, noise, covariance):
        misfit = np.sum((y - beta @ (A @ B).T) ** 2, axis=1)
        total = noise + np.trace(covariance, axis1=1, axis2=2)
        norm = np.linalg.norm(beta @ B.T, axis=1)
        return np.column_stack([beta, noise, covariance.reshape(DRAWS, -1), norm, misfit / total])

    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})  # it runs long
    @jax.vmap
    def step(key, y, beta, noise, covariance):
        given = target._replace(system=system._replace(observed=y.reshape(-1, 2)))
        position = np.linalg.inv(target.frame) @ beta
        start = gibbs.AdditiveState(position, Variances(noise, covariance))
        state, _ = gibbs.sweep(key, start, given)
        return target.frame @ state.position, *state.variances

    current = from_prior()
    first = statistics(observe(*current), *current)
    for seed in range(15):
        y = observe(*current)
        current = tuple(map(np.asarray, step(keys(seed), y, *current)))
    last, fresh = statistics(y, *current), from_prior()
    assert_alike(last, statistics(observe(*fresh), *fresh))
    assert np.abs(stats.spearmanr(first, last).statistic.diagonal(first.shape[1])).max() < 0.5


def test_the_ridge_moves_alone_keep_the_joint_distribution(system):
    rng = np.random.default_rng(6)

    def from_prior():
        priors = noise_prior(), covariance_prior()
        return Variances(*(prior.rvs(DRAWS, random_state=rng) for prior in priors))

    def observe(noise, covariance):
        white = rng.normal(size=(DRAWS, len(BASIS), COMPONENTS))
        xi = (white @ np.linalg.cholesky(covariance).mT).reshape(DRAWS, -1)
        return xi @ A.T + np.sqrt(noise)[:, None] * rng.normal(size=(DRAWS, len(A)))

    def statistics(y, noise, covariance):
        spectrum, misfit = np.linalg.eigvalsh(covariance), np.sum(y**2, axis=1) / noise
        return np.column_stack([noise, covariance.reshape(DRAWS, -1), spectrum, misfit])

    @jax.jit
    @jax.vmap
    def move(key, y, variances):
        return follow_ridges(key, variances, system, PRIORS, y.reshape(-1, 2), 100)

    start, fresh = from_prior(), from_prior()
    y = observe(*start)
    moved = jax.device_get(move(keys(7), y, start))
    assert_alike(statistics(y, *moved), statistics(observe(*fresh), *fresh))
    assert stats.spearmanr(start.noise, moved.noise).statistic < 0.5


def test_mode_against_a_wall_is_scipys(system):
    pressed = system._replace(observed=(A @ B @ [6, -6, 0, -6, 6, 0]).reshape(-1, 2))
    small_variances = PRIORS._replace(noise_shape=300.0, covariance_degrees_of_freedom=600.0)
    mode = find_mode(pressed, small_variances, "mean", AT.beta.reshape(FUNCTIONS, -1))
    noise, covariance = map(np.asarray, mode.variances)
    marginal = noise * np.eye(len(A)) + A @ np.kron(np.eye(len(BASIS)), covariance) @ A.T
    likelihood = stats.multivariate_normal(pressed.observed.ravel(), marginal)
    prior = stats.norm(0, PRIORS.coefficient_deviation)
    walls = optimize.LinearConstraint(WALLS, 0), optimize.LinearConstraint(WALLS.mean(axis=0), 1, 1)
    expected = optimize.minimize(
        lambda beta: -likelihood.logpdf(A @ B @ beta) - prior.logpdf(beta).sum(),
        AT.beta,
        constraints=walls,
    ).x
    assert (WALLS @ expected).min() < 1e-6 < (WALLS @ np.ravel(mode.coefficients)).min()
    np.testing.assert_allclose(np.ravel(mode.coefficients), expected, atol=0.05)
