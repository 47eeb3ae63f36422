from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr

import gbe_jax
from gbe_jax.inference.learning import learn_model
from gbe_jax.inference.pointwise import model_of
from gbe_jax.inference.results import Fit

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_terms_have_the_curvature_that_was_sampled_and_feed_loo(small_fit, x64):
    """The variance of a log likelihood over its own posterior counts the fitted parameters."""
    thinned = small_fit.sel(draw=slice(None, None, 10))
    loo = az.loo(gbe_jax.log_likelihood(thinned))
    spent = 600 * (1 - float(learn_model(model_of(Fit.open(thinned))).estimate.inflation) ** -2)
    assert (loo.p_loo if hasattr(loo, "p_loo") else loo.p) == pytest.approx(spent, rel=0.5)


@pytest.mark.long
def test_the_records_of_a_line_are_one_term():
    once = Fit.open(SAVED / "format-2-symmetric.nc")
    rows = np.tile(np.arange(len(once.junctions)), 2)
    repeated = replace(once, junctions=once.junctions[rows], used=once.used[rows])
    terms = [gbe_jax.log_likelihood(fit).log_likelihood["herring"] for fit in (once, repeated)]
    xr.testing.assert_allclose(*terms, atol=1e-4)


def test_additive_densities_have_a_value_for_each_draw_and_junction():
    fit = Fit.open(Path(__file__).parents[1] / "saved" / "format-1-additive.nc")
    densities = gbe_jax.log_likelihood(fit).log_likelihood["herring"]
    assert densities.shape == (*fit.posterior["beta"].shape[:2], fit.used.sum())
    assert np.isfinite(densities).all()
    assert (densities.std(("chain", "draw")) > 0).all()
