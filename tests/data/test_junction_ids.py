from dataclasses import replace

import numpy as np
import pytest

from gbe_jax import InputError, Junctions
from gbe_jax.crystal.rotations import random_rotations

pytestmark = pytest.mark.filterwarnings("error")

NORMALS = [(1, 0, 0), (-0.5, 0.866, 0), (-0.5, -0.866, 0)]
GRAINS = random_rotations(np.random.default_rng(0), 4, 3)


def junctions(rows, **optional):
    count = len(rows)
    return Junctions.from_arrays(GRAINS[rows], [NORMALS] * count, [(0, 0, 1)] * count, **optional)


def test_ids_decide_which_records_share_a_line():
    # Twin lamellae repeat orientations under new ids; a bent grain changes them under one id.
    ids = [(1, 2, 3), (1, 2, 9), (3, 1, 2), (-1, 5, 6), (np.nan, 7, 8), (-1, 5, 6)]
    named = junctions([0, 0, 1, 2, 2, 3], grain_ids=ids)
    assert named.triplets().tolist() == [0, 1, 0, 2, 2, 3]
    assert named[[2, 1, 0]].triplets().tolist() == [0, 1, 0]
    assert replace(named, grain_ids=None).triplets().tolist() == [0, 0, 1, 2, 2, 3]


def test_joined_sets_keep_their_ids_and_do_not_confuse_them():
    first = junctions([0, 1], grain_ids=[(1, 2, 3), (2, 3, 4)], lengths=[5, 6])
    second = junctions([2, 1], grain_ids=[(1, 2, 3), (2, 3, 4)], positions=np.ones((2, 3)))
    joined = Junctions.concatenate([Junctions.concatenate([first, second]), junctions([3, 3])])
    assert joined.sources.tolist() == [0, 0, 1, 1, 2, 2]
    assert joined.grain_ids[:, 0].tolist() == [1, 2, 1, 2, -1, -1]
    assert joined.triplets().tolist() == [0, 1, 2, 1, 3, 3]
    np.testing.assert_array_equal(joined.lengths, [5, 6, *[np.nan] * 4])
    np.testing.assert_array_equal(joined[1:3].positions, [[np.nan] * 3, [1] * 3])
    np.testing.assert_allclose(joined.orientations, GRAINS[[0, 1, 2, 1, 3, 3]], atol=1e-12)


def test_sets_that_do_not_match():
    measured = junctions([0], standard_errors=[(1, 2, 3)])
    assert Junctions.concatenate([measured] * 2).standard_errors.tolist() == [[1, 2, 3]] * 2
    partly = Junctions.concatenate([junctions([1]), measured])
    np.testing.assert_array_equal(partly.standard_errors, [[np.nan] * 3, [1, 2, 3]])
    assert junctions([0], standard_errors=[[np.nan] * 3]).standard_errors is None
    with pytest.raises(InputError, match="one symmetry, but have m-3m and 6/mmm"):
        Junctions.concatenate([measured, junctions([1], symmetry="hexagonal")])


@pytest.mark.parametrize(
    ("optional", "message"),
    [
        ({"grain_ids": [(1, 2, 3.5)]}, "junction 1: a grain id is 3.5"),
        ({"grain_ids": [1, 2, 3]}, r"shape \(1, 3\)"),
        ({"lengths": [-2]}, "the length is -2"),
        ({"positions": [(0, np.inf, 0)]}, "a position is inf"),
    ],
)
def test_bad_optional_arrays(optional, message):
    with pytest.raises(InputError, match=message):
        junctions([0], **optional)
