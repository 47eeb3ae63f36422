import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import gbe_jax
from gbe_jax.observations.traces import NOISE_PRIOR, Traces
from gbe_jax.simulation.sections import cut

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("degrees", [4.0, 8.0])
def test_the_true_energy_gives_the_noise_and_the_lines_that_were_simulated(degrees):
    seen = cut(gbe_jax.simulate(500, energy=_constant, seed=1)[0], noise=degrees)[:480]
    ones = np.ones((len(seen), 3))
    traces = jax.device_put(Traces.of(seen, ones[:, 0], ones, np.radians(degrees), 32)[0])
    found = minimize(_deviance, NOISE_PRIOR.mean, (traces,), jac=True).x
    scatter, factor, _, power = np.exp(found)
    assert np.hypot(np.degrees(scatter), factor * degrees) == pytest.approx(degrees, rel=0.3)
    assert power == pytest.approx(2, rel=0.3)


def _constant(misorientation, normal):
    return 1 + 0 * normal[0]


@jax.jit
@jax.value_and_grad
def _deviance(noise, traces):
    values = np.tile([1.0, 0, 0], (len(traces.weights), traces.rates[0].size))
    return -traces.log_prob(values, traces.for_each(noise)).sum() - NOISE_PRIOR.log_density(noise)
