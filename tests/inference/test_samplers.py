"""Both samplers beside NumPyro's NUTS, for each kind of observation, on a field of 13 functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS

from gbe_jax.basis.centres import MISORIENTATION
from gbe_jax.inference import full_gibbs, gibbs
from gbe_jax.inference.assembly import Choices
from gbe_jax.inference.learning import learn
from gbe_jax.inference.preparing import prepare
from gbe_jax.inference.settings import Settings
from gbe_jax.mcmc.chains import run_chains
from gbe_jax.simulation.sections import cut
from tests.small import small_field

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def learned(request, small_set):
    junctions, field = small_set[0][:250], small_field(4, 8)
    if request.param != "normals":
        junctions = cut(junctions, noise=3)
    if request.param == "angles":
        field = small_field(4, 8, shape=MISORIENTATION)
    with jax.enable_x64(True):
        learned = learn(junctions, Choices(field=field))
    groups = {"normals": "triples", "angles": "sections", "traces": "traces"}
    assert groups[request.param] in learned.groups
    return learned


def by_gibbs(learned, num_draws, **choices):
    """What was prepared, and the draws of the position and the parameters."""
    prepared = prepare(learned, Settings(**choices))
    problem = prepared.problem()
    lengths = {"num_chains": 4, "num_warmup": 50, "num_draws": num_draws // 4}
    draws, _ = run_chains(jax.random.key(0), problem.init, problem.sweep, problem.data, **lengths)
    return prepared, jax.tree.map(np.vstack, draws)


def by_nuts(target, state_of, num_draws):
    """The same, from the density of the sampler's state that white numbers stand for."""
    start = 0 * jnp.asarray(target.anchor), 0 * target.marginal.means

    def potential(white):
        state, walls = state_of(*white), target.walls
        is_inside = walls.clearance(walls.read(state[0])) >= 0
        return jnp.where(is_inside, -target.log_density(state), jnp.inf)

    kernel = NUTS(potential_fn=potential, adapt_mass_matrix=False)
    mcmc = MCMC(kernel, num_warmup=60, num_samples=num_draws, progress_bar=False)

    def read(*white):
        position, parameters = state_of(*white)
        return {"position": position, "parameters": target.marginal.value(parameters)}

    @jax.jit
    def run():
        mcmc.run(jax.random.key(1), init_params=start)
        return jax.vmap(read)(*mcmc.get_samples())

    return jax.device_get(run())


def columns(prepared, draws):
    """β but for the constant, then the log scales, then the noises."""
    origin, factor = jax.device_get(prepared.reader[:2])
    return np.hstack([(origin + draws["position"] @ factor.T)[:, 1:], draws["parameters"]])


def assert_alike(found, expected, gap, width):
    """Medians within `gap` deviations, and widths within the share `width`.

    By quantiles, since a variance that may vanish has a long tail, which any chain seldom visits.
    """
    ours, theirs = (np.quantile(each, [0.16, 0.5, 0.84], axis=0) for each in (found, expected))
    spread = (theirs[2] - theirs[0]) / 2
    np.testing.assert_allclose((ours[1] - theirs[1]) / spread, 0, atol=gap)
    np.testing.assert_allclose((ours[2] - ours[0]) / 2 / spread, 1, atol=width)


@pytest.mark.parametrize(
    "learned", ["normals", "angles", pytest.param("traces", marks=pytest.mark.long)], indirect=True
)
def test_the_default_sampler_and_numpyro_agree_on_one_density(learned):
    prepared, draws = by_gibbs(learned, 2000)
    expected = by_nuts(prepared.target, gibbs.State, 2000)
    found, expected = columns(prepared, draws), columns(prepared, expected)
    assert_alike(found, expected, gap=0.2, width=0.15)
    np.testing.assert_allclose(np.corrcoef(found.T), np.corrcoef(expected.T), atol=0.2)


@pytest.mark.long
@pytest.mark.parametrize("learned", ["normals", "angles"], indirect=True)
def test_full_gibbs_gives_numpyros_exact_posterior_and_the_default_is_near_it(learned):
    prepared, draws = by_gibbs(learned, 2000, full_gibbs=True)
    target, (mean, factor) = prepared.target, prepared.target.estimate

    exact = by_nuts(target, lambda z, rest: full_gibbs.State(mean + factor @ z, rest), 1500)
    exact = columns(prepared, exact)
    assert_alike(columns(prepared, draws), exact, gap=0.2, width=0.2)

    # The default pins the weights and the local scales. Users see what that does to the energies.
    basis = learned.model.field.at(learned.model.sources[0].seen())
    basis = (basis - basis[:, :1] * np.asarray(learned.gauge.means))[:, 1:]
    pinned = columns(*by_gibbs(learned, 2000))
    (ours, our_rest), (theirs, their_rest) = (np.hsplit(x, [len(mean)]) for x in (pinned, exact))
    assert_alike(ours @ basis.T, theirs @ basis.T, gap=0.5, width=0.25)
    assert_alike(our_rest, their_rest, gap=0.6, width=0.35)
