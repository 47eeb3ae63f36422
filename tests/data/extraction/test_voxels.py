import numpy as np
from scipy import ndimage

from gbe_jax.data.extraction.voxels import find_sheets


def test_faces_and_edges_against_brute_force():
    ids = np.random.default_rng(0).integers(0, 5, (5, 6, 7))
    sheets, edges = find_sheets(ids, ids < 0)
    assert sheets.sizes.sum() == sum(
        (
            (np.diff(ids, axis=axis) != 0)
            & np.delete(ids > 0, 0, axis)
            & np.delete(ids > 0, -1, axis)
        ).sum()
        for axis in range(3)
    )
    for side, grains in zip((-0.5, 0.5), sheets.grains.T, strict=True):
        voxels = (sheets.positions + side * sheets.steps).astype(int)
        np.testing.assert_array_equal(ids[*voxels.T], grains.repeat(sheets.sizes))

    assert len(edges.grains) > 10
    for grains, around, position in zip(*edges, strict=True):
        four = ids[tuple(slice(int(np.floor(x)), int(np.ceil(x)) + 1) for x in position)]
        np.testing.assert_array_equal(np.unique(four), grains)
        np.testing.assert_array_equal(sheets.grains[around], grains[[[1, 2], [0, 2], [0, 1]]])


def test_the_sides_of_a_lamella_are_two_sheets():
    heights = np.tensordot([0.48, 0.6, 0.64], np.indices((12, 12, 12)) - 5.4, 1)
    ids = np.where(abs(heights) < 1, 2, 1)
    assert ndimage.label(ids == 1)[1] == 2
    np.testing.assert_array_equal(find_sheets(ids, ids < 0)[0].grains, [[1, 2], [1, 2]])


def test_a_ball_is_one_sheet():
    ids = 1 + (np.linalg.norm(np.indices((16, 16, 16)) - 7.3, axis=0) > 6)
    assert len(find_sheets(ids, ids < 0)[0].sizes) == 1
