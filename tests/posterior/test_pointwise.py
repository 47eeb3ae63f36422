from pathlib import Path

import arviz as az
import numpy as np
import pytest
from scipy import stats

import gbe_jax
from gbe_jax.herring import Herring
from gbe_jax.inference.results import Fit


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_symmetric_densities_match_scipy_and_feed_loo(small_fit, x64):
    thinned = small_fit.sel(draw=slice(None, None, 10))
    idata, fit = gbe_jax.log_likelihood(thinned), Fit.open(thinned)
    residual = Herring.from_junctions(fit.junctions[9]).design(fit.field)[0] @ fit.coefficients[3]
    whitening = fit.fixed["whitening"][9].to_numpy()
    scale = float(fit.posterior["noise_degrees"][0, 3] / fit.fixed["noise_degrees"])
    student = stats.multivariate_t(
        shape=scale**2 * np.linalg.inv(whitening.T @ whitening),
        df=float(fit.fixed["degrees_of_freedom"]),
    )
    assert idata.log_likelihood["herring"][0, 3, 9] == pytest.approx(student.logpdf(residual))

    loo = az.loo(idata)
    effective_parameters = loo.p_loo if hasattr(loo, "p_loo") else loo.p
    assert 10 < effective_parameters < fit.field.num_coefficients


def test_additive_densities_have_a_value_for_each_draw_and_junction():
    fit = Fit.open(Path(__file__).parents[1] / "saved" / "format-1-additive.nc")
    densities = gbe_jax.log_likelihood(fit).log_likelihood["herring"]
    assert densities.shape == (*fit.posterior["beta"].shape[:2], fit.used.sum())
    assert np.isfinite(densities).all()
    assert (densities.std(("chain", "draw")) > 0).all()
