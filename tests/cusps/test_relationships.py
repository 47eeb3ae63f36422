import numpy as np
import pytest

from gbe_jax import Junctions
from gbe_jax.crystal.phases import Material
from gbe_jax.crystal.proximity import from_misorientation
from gbe_jax.crystal.relationships import familiar_relationships
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.cusps.relationships import commonest_habit, find_relationships, habits_by_traces
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.simulation.geometry import random_grains, turns

STEEL, TITANIUM = "austenite=m-3m,ferrite=m-3m", "alpha=6/mmm,beta=m-3m"
COUNT = 600


def related(symmetry, matrix=None, scatter=1.5, texture=None):
    """The second grain is of the second phase, and in a third of the rows related to the first."""
    rng, names = np.random.default_rng(0), Material.of(symmetry).names
    grains = random_grains(rng, COUNT, texture)
    if matrix is not None:
        grains[::3, 1] = turns(rng.normal(0, scatter, (COUNT // 3, 3))) @ matrix.T @ grains[::3, 0]
    normals = np.tile(from_axis_angle((0, 0, 1), [0, 120, 240])[..., 0], (COUNT, 1, 1))
    lines, phases = [(0, 0, 1)] * COUNT, [names[[0, 1, 0]]] * COUNT
    return Junctions.from_arrays(grains, normals, lines, symmetry=symmetry, phases=phases)


def names(junctions):
    found = find_relationships(junctions, np.ones(len(junctions)))
    return [each.cusp.name.partition(": ")[2] for each in found]


@pytest.mark.parametrize(
    ("symmetry", "place", "scatter"),
    [(STEEL, 0, 2.5), (STEEL, 1, 0.5), (STEEL, 3, 1), (TITANIUM, 0, 1)],
)
def test_a_familiar_relationship_is_named(symmetry, place, scatter):
    name, matrix, _ = familiar_relationships(*Material.of(symmetry))[place]
    assert names(related(symmetry, matrix, scatter)) == [name]


def test_an_unfamiliar_one_is_measured():
    matrix, symmetry = from_axis_angle((1, 2, 5), 27), "olivine=mmm,spinel=m-3m"
    (found,) = find_relationships(related(symmetry, matrix), np.ones(COUNT))
    assert from_misorientation(found.cusp, matrix[None], ("mmm", "m-3m")) < np.radians(0.6)


@pytest.mark.parametrize("texture", [None, 10, 4])
def test_a_texture_is_no_relationship(texture):
    assert names(related(STEEL, texture=texture)) == []


def test_the_habit_is_where_normals_or_traces_pile_up():
    rng, (_, matrix, plane) = (
        np.random.default_rng(1),
        familiar_relationships(*Material.of(STEEL))[0],
    )
    junctions = related(STEEL, matrix)
    (found,), interface = (
        find_relationships(junctions, np.ones(COUNT)),
        junctions.material.interface(1),
    )
    normals = unit(plane + rng.normal(0, 0.05, (COUNT // 3, 3)))
    near = junctions.ordered_misorientations[::3, 2]
    assert commonest_habit(found, interface, near, normals).name.endswith("{111} ∥ {110}")

    traces = unit(rng.normal(size=(COUNT, 3, 3)) * [1, 1, 0])

    def habits():
        seen = Dihedrals.from_arrays(
            np.full((COUNT, 3), 120),
            sectioned=True,
            orientations=junctions.orientations,
            traces=traces,
        ).in_material(junctions.material, junctions.grain_phases)
        return [each.name[-13:] for each in habits_by_traces(seen, found)]

    assert habits() == []
    traces[::3, 2] = unit(np.cross(np.vecmat(normals, junctions.orientations[::3, 0]), (0, 0, 1)))
    assert habits() == ["{111} ∥ {110}"]
