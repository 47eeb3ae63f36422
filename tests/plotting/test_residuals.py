from dataclasses import replace

import numpy as np
import xarray as xr

from gbe_jax.herring import Herring
from gbe_jax.plotting.residuals import ResidualChart


def test_residuals_that_a_fit_has_not_kept_are_herrings(additive_fit, x64):
    herring = Herring.from_junctions(additive_fit.junctions[additive_fit.used])
    mean = additive_fit.coefficients.mean(axis=0)
    energies, torques = (np.asarray(basis) @ mean for basis in herring.basis(additive_fit.field))
    sizes = np.linalg.norm(herring.residuals(energies, torques), axis=1)
    expected = np.degrees(sizes / np.sqrt((energies**2).sum(axis=1) / 2))
    np.testing.assert_allclose(ResidualChart.of(additive_fit).degrees, expected, rtol=1e-4)


def test_outliers_are_drawn_at_their_number_in_the_file(additive_fit):
    used = np.arange(len(additive_fit.junctions)) >= 2
    degrees = np.where(np.arange(used.sum()) == 4, 30.0, 1.0)
    marks = {"residual_degrees": ("junction", degrees), "outlier": ("junction", degrees > 9)}
    fit = replace(additive_fit, used=used, fixed=xr.Dataset(marks))
    energies = xr.Dataset({"energy": ("boundary", np.ones(3 * used.sum()))})
    histogram, _, by_place = ResidualChart.of(fit, energies).draw().axes
    assert histogram.patches[0].get_data().values.sum() == used.sum()
    assert by_place.lines[1].get_xdata().tolist() == [7]


def test_the_curve_follows_gaussian_noise():
    sizes = np.hypot(*np.random.default_rng(0).normal(0, 3, (2, 50_000)))
    residuals = ResidualChart(np.arange(len(sizes)), sizes, np.ones_like(sizes), sizes < 0)
    axes = residuals.draw().axes[0]
    counts, edges, _ = axes.patches[0].get_data()
    curve = np.interp((edges[1:] + edges[:-1]) / 2, *axes.lines[0].get_data())
    np.testing.assert_allclose(counts, curve, atol=0.07 * counts.max())


def test_a_single_junction_can_be_drawn(tmp_path):
    one = ResidualChart(np.array([1]), np.zeros(1), np.ones(1), np.zeros(1, bool))
    one.draw().savefig(tmp_path / "one.png", dpi=30)
    assert (tmp_path / "one.png").stat().st_size
