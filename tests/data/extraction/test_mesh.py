import numpy as np
import pytest

from gbe_jax import GrainMap, InputError
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.data.extraction.mesh import mesh_boundaries

ORIENTATIONS = random_rotations(np.random.default_rng(0), 4)


def places(side, spacing):
    return np.stack(np.meshgrid(*(np.arange(0, side, s) for s in spacing), indexing="ij"), axis=-1)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.8, 1, 1.6)])
def test_a_ball(spacing):
    ids = 1 + (np.linalg.norm(places(36, spacing) - 17.3, axis=-1) > 14)
    mesh = mesh_boundaries(GrainMap.from_arrays(ids, ORIENTATIONS, spacing, axes="xyz"))
    assert mesh.areas.sum() == pytest.approx(4 * np.pi * 14**2, rel=0.02)

    quads = mesh.points[mesh.corners] - 17.3
    centres = np.column_stack([np.bincount(mesh.patches, x) for x in quads.mean(axis=1).T])
    cosines = np.vecdot(unit(centres), mesh.boundaries.normals_sample)
    assert np.degrees(np.arccos(np.average(cosines, weights=mesh.areas))) < 2
    # By the divergence theorem, faces that close and all look outward give the volume.
    vectors = np.cross(quads[:, 1] - quads[:, 0], quads[:, 3] - quads[:, 0])
    volume = np.vecdot(vectors, quads[:, 0]).sum() / 3
    assert volume == pytest.approx((ids == 1).sum() * np.prod(spacing))


def test_the_sides_of_a_lamella_are_planes():
    normal = unit([1, 0.37, 0.62])
    ids = 1 + np.digitize((places(30, (1, 1, 1)) - 14.6) @ normal, [-1.5, 1.5])
    mesh = mesh_boundaries(GrainMap.from_arrays(ids, ORIENTATIONS, axes="xyz"))
    assert sorted(mesh.grains.tolist()) == [[1, 2], [2, 3]]
    np.testing.assert_allclose(mesh.boundaries.normals_sample, [normal] * 2, atol=2e-3)
    np.testing.assert_allclose(mesh.boundaries.orientations_b, ORIENTATIONS[mesh.grains[:, 1]])


def test_one_grain_has_no_boundary():
    with pytest.raises(InputError, match="no boundary"):
        mesh_boundaries(GrainMap.from_arrays(np.ones((6, 6, 6), int), ORIENTATIONS))
