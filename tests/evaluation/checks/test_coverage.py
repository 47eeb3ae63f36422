import numpy as np
import pytest

from gbe_jax import Boundaries
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.evaluation.checks.coverage import shares_covered


def embed(matrices, normals):
    flat = matrices.reshape(*normals.shape[:-1], 9)
    return np.concatenate([flat, normals, np.vecmat(normals, matrices)], axis=-1)


@pytest.mark.parametrize(("symmetry", "count"), [("m-3m", 600), ("6/mmm", 2000)])
def test_against_a_search_of_every_equivalent(symmetry, count):
    rng = np.random.default_rng(1)
    measured = random_rotations(rng, count), unit(rng.normal(size=(count, 3)))
    rng = np.random.default_rng(0)  # the same probes
    images = embed(
        *equivalents(random_rotations(rng, 200), unit(rng.normal(size=(200, 3))), symmetry)
    )
    distances = np.degrees([np.sqrt(5 - (each @ embed(*measured).T).max()) for each in images])
    expected = {degrees: np.mean(distances < degrees) for degrees in (5, 10)}
    assert 0.2 < expected[10] < 0.8
    assert shares_covered(Boundaries.from_crystal(*measured), symmetry) == expected


def test_a_texture_covers_little_however_many_boundaries():
    rng = np.random.default_rng(0)
    small = from_axis_angle(rng.normal(size=(5000, 3)), rng.uniform(0, 12, 5000))
    assert (
        shares_covered(Boundaries.from_crystal(small, rng.normal(size=(5000, 3))), "m-3m")[10] < 0.1
    )
