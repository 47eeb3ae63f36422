from pathlib import Path

import jax
import numpy as np
import pytest

import gbe_jax
from gbe_jax import Boundaries, InputError
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.inference.results import Fit
from gbe_jax.paper.additive import field as additive


@pytest.fixture(scope="module")
def fit(small_folder):
    return Fit.open(small_folder)


@pytest.mark.parametrize("axis", [(1, 0, 0), (1, 1, 0), (1, 1, 1)])
@pytest.mark.parametrize("angle", [0, 45, 60, 180])
def test_equivalents_on_the_faces_of_the_zone_agree(fit, axis, angle):
    for normal in (axis, (1, 2, 0)):
        matrices, normals = equivalents(from_axis_angle(axis, angle), unit(normal), "m-3m")
        boundaries = Boundaries.from_crystal(matrices[::7], normals[::7])
        for values in gbe_jax.predict(fit, boundaries, capillarity=False).values():
            assert np.ptp(values.to_numpy()) < 1e-6


def test_a_boundary_does_not_depend_on_its_company_or_on_the_fits_form(
    fit, small_folder, small_fit, small_set
):
    junctions = small_set[0][:50]
    alone = gbe_jax.predict(small_fit, junctions)
    among = gbe_jax.predict(small_folder, small_set[0].boundaries[np.arange(2500) % 900])
    for name, values in among.items():
        np.testing.assert_allclose(values[1800:1950], alone[name], atol=1e-6)
    assert gbe_jax.predict(fit, junctions[:0]).sizes["boundary"] == 0


def test_chunks_of_an_additive_fit_agree(small_set, monkeypatch):
    fit = Fit.open(Path(__file__).parents[1] / "saved" / "format-1-additive.nc")
    whole = gbe_jax.predict(fit, small_set[0][:50])
    monkeypatch.setattr(additive, "_GROUP", 40)
    for name, values in gbe_jax.predict(fit, small_set[0][:50]).items():
        np.testing.assert_allclose(values, whole[name], atol=1e-6)


def test_energy_function_is_pure_and_its_gradient_is_the_capillarity(fit, small_set):
    boundaries = small_set[0].boundaries[:10]
    at = boundaries.misorientations, boundaries.normals_crystal
    predicted = gbe_jax.predict(fit, boundaries)
    energy = gbe_jax.energy_function(fit)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(energy, argnums=1)))(*at)
    np.testing.assert_allclose(values, predicted["energy"], atol=1e-4)
    np.testing.assert_allclose(
        values[:, None] * at[1] + gradients,
        boundaries.to_crystal(predicted["capillarity"].to_numpy()),
        atol=1e-3,
    )


def test_bad_arguments_are_explained(fit):
    with pytest.raises(InputError, match="Boundaries or Junctions, not list"):
        gbe_jax.predict(fit, [1, 2])
    with pytest.raises(InputError, match="no draw 99999"):
        gbe_jax.energy_function(fit, draw=99999)
