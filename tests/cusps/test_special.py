"""Cusps at special boundaries, which hardly any junction visits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gbe_jax
from gbe_jax.basis import catalogue
from gbe_jax.basis.expansion import Expansion
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.cusps import half_turn, variants
from gbe_jax.crystal.familiar import general_boundaries
from gbe_jax.crystal.phases import Material
from gbe_jax.crystal.rotations import unit
from gbe_jax.cusps.search import usual_cusps

pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.errors.ConvergenceWarning")

SIGMA_11 = variants(half_turn(unit([1, 1, 3])), "m-3m").reshape(-1, 9)


def with_a_narrow_cusp(misorientation, normal):
    """A tenth deep at Σ11, and gone 2° from it."""
    squares = jnp.sum((SIGMA_11 - misorientation.reshape(1, 9)) ** 2, axis=1) / 2
    cone = jnp.maximum(1 - jnp.sqrt(squares.min()) / np.radians(2), 0)
    return (1 - 0.1 * cone) * (
        1 + (jnp.sum(normal**4) + jnp.sum((normal @ misorientation) ** 4)) / 9
    )


@pytest.mark.parametrize(
    ("symmetry", "name", "expected"),
    [
        ("m-3m", "Σ11 (113)", [1, 1]),
        ("m-3m", "twist 25 (111)", [1, 1]),
        ("m-3m", "48.1897@2,1,0 (0 0 1)", [1, 0]),  # Σ15, whose lattices share no simple axis
        ("m-3m", "45@1,3,7 (2 1 6)", [0, 0]),
        ("m-3m", "twin (111)", [0, 0]),
        ("6/mmm", "twist 25 (0001)", [1, 1]),
    ],
)
def test_the_functions_peak_at_special_boundaries_alone(symmetry, name, expected, x64):
    field = Expansion(
        (catalogue._special(usual_cusps(Material.of(symmetry).interface(0)), symmetry),), symmetry
    )
    at = Boundaries.from_names([name], symmetry=symmetry)
    found = field.basis(at.misorientations[0], at.normals_crystal[0])
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_cusp_that_no_junction_shows_is_inside_the_interval_and_the_draws(x64):
    junctions, energies = gbe_jax.simulate(300, energy=with_a_narrow_cusp, noise=2.0)
    fit = gbe_jax.fit(junctions, progress=False)
    cusp = Boundaries.from_names(["Σ11 (113)"])
    truth = jax.vmap(with_a_narrow_cusp)(cusp.misorientations, cusp.normals_crystal)
    found = gbe_jax.predict(fit, cusp, capillarity=False).isel(boundary=0)
    assert found["lower"] < truth.item() / energies.mean() < found["energy"]
    ends = np.quantile(gbe_jax.sample_energies(fit, cusp, 4000), [0.025, 0.975])
    np.testing.assert_allclose(ends, [found["lower"], found["upper"]], atol=0.02)

    general = gbe_jax.predict(fit, general_boundaries("m-3m"), capillarity=False)
    assert (general["upper"] - general["lower"]).mean() < (found["upper"] - found["lower"]) / 4
