from dataclasses import replace

import numpy as np
import pytest

from gbe_jax.crystal.symmetry import LAUE_GROUPS, laue_rotations
from gbe_jax.evaluation.checks.quick_fit import crystal_features, sample_features


@pytest.mark.parametrize("features", [crystal_features, sample_features])
def test_slopes_are_derivatives(small_set, features):
    junctions = small_set[0][:20]
    normals = junctions.normals_sample
    tangents = np.cross(junctions.lines_sample[:, None], normals)
    ahead, behind = (
        features(replace(junctions, normals_sample=normals + step * tangents), tangents)[0]
        for step in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(features(junctions, tangents)[1], (ahead - behind) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_features_ignore_symmetry_and_the_exchange_of_grains(small_set, symmetry):
    junctions = replace(small_set[0][:20], symmetry=symmetry)
    images = np.random.default_rng(0).choice(laue_rotations(symmetry), (20, 3))
    other = replace(
        junctions,
        orientations=(images @ junctions.orientations)[:, ::-1],
        normals_sample=-junctions.normals_sample[:, ::-1],
    )
    tangents = np.zeros((20, 3, 3))
    np.testing.assert_allclose(
        crystal_features(other, tangents)[0][:, ::-1],
        crystal_features(junctions, tangents)[0],
        atol=1e-7,
    )
