"""One trial of simulation-based calibration, for the test and for `benchmarks.calibration`."""

import warnings
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np

import gbe_jax
from gbe_jax.basis import tables
from gbe_jax.inference.assembly import Choices, assemble
from gbe_jax.inference.prior import DEGREES_OF_FREEDOM, SPREAD
from gbe_jax.inference.results import Fit
from gbe_jax.simulation import junctions as simulator
from gbe_jax.simulation.geometry import crystal_frames


class Trial(NamedTuple):
    """At boundaries that the fit has not seen.

    Attributes:
        ranks: the share of the draws of Σ βᵢφᵢ that lie below the truth. They should be uniform.
        is_covered: by the interval of `predict`, which also holds ε.
        shrinkage: the error over that of a constant energy.
    """

    ranks: np.ndarray
    is_covered: np.ndarray
    shrinkage: float


def from_prior(rng, field, junctions, unstable):
    """Coefficients, shrunk until at most the share `unstable` of boundaries has γ + γ″ < 0.

    The prior is broad, and a third of a typical draw's planes would break up into facets.
    """
    draws = [
        x.scale * rng.lognormal(0, SPREAD) * rng.standard_t(DEGREES_OF_FREEDOM, x.size)
        if x.is_learned
        else x.scale * rng.normal(size=x.size)
        for x in field.levels
    ]
    beta = np.concatenate(draws) + field.by_coefficient(lambda level: level.centre)
    beta[0] = 0
    energies, _, curvatures = profiles(field, beta, None, junctions)
    departures = energies - energies.mean()
    beta[0] = max(1, -departures.min(), -np.quantile(departures + curvatures, unstable))
    beta[0] -= energies.mean()
    return beta


def profiles(field, beta, _energy, junctions):
    """γ, γ′ and γ″ for the simulator. It would take minutes to get them from `field.energy`."""
    found = np.empty((3 * len(junctions), 3))
    for _, rows, table in tables.groups(
        field, tables.Sites(*crystal_frames(junctions), 2), float, 0
    ):
        found[rows] = np.asarray(table)[: len(rows)].reshape(len(rows), 3, -1) @ beta
    return found.T.reshape(3, -1, 3)


def trial(seed, num_junctions, noise, unstable=0.01):
    """Draw an energy from the default prior, let the simulator balance junctions, and fit them."""
    rng = np.random.default_rng(seed)
    anywhere = gbe_jax.simulate(num_junctions, seed=seed + 10_000)[0]
    with jax.enable_x64(True):
        field, new = assemble(anywhere, Choices()).field, anywhere.boundaries
        basis = field.values(new.misorientations, new.normals_crystal)
        beta = from_prior(rng, field, anywhere, unstable)
    with patch.object(simulator, "_profiles", partial(profiles, field, beta)):
        junctions = gbe_jax.simulate(num_junctions, noise=noise, seed=seed)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = Fit.open(gbe_jax.fit(junctions, draws=200, seed=seed, progress=False))

    with jax.enable_x64(True):
        draws = fit.coefficients @ fit.field.values(new.misorientations, new.normals_crystal).T
    draws, truth = (x / x.mean(axis=-1, keepdims=True) for x in (draws, basis @ beta))
    predicted = gbe_jax.predict(fit, new, capillarity=False)
    lower, upper = (predicted[end] / predicted["energy"].mean() for end in ("lower", "upper"))
    return Trial(
        ranks=(draws < truth).mean(axis=0),
        is_covered=np.asarray((lower <= truth) & (truth <= upper)),
        shrinkage=np.std(draws.mean(axis=0) - truth) / np.std(truth),
    )
