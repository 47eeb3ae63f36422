"""Which grains a junction's boundaries part, and which way their normals point."""

import numpy as np
import pytest

from gbe_jax import Junctions

# Seen from +z, the grains fill these sectors. Boundary k is the ray that grain k does not touch.
SECTORS = np.array([[110.0, 200.0], [200.0, 340.0], [340.0, 470.0]])
RAYS = np.radians([340.0, 110.0, 200.0])
NORMALS = np.stack([-np.sin(RAYS), np.cos(RAYS), np.zeros(3)], axis=1)
ANGLES = np.array([[10.0, 20.0, 30.0], [200.0, 80.0, 15.0], [95.0, 130.0, 310.0]])


def grain_at(point):
    azimuth = np.degrees(np.arctan2(point[1], point[0]))
    return np.flatnonzero((azimuth - SECTORS[:, 0]) % 360 < np.ptp(SECTORS, axis=1)).item()


@pytest.mark.parametrize("line", [(0, 0, 1), (0, 0, -3)])
def test_a_drawn_junction_has_its_angles_whichever_way_the_line_points(line):
    junctions = Junctions.from_arrays([ANGLES], [NORMALS], [line])
    np.testing.assert_allclose(junctions.dihedral_angles, [np.ptp(SECTORS, axis=1)])
    np.testing.assert_allclose(junctions.lines_sample, [(0, 0, 1)])


def test_its_boundaries_run_from_the_grain_behind_the_normal_as_orix_has_them():
    quaternion = pytest.importorskip("orix.quaternion")
    vector = pytest.importorskip("orix.vector")
    grains = quaternion.Rotation.from_euler(ANGLES, degrees=True)
    boundaries = Junctions.from_arrays([ANGLES], [NORMALS], [(0, 0, 1)]).boundaries
    for k, (ray, normal) in enumerate(zip(RAYS, NORMALS, strict=True)):
        on_ray = np.array([np.cos(ray), np.sin(ray), 0])
        a, b = (grains[grain_at(on_ray + side * 0.01 * normal)] for side in (-1, 1))
        np.testing.assert_allclose(boundaries[k].misorientations, (a * ~b).to_matrix(), atol=1e-12)
        expected = (a * vector.Vector3d(normal)).data
        np.testing.assert_allclose(boundaries[k].normals_crystal, expected, atol=1e-12)
