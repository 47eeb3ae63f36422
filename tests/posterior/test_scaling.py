from dataclasses import replace

import jax
import numpy as np
import pytest

import gbe_jax
from gbe_jax import Boundaries, InputError, predict, sample_energies, scale_energies
from gbe_jax.crystal.familiar import general_boundaries
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.scale import Scale

NAMES = ["Σ5 (310)", "Σ11 (113)", "twist 30 (111)"]
pytestmark = pytest.mark.filterwarnings("ignore:the fit puts")


@pytest.fixture(scope="module")
def fit(small_fit):
    return Fit.open(small_fit)


@pytest.fixture(scope="module")
def scaled(fit):
    return Fit.open(scale_energies(fit, NAMES[0], 1.3))


def widths(found):
    return (found["upper"] - found["lower"]).to_numpy()


def test_each_draw_is_divided_by_its_own_reference(fit, scaled):
    relative = sample_energies(fit, NAMES, seed=3).to_numpy()
    ratios = 1.3 * relative / relative[:, :1]
    np.testing.assert_allclose(sample_energies(scaled, NAMES[1:], seed=3), ratios[:, 1:], rtol=1e-5)
    found, before = predict(scaled, NAMES), predict(fit, NAMES)
    for name in ("energy", "capillarity"):
        np.testing.assert_allclose(found[name], 1.3 * before[name] / before["energy"][0].item())
    np.testing.assert_allclose(
        widths(found), np.ptp(np.quantile(ratios, [0.025, 0.975], 0), 0), rtol=0.2, atol=1e-4
    )
    assert (found.attrs["units"], before.attrs["units"]) == ("J/m2", "relative")


@pytest.mark.parametrize("reference", ["mean", NAMES[0]])
def test_the_known_energy_and_its_error_are_saved(fit, reference, tmp_path):
    thin = replace(fit, posterior=fit.posterior.isel(draw=slice(20)))
    Fit.open(scale_energies(thin, reference, 1.3, 0.1)).save(tmp_path / "posterior.nc")
    scale = Scale.of(Fit.open(tmp_path))
    assert (*scale[:3], len(scale.boundaries)) == (reference, 1.3, 0.1, reference != "mean")


def test_the_known_energy_has_its_own_error(fit):
    found = predict(scale_energies(fit, NAMES[0], 1.3, 0.1), NAMES[0], capillarity=False)
    assert found["energy"].item() == pytest.approx(1.3)
    assert widths(found) == pytest.approx(2 * 1.96 * 0.1, rel=0.1)


def test_means_as_the_reference(fit, scaled):
    general = predict(
        scale_energies(fit, "general", 0.8), general_boundaries("m-3m"), capillarity=False
    )
    assert general["energy"].mean() == pytest.approx(0.8)
    again = scale_energies(scaled, "mean", 0.5)
    np.testing.assert_allclose(predict(again, NAMES)["energy"], 0.5 * predict(fit, NAMES)["energy"])


@pytest.mark.parametrize("draw", [None, 5])
def test_the_energy_function_is_scaled(scaled, draw, x64):
    at = Boundaries.from_names(NAMES[0])
    energy = jax.jit(gbe_jax.energy_function(scaled, draw))
    assert energy(at.misorientations[0], at.normals_crystal[0]) == pytest.approx(1.3, rel=1e-5)


def test_figures_say_their_unit(scaled):
    assert gbe_jax.plot_section(scaled, "sigma5").axes[0].get_ylabel() == "energy (J/m²)"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("general", 870), "mJ/m²"),
        (("general", np.nan), "must be in J/m²"),
        (("general", 0.8, -0.1), "its error"),
        (("twist 0 (111)", 0.5), "too near zero"),
        ((3, 0.5), "must be a boundary's name"),
    ],
)
def test_useless_references_are_refused(fit, arguments, message):
    with pytest.raises(InputError, match=message):
        scale_energies(fit, *arguments)
