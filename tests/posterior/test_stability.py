import numpy as np
import pytest
from scipy.optimize import linprog

from gbe_jax.crystal.rotations import unit
from gbe_jax.posterior.stability import convexify, stiffness, stiffness_on_grid
from gbe_jax.posterior.tabulation import Nodes

NORMALS = np.unique(Nodes.of("m-3m").normals.reshape(-1, 3).round(12) + 0.0, axis=0)
AXES = np.diag([1.0, 1.5, 0.8])


def ellipsoid(_, normals):
    """Its Wulff shape is an ellipsoid, whose radii of curvature are the stiffnesses."""
    return np.linalg.norm(normals @ AXES, axis=1)


def least_radius(normals):
    energies, pulls = ellipsoid(None, normals)[:, None, None], normals @ AXES**2
    hessians = AXES**2 / energies - pulls[:, :, None] * pulls[:, None] / energies**3
    return np.linalg.eigvalsh(hessians)[:, 1]


def cubic(normals, strength):
    return 1 + strength * (normals**4).sum(axis=1)


def test_stiffness_against_the_closed_form():
    expected = least_radius(NORMALS)
    found = stiffness(ellipsoid, np.tile(np.eye(3), (len(NORMALS), 1, 1)), NORMALS)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    found = stiffness_on_grid(ellipsoid(None, NORMALS)[None], NORMALS, 5)[0]
    np.testing.assert_allclose(found, expected, atol=0.03)


@pytest.mark.parametrize("strength", [0.3, 0.4])
def test_a_cubic_energy_turns_unstable_at_a_strength_of_one_third(strength):
    found = stiffness(lambda _, n: cubic(n, strength), np.eye(3)[None], np.eye(3)[:1])
    assert found == pytest.approx(1 - 3 * strength, abs=1e-3)


def test_the_envelope_is_the_cheapest_mixture_of_facets():
    values = cubic(NORMALS, 1.0)
    envelope = convexify(values, NORMALS)
    assert (envelope < 0.95 * values).any()
    for row in np.random.default_rng(0).choice(len(NORMALS), 8):
        areas = linprog(
            np.tile(values, 2), A_eq=np.vstack([NORMALS, -NORMALS]).T, b_eq=NORMALS[row]
        )
        assert envelope[row] == pytest.approx(areas.fun, rel=1e-6)


def test_a_convex_energy_is_its_own_envelope():
    values = ellipsoid(None, NORMALS)
    np.testing.assert_allclose(convexify(values, NORMALS), values)


def test_energies_of_zero():
    assert not convexify(np.zeros(len(NORMALS)), NORMALS).any()
    free = np.abs(NORMALS[:, 2]) == 1
    envelope = convexify(np.where(free, 0.0, 1.0), unit(NORMALS))
    np.testing.assert_allclose(envelope, np.hypot(*NORMALS[:, :2].T), atol=0.005)
