"""A model that adds nothing to the parts is the model of `fit`."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_value

import gbe_jax
from gbe_jax.inference.results import Fit
from gbe_jax.numpyro import Design, ExactHMC, observe_junctions, sample_field

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def model(design, pinned=True):
    observe_junctions("junctions", design, sample_field("departure", design), pinned=pinned)


def sample_exactly(design):
    kernel = ExactHMC(model, linear=design.positivity())
    mcmc = MCMC(kernel, num_warmup=20, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, design)
    return np.asarray(design.coefficients(mcmc.get_samples()["departure"]))


def compare(design, coefficients, fit):
    """At each boundary: the means' gap in the fit's deviations, and the widths' ratio."""
    ours, theirs = (
        draws @ np.vstack(design.energies).T for draws in (coefficients, fit.coefficients)
    )
    spread = theirs.std(axis=0)
    gaps, ratios = (ours.mean(axis=0) - theirs.mean(axis=0)) / spread, ours.std(axis=0) / spread
    return gaps, ratios


def assert_agrees(design, fit):
    gaps, ratios = compare(design, sample_exactly(design), fit)
    assert np.sqrt(np.mean(gaps**2)) < 0.08 and np.abs(gaps).max() < 0.3
    assert np.median(ratios) == pytest.approx(1, abs=0.07)
    # The fit also samples the prior's scales, which widens a rare kind such as Σ9 by a third.
    assert ratios.min() > 0.7 and ratios.max() < 1.15


@pytest.fixture(scope="module")
def design(small_fit):
    return Design.from_fit(small_fit)


@pytest.mark.long
def test_junctions_alone_give_the_means_and_widths_of_a_fit(small_set, small_fit):
    assert_agrees(Design.from_junctions(small_set[0]), Fit.open(small_fit))


@pytest.mark.long
def test_so_they_do_with_locked_twins_and_repeated_records():
    lines = gbe_jax.simulate(240, noise=3.0, microstructure="annealed")[0]
    junctions = lines[np.append(np.arange(240), np.arange(20).repeat(3))]
    with pytest.warns(gbe_jax.DataWarning, match="repeat"):
        fit = Fit.open(gbe_jax.fit(junctions, progress=False))
    assert (fit.fixed["lock_probability"] > 0.5).sum() > 80
    assert_agrees(Design.from_junctions(junctions), fit)


@pytest.mark.long
def test_a_design_from_a_fit_keeps_its_cusps(small_folder, small_fit, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("it searched again")

    monkeypatch.setattr("gbe_jax.inference.assembly.find_cusps", refuse)
    assert_agrees(Design.from_fit(small_folder), Fit.open(small_fit))


def test_unpinned_terms_are_those_of_log_likelihood(design, small_fit):
    few = small_fit.sel(chain=[0], draw=[0, 1])
    expected = gbe_jax.log_likelihood(few).log_likelihood["herring"].to_numpy()[0, 1]
    draw = Fit.open(few).posterior.isel(chain=0, draw=1)
    sites = {"departure": draw["beta"].values, "junctions_noise": draw["noise_parameter"].values}

    @jax.jit
    def terms():
        trace = handlers.trace(handlers.substitute(model, sites)).get_trace(design, pinned=False)
        return trace["junctions"]["fn"].log_factor

    np.testing.assert_allclose(terms(), expected, atol=1e-3)


@pytest.mark.long
def test_nuts_samples_the_unpinned_model(design, small_fit):
    fit = Fit.open(small_fit)
    start = {
        "departure": fit.coefficients[0],
        "junctions_noise": fit.posterior["noise_parameter"].to_numpy()[0, 0],
    }
    variances = (
        fit.coefficients.var(axis=0),
        np.vstack(fit.posterior["noise_parameter"]).var(axis=0),
    )
    kernel = NUTS(
        model,
        init_strategy=init_to_value(values=start),
        inverse_mass_matrix=np.concatenate(variances),
        adapt_mass_matrix=False,
        max_tree_depth=6,
    )
    mcmc = MCMC(kernel, num_warmup=40, num_samples=60, progress_bar=False)
    mcmc.run(KEY, design, pinned=False)
    coefficients = np.asarray(design.coefficients(mcmc.get_samples()["departure"]))
    gaps, ratios = compare(design, coefficients, fit)
    assert np.sqrt(np.mean(gaps**2)) < 0.6 and 0.7 < np.median(ratios) < 1.3


def test_the_discrepancy_completes_the_widths_of_predict(design, small_set, small_fit):
    boundaries = small_set[0].boundaries
    predicted = gbe_jax.predict(small_fit, boundaries, capillarity=False)
    smooth = np.var(Fit.open(small_fit).coefficients @ design.at(boundaries).T, axis=0)
    detail = np.sum(design.discrepancy(boundaries) ** 2, axis=1)
    expected = ((predicted["upper"] - predicted["energy"]) / 1.96) ** 2
    assert np.sum(expected - smooth) == pytest.approx(detail.sum(), rel=0.15)


def test_a_field_has_about_the_size_that_is_asked_for(small_set):
    field = Design.from_junctions(small_set[0], size=100).field
    assert field.num_coefficients == pytest.approx(100 + 150, abs=40)


def test_what_has_no_meaning_is_refused(design, small_set):
    junctions = small_set[0]
    with pytest.raises(gbe_jax.InputError, match="not both"):
        Design.from_junctions(junctions, design.field, size=100)
    with pytest.raises(gbe_jax.InputError, match="size"):
        Design.from_junctions(junctions, size=0)
