from contextlib import nullcontext
from dataclasses import replace

import jax
import numpy as np
import pytest

import gbe_jax
from gbe_jax import InputError, Junctions
from gbe_jax.errors import ConvergenceWarning
from gbe_jax.inference import fitting
from gbe_jax.inference.results import Fit


def test_python_gives_the_draws_of_the_command_and_warns_of_short_chains(small_file, small_fit):
    with pytest.warns(ConvergenceWarning, match=r"bulk ESS is \d+ .* Fit again with"):
        idata = gbe_jax.fit(small_file, draws=20, progress=False)
    assert not jax.config.jax_enable_x64
    beta = idata.posterior["beta"]
    assert beta.dims == ("chain", "draw", "coefficient")
    np.testing.assert_array_equal(beta, small_fit.posterior["beta"][:, :20], strict=True)
    assert {"bounces", "rejected"} <= set(idata.sample_stats.data_vars)


def test_arviz_summarises_plots_and_saves_a_fit(small_fit, tmp_path):
    import arviz as az
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    assert len(az.summary(small_fit, var_names=["beta"], coords={"coefficient": [0, 1]})) == 2
    az.plot_trace(small_fit, var_names=["noise_degrees"])
    plt.close("all")
    small_fit.to_netcdf(str(tmp_path / "copy.nc"))
    for copy in (tmp_path / "copy.nc", az.from_netcdf(str(tmp_path / "copy.nc"))):
        np.testing.assert_array_equal(Fit.open(copy).coefficients, Fit.open(small_fit).coefficients)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "neural"}, "symmetric, misorientation, additive"),
        ({"gauge": "norm"}, "mean, shell"),
        ({"symmetry": "bcc"}, "m-3m"),
        ({"chains": 0}, "chains must be a whole number of at least 1"),
        ({"draws": 1.5}, "draws must be a whole number"),
        ({"warmup": -1}, "warmup must be a whole number"),
        ({"seed": 2**70}, "seed must be below"),
        ({"num_basis": 10}, "sizes its own basis"),
        ({"device": "abacus"}, "auto, cpu, gpu"),
        ({"resume": True}, "checkpoint="),
    ],
)
def test_bad_settings_are_explained(small_set, options, message):
    with pytest.raises(InputError, match=message):
        gbe_jax.fit(small_set[0], **options)


def test_an_array_is_not_junctions():
    with pytest.raises(InputError, match="from_arrays"):
        gbe_jax.fit(np.ones((5, 22)))


def test_too_many_junctions_are_refused_before_they_are_looked_at():
    shapes = [(3, 3, 3), (3, 3), (3,)]
    arrays = [np.broadcast_to(np.nan, (250_001, *shape)) for shape in shapes]
    with pytest.raises(InputError, match="250,001 junctions, more than the limit of 250,000"):
        gbe_jax.fit(Junctions(*arrays))


@pytest.mark.parametrize(("usual", "converges"), [(5, False), (100, True)])
def test_short_chains_go_on_by_themselves_up_to_a_bound(small_file, monkeypatch, usual, converges):
    prepare = fitting.problem_of
    monkeypatch.setattr(fitting, "problem_of", lambda *given: prepare(*given)._replace(draws=usual))
    if converges:  # a rule that 400 draws in all fail, and 800 pass
        monkeypatch.setattr(
            "gbe_jax.mcmc.convergence.rhat_and_ess",
            lambda draws: np.outer([1, 3 * draws.shape[1]], np.ones(draws.shape[2])),
        )
    with nullcontext() if converges else pytest.warns(ConvergenceWarning):
        fit = Fit.open(gbe_jax.fit(small_file, progress=False))
    assert fit.posterior.sizes["draw"] == fit.settings["draws"] == usual * (2 if converges else 4)


def test_doubt_about_a_maps_rounding_widens_the_intervals_of_unusual_energies(small_set, small_fit):
    doubted = replace(small_set[0], contrast_errors=np.full(len(small_set[0]), 0.3))
    fits = small_fit, gbe_jax.fit(doubted, map=True, progress=False)
    before, after = (Fit.open(each).fixed["unresolved_detail"] for each in fits)
    added = np.sqrt(np.maximum(after.values**2 - before.values**2, 0))
    usual = float(gbe_jax.predict(small_fit, doubted, capillarity=False)["energy"].median())
    np.testing.assert_allclose(added, 0.3 * np.abs(before["energy"] - usual), atol=0.01)
