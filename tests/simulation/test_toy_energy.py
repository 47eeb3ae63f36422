import jax
import numpy as np
import pytest

from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.simulation.toy_energy import toy_energy, twin_misorientation

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("symmetry", ["-1", "-3m", "6/m", "6/mmm", "m-3m"])
def test_equivalent_descriptions_have_one_energy(symmetry):
    rng = np.random.default_rng(0)
    special = (twin_misorientation(symmetry) or [np.eye(3)])[0]
    near = from_axis_angle(rng.normal(size=(3, 3)), [2, 5, 9]) @ special
    misorientations = np.concatenate([random_rotations(rng, 3), near])
    described = equivalents(misorientations, unit(rng.normal(size=(6, 3))), symmetry)
    energies = np.array(jax.jit(jax.vmap(jax.vmap(toy_energy(symmetry))))(*described))
    assert np.ptp(energies, axis=1).max() < 1e-10
    assert energies.min() > 0


@pytest.mark.parametrize(
    ("symmetry", "axis", "angle", "plane"),
    [("m-3m", (1, 1, 1), 60, (1, 1, 1)), ("6/mmm", (1, 0, 0), 86.63, (0, 0.686, 0.7276))],
)
def test_there_are_cusps_at_no_misorientation_and_at_the_twin(symmetry, axis, angle, plane):
    energy = jax.jit(toy_energy(symmetry))

    def at(degrees, normal=plane):
        return energy(from_axis_angle(axis, degrees), unit(normal))

    assert at(0) < 1e-5
    assert at(0.5) / 0.5 > at(2) / 2 > at(8) / 8
    twin = min(angle, -angle, key=at)
    assert at(twin) < 0.25 * at(twin + 20)
    assert at(twin) < 0.5 * at(twin, np.cross(plane, (1, -1, 0.3)))
    assert min(at(twin - 1), at(twin + 1)) > at(twin) + 0.04
