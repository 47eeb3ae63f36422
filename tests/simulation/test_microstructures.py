"""Locked junctions, against Herring's equation and inequality."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gbe_jax import InputError, read_junctions, simulate
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.simulation.junctions import simulate_with_truth
from gbe_jax.simulation.toy_energy import toy_energy

SLOPE = 0.3
MATERIALS = [("annealed", "m-3m"), ("annealed", "6/mmm"), ("faceted", "m-3m")]


def cones(misorientation, normal):
    """A cone on (001) of either crystal, whose derivative at the tip is 0/0."""
    return 1 + SLOPE * (
        jnp.linalg.norm(normal[:2]) + jnp.linalg.norm((normal @ misorientation)[:2])
    )


@cache
def material(microstructure, symmetry):
    return simulate_with_truth(400, microstructure=microstructure, symmetry=symmetry, noise=3)


def spare_torques(junctions, energies, torques, locked):
    """The torque that each locked boundary must add for balance, and the force left even so."""
    normals = junctions.normals_sample
    tangents = np.cross(junctions.lines_sample[:, None], normals)
    force = np.sum(energies[..., None] * normals + torques[..., None] * tangents, axis=1)
    held = (locked[..., None] * tangents).mT
    added = -np.matvec(np.linalg.pinv(held), force)
    return added, force + np.matvec(held, added)


def test_a_users_cones_obey_herrings_inequality_in_closed_form():
    made = simulate_with_truth(400, energy=cones, symmetry="-1", microstructure="faceted")
    exact = made.exact
    normals = exact.normals_sample[:, :, None]
    tangents = np.cross(exact.lines_sample[:, None, None], normals)
    poles = exact.orientations[:, [[1, 2], [2, 0], [0, 1]], 2]
    sines = np.linalg.norm(np.cross(poles, normals), axis=-1)
    at_tip = sines < 1e-9
    slopes = (
        -np.vecdot(poles, normals) * np.vecdot(poles, tangents) / np.where(at_tip, np.inf, sines)
    )
    locked = at_tip.any(axis=-1)
    np.testing.assert_allclose(made.energies, 1 + SLOPE * sines.sum(axis=-1))
    np.testing.assert_array_equal(made.kinds == "facet", locked)

    added, left = spare_torques(exact, made.energies, SLOPE * slopes.sum(axis=-1), locked)
    np.testing.assert_allclose(left, 0, atol=1e-6)
    assert 0.95 * SLOPE < np.abs(added).max() <= SLOPE
    assert (np.bincount(locked.sum(axis=1)) > [200, 60, 1]).all()


@pytest.mark.parametrize(("microstructure", "symmetry"), MATERIALS)
def test_the_materials_balance_and_respect_their_symmetry(microstructure, symmetry, x64):
    made = material(microstructure, symmetry)
    boundaries, lines = made.exact.boundaries, made.exact.lines_sample.repeat(3, axis=0)
    energy = jax.jit(jax.vmap(toy_energy(symmetry, microstructure)))

    def turned(angle):
        normals = np.matvec(from_axis_angle(lines, angle, degrees=False), boundaries.normals_sample)
        values = energy(boundaries.misorientations, boundaries.to_crystal(normals))
        return np.reshape(values, (-1, 3))

    np.testing.assert_allclose(made.energies, turned(0), atol=1e-6)
    ahead, behind = (turned(1e-7) - turned(0)) / 1e-7, (turned(0) - turned(-1e-7)) / 1e-7
    locked = np.isin(made.kinds, ["coherent_twin", "facet"])
    cusp_slopes = (ahead - behind) / 2
    np.testing.assert_array_equal(cusp_slopes > 0.01, locked)
    added, left = spare_torques(made.exact, made.energies, (ahead + behind) / 2, locked)
    np.testing.assert_allclose(left, 0, atol=1e-5)
    assert (np.abs(added) < cusp_slopes)[locked].all()

    some = boundaries[np.unique(made.kinds, return_index=True)[1]]
    matrices, normals = equivalents(some.misorientations, some.normals_crystal, symmetry)
    rows, picks = (
        np.arange(1200) % len(some),
        np.random.default_rng(0).choice(len(normals[0]), 1200),
    )
    values = np.reshape(energy(matrices[rows, picks], normals[rows, picks]), (-1, len(some)))
    assert np.ptp(values, axis=0).max() < 1e-5


@pytest.mark.parametrize(
    ("symmetry", "twin_degrees", "plane_from_z"), [("m-3m", 60, 54.736), ("6/mmm", 85.0, 42.5)]
)
def test_an_annealed_metal_has_its_crystals_twins(symmetry, twin_degrees, plane_from_z):
    made = material("annealed", symmetry)
    kinds, boundaries = made.kinds.ravel(), made.exact.boundaries
    angles = disorientation_angle(boundaries.misorientations, symmetry)
    twin = kinds == "coherent_twin"
    np.testing.assert_allclose(angles[twin], twin_degrees, atol=0.02)
    tilts = np.degrees(np.arccos(np.abs(boundaries.normals_crystal[twin, 2])))
    np.testing.assert_allclose(tilts, plane_from_z, atol=0.02)
    np.testing.assert_allclose(made.energies.ravel()[twin], 0.05, atol=1e-5)  # despite the noise
    assert 0.35 < twin.sum() / 400 < 0.46
    assert min(np.sum(kinds == kind) for kind in ["sigma9", "other_twin", "low_angle"]) > 10
    if symmetry == "m-3m":
        between_twins = (twin.reshape(-1, 3).sum(axis=1) == 2).repeat(3) & ~twin
        np.testing.assert_allclose(angles[between_twins], 38.942, atol=1e-3)
        assert set(kinds[between_twins]) == {"sigma9"}


def test_the_command_writes_what_python_makes(cli, tmp_path):
    path = tmp_path / "metal.dat"
    options = "--microstructure", "annealed", "--junctions", 400, "--noise", 3
    assert cli("simulate", "-o", path, *options).code == 0
    made = material("annealed", "m-3m")
    read = read_junctions(path)
    np.testing.assert_allclose(read.dihedral_angles, made.measured.dihedral_angles, atol=1e-3)
    truth = np.loadtxt(tmp_path / "metal.truth.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(truth, made.energies, atol=1e-5)


def test_twins_sets_the_share():
    made = simulate_with_truth(400, microstructure="annealed", twins=0.1)
    assert 0.07 < (made.kinds == "coherent_twin").any(axis=1).mean() <= 0.09


def rounds_below_zero(misorientation, normal):
    return 1 + jnp.sqrt(1 - 1e-12 - (normal @ unit([0, 0, 1])) ** 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"microstructure": "cast"}, "annealed"),
        ({"microstructure": "faceted", "twins": 0.2}, "has no twins"),
        ({"microstructure": "annealed", "symmetry": "mmm", "twins": 0}, "cubic and hexagonal"),
        ({"microstructure": "faceted", "energy": rounds_below_zero}, "tip of a cusp"),
        ({"microstructure": "faceted", "energy": lambda m, n: -1}, "positive"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(100, **arguments)
