import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gbe_jax import Boundaries, InputError
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import LAUE_GROUPS, disorientation_angle, laue_rotations
from gbe_jax.io.writers.energy_table import coordinates, evaluate
from gbe_jax.posterior.tabulation import Nodes, assess, tabulate


def random_boundaries(count, seed=0):
    rng = np.random.default_rng(seed)
    return Boundaries.from_crystal(random_rotations(rng, count), rng.normal(size=(count, 3)))


def toy(symmetry):
    """A dip at basal or cube planes of either crystal, times a rise with the angle."""
    poles = laue_rotations(symmetry)[:, :, 2]

    def energies(matrices, normals):
        planes = np.stack([normals, np.vecmat(normals, matrices)])
        rise = np.sin(np.radians(np.minimum(2 * disorientation_angle(matrices, symmetry), 90)))
        return rise * (1 - 0.3 * ((planes @ poles.T) ** 4).mean(axis=(0, 2)))

    return energies


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_the_standard_form_is_the_same_boundary_for_every_description(symmetry):
    one = random_boundaries(1)
    matrices, normals = equivalents(one.misorientations[0], one.normals_crystal[0], symmetry)
    found = np.column_stack(coordinates(laue_rotations(symmetry), matrices, normals))
    assert np.ptp(found, axis=0).max() < 1e-8
    matrix = Rotation.from_rotvec(found[0, :3], degrees=True).as_matrix()
    normal = Rotation.from_euler("yz", found[0, 3:], degrees=True).apply([0, 0, 1])
    gaps = np.linalg.norm(matrices - matrix, axis=(1, 2)) + np.linalg.norm(normals - normal, axis=1)
    assert gaps.min() < 1e-8


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_no_boundary_leans_on_a_missing_node(symmetry):
    grid, rng = Nodes.of(symmetry, step=15), np.random.default_rng(0)
    # Whole axes and angles lie on the zone's faces, edges and corners.
    axes = unit(rng.integers(-2, 3, (3000, 3)) + 1e-15)
    special = Rotation.from_rotvec(axes * 15 * rng.integers(0, 13, (3000, 1)), degrees=True)
    matrices = np.concatenate([special.as_matrix(), random_rotations(rng, 10_000)])
    present = np.ones((grid.rows.max() + 2, *grid.normals.shape[:2]))
    present[-1] = 0
    found = evaluate(grid._asdict() | {"energy": present}, matrices, np.ones(3))
    np.testing.assert_allclose(found, 1, atol=1e-9)


@pytest.mark.parametrize("symmetry", ["m-3m", "6/mmm"])
def test_the_stated_error_holds_at_other_boundaries(symmetry):
    energies = toy(symmetry)
    table = tabulate(energies, Nodes.of(symmetry, step=9))
    stated = assess(table, energies, random_boundaries(1000))
    others = random_boundaries(1000, seed=1)
    at = others.misorientations, others.normals_crystal
    error = np.sqrt(np.mean((evaluate(table, *at) - energies(*at)) ** 2))
    assert error == pytest.approx(stated["energy_error_rms"], rel=0.15)
    assert error < 0.01
    assert (table["stable_energy"] <= table["energy"]).all()


@pytest.mark.parametrize(
    ("name", "symmetry", "c_over_a"), [("Σ3 (111)", "m-3m", None), ("twin (10-12)", "6/mmm", 1.587)]
)
def test_the_tip_of_a_cusp_is_a_node(name, symmetry, c_over_a):
    tip = Boundaries.from_names(name, symmetry=symmetry, c_over_a=c_over_a)
    matrices, normals = equivalents(tip.misorientations[0], tip.normals_crystal[0], symmetry)
    grid = Nodes.of(symmetry, tip, step=6)
    # 0 at the nodes that are the twin, and 1 at all others.
    same_turn = grid.misorientations.reshape(-1, 9) @ matrices.reshape(-1, 9).T > 3 - 1e-9
    same_plane = grid.normals @ normals.T > 1 - 1e-9
    spike = 1 - np.minimum(np.tensordot(1.0 * same_turn, same_plane, (1, 2)), 1)
    assert evaluate(grid._asdict() | {"energy": spike}, matrices, normals).max() < 1e-4


def test_one_boundary_and_bad_ones():
    table = tabulate(lambda _, normals: np.full(len(normals), 0.7), Nodes.of("m-3m", step=15))
    for quantity in ("energy", "stable_energy", "stiffness"):
        assert evaluate(table, np.eye(3), [0, 0, -2], quantity) == pytest.approx(0.7)
    with pytest.raises(ValueError, match="zero or not finite"):
        evaluate(table, np.eye(3), np.zeros(3))
    with pytest.raises(ValueError, match="not a rotation"):
        evaluate(table, np.full((3, 3), 30.0), np.ones(3))


@pytest.mark.parametrize(("symmetry", "step"), [("m-3m", 0), ("m-3m", np.nan), ("-1", 2)])
def test_a_step_that_is_too_fine_is_refused(symmetry, step):
    with pytest.raises(InputError, match="step"):
        Nodes.of(symmetry, step=step)
