import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gbe_jax import InputError, simulate
from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.simulation.toy_energy import toy_energy


def constant(misorientation, normal):
    return 2.0


def ellipsoid(misorientation, normal):
    """γ = |Dn| has ξ = D²n/γ in closed form."""
    return jnp.linalg.norm(np.array([1.0, 1.2, 0.9]) * normal)


def test_a_constant_energy_gives_120_degrees():
    junctions, truth = simulate(40, energy=constant)
    np.testing.assert_allclose(junctions.dihedral_angles, 120)
    np.testing.assert_array_equal(truth, np.full((40, 3), 2.0))


def test_a_users_energy_balances_its_closed_form_capillarity():
    junctions, truth = simulate(1500, energy=ellipsoid, symmetry="-1")
    boundaries = junctions.boundaries
    vectors = np.array([1.0, 1.2, 0.9]) ** 2 * boundaries.normals_crystal / truth.reshape(-1, 1)
    total = np.einsum("nji,nj->ni", boundaries.orientations_a, vectors).reshape(-1, 3, 3).sum(1)
    np.testing.assert_allclose(np.cross(total, junctions.lines_sample), 0, atol=1e-9)
    assert junctions.dihedral_angles.std() > 5


def test_the_default_junctions_balance_by_finite_differences(x64):
    junctions, truth = simulate(200, twins=0.3)
    boundaries, lines = junctions.boundaries, junctions.lines_sample.repeat(3, axis=0)
    energy = jax.jit(jax.vmap(toy_energy("m-3m")))

    def turned(angle):
        normals = np.matvec(from_axis_angle(lines, angle, degrees=False), boundaries.normals_sample)
        return np.array(energy(boundaries.misorientations, boundaries.to_crystal(normals)))[:, None]

    normals = boundaries.normals_sample
    forces = turned(0) * normals + (turned(1e-5) - turned(-1e-5)) / 2e-5 * np.cross(lines, normals)
    np.testing.assert_allclose(forces.reshape(-1, 3, 3).sum(axis=1), 0, atol=1e-7)
    np.testing.assert_allclose(truth.ravel(), turned(0).ravel())
    assert 0.2 < np.mean(truth[:, 0] < 0.6 * np.median(truth)) < 0.35


def test_the_contrast_is_that_of_a_metal():
    _, truth = simulate(1000)
    assert 0.08 < truth.std() / truth.mean() < 0.12


def test_noise_has_the_stated_size_and_the_truth_follows_it():
    exact, _ = simulate(3000, energy=ellipsoid, symmetry="-1", seed=3)
    noisy, truth = simulate(3000, energy=ellipsoid, symmetry="-1", seed=3, noise=4)
    tilts = np.degrees(np.arccos(np.vecdot(exact.lines_sample, noisy.lines_sample)))
    wobbles = disorientation_angle(noisy.orientations @ exact.orientations.mT, "-1")
    measured = [(noisy.dihedral_angles - exact.dihedral_angles), tilts, wobbles]
    expected = [4 * 2**0.5, 4 * 2**0.5, 0.5 * 3**0.5]
    np.testing.assert_allclose([np.sqrt(np.mean(x**2)) for x in measured], expected, rtol=0.04)
    assert noisy.tilts.max() < 1e-9
    written = np.linalg.norm([1.0, 1.2, 0.9] * noisy.boundaries.normals_crystal, axis=1)
    np.testing.assert_allclose(truth.ravel(), written)


def test_outliers_and_texture():
    junctions, _ = simulate(1000, energy=constant, outliers=0.05, texture=6)
    assert np.sum(np.abs(junctions.dihedral_angles - 120).max(axis=1) > 1e-6) == 50
    scatter = disorientation_angle(junctions.orientations, "m-3m")
    assert np.sqrt(np.mean(scatter**2) / 3) == pytest.approx(6, rel=0.05)


def test_seeds_decide_the_junctions():
    first, again, other = (simulate(5, energy=constant, noise=1, seed=s)[0] for s in (1, 1, 2))
    np.testing.assert_array_equal(first.normals_sample, again.normals_sample)
    assert not np.allclose(first.normals_sample, other.normals_sample)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_junctions": 0}, "at least 1"),
        ({"num_junctions": 10**9}, "between 1 and"),
        ({"noise": -1}, "between 0 and 90"),
        ({"noise": float("nan")}, "between 0 and 90"),
        ({"seed": -1}, "seed must be"),
        ({"symmetry": "fcc"}, "m-3m"),
        ({"symmetry": "mmm", "twins": 0.5}, "cubic and hexagonal"),
        ({"energy": lambda m, n: n}, r"returns shape \(3,\)"),
        ({"energy": lambda m, n: np.cos(n[0])}, "written with jax.numpy"),
        ({"energy": lambda m, n: -1.0}, "positive"),
        ({"energy": lambda m, n: jnp.nan * n[0]}, "finite"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"num_junctions": 10} | arguments)
