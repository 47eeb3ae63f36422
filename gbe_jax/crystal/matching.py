"""Find the records that hold the same three grains, by their ids or by their orientations."""

from itertools import permutations

import numpy as np
from jaxtyping import Bool, Float, Int

from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import disorientation_angle, laue_rotations

_TOLERANCE_DEGREES = 3.0
_CANDIDATES = 8
_PROBES = unit(np.random.default_rng(0).normal(size=(9, 3)))


def match_triplets(
    orientations: Float[np.ndarray, "record 3 3 3"], symmetry: str
) -> Int[np.ndarray, "record"]:
    """Labels from 0, in order of appearance, equal for records whose grains agree in pairs.

    The order of the grains and the choice among symmetry equivalents do not matter. Agreeing
    means to within 3°, or to within a fifth of the largest disorientation inside the record if
    that is less, which keeps the lines of a sharp texture apart.
    """
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    # Exact repeats go first, or they would take up all of each other's candidates.
    prints = np.round(_fingerprints(orientations, symmetry), 6)
    _, first, repeats = np.unique(prints @ _PROBES[:, 0], return_index=True, return_inverse=True)
    prints, grains = prints[first], orientations[first]

    # A fingerprint moves by about 1 a radian. An exact search in nine dimensions is very slow;
    # this one is sure to reach a quarter of the way, and seldom misses further out.
    tree = KDTree(prints)
    reach = 1.3 * np.radians(_TOLERANCE_DEGREES)
    _, nearest = tree.query(prints[tree.indices], _CANDIDATES, eps=3, distance_upper_bound=reach)
    rows, rank = np.nonzero((nearest < len(prints)) & (nearest != tree.indices[:, None]))
    a, b = tree.indices[rows], np.asarray(nearest)[rows, rank]
    agree = np.concatenate(
        [
            _agree(grains[a[part]], grains[b[part]], symmetry)
            for part in np.array_split(np.arange(len(a)), len(a) // 10_000 + 1)
        ]
    )
    links = coo_array((np.ones(agree.sum()), (a[agree], b[agree])), (len(prints),) * 2)
    return _in_order(csgraph.connected_components(links, directed=False)[1][repeats])


def match_lines(
    grain_ids: Int[np.ndarray, "record 3"],
    sources: Int[np.ndarray, "record"],
    orientations: Float[np.ndarray, "record 3 3 3"],
    symmetry: str,
    sectioned: Bool[np.ndarray, "record"] | np.bool = np.False_,
    disorientations: Float[np.ndarray, "record 3"] | None = None,
) -> Int[np.ndarray, "record"]:
    """The same labels by ids, in any order. A record with a negative id goes by its orientations.

    Each source numbers its own grains, so between sources the orientations must agree as well. A
    section may cut one grain several times, so there the orientations suffice. Records that have
    neither ids nor orientations go by their `disorientations`.
    """
    named, oriented = grain_ids.min(axis=1) >= 0, np.isfinite(orientations[:, 0, 0, 0])
    if oriented.all() and not named.any():
        return match_triplets(orientations, symmetry)
    triples = _in_order(np.sort(grain_ids))
    labels = _in_order(np.column_stack([triples, sources, np.where(named, -1, range(len(named)))]))
    first = np.unique(labels, return_index=True)[1]
    # The first record stands for its label. Labels merge where their three keys agree.
    keys = np.column_stack([np.where(named & ~sectioned, triples, -1)[first], first, 0 * first])
    doubtful = (keys[:, 0] < 0) | (np.bincount(triples[first])[triples[first]] > 1)
    if (rows := doubtful & oriented[first]).any():
        keys[rows, 1], keys[rows, 2] = match_triplets(orientations[first[rows]], symmetry), 1
    if (rows := ~(named | oriented)[first]).any() and disorientations is not None:
        keys[rows, 1], keys[rows, 2] = _in_order(np.sort(disorientations[first[rows]]).round(3)), 2
    return _in_order(keys)[labels]


def least_turned(orientations: Float[np.ndarray, "n 3 3"], symmetry: str) -> np.ndarray:
    """The equivalent of each that is nearest to the sample's axes."""
    group = laue_rotations(symmetry)
    return group[(orientations.reshape(-1, 9) @ group.mT.reshape(-1, 9).T).argmax(1)] @ orientations


def _in_order(keys: np.ndarray) -> Int[np.ndarray, "record"]:
    """Labels from 0 for the distinct rows, in order of appearance."""
    _, first, labels = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[labels.ravel()]


def _fingerprints(orientations: np.ndarray, symmetry: str) -> Float[np.ndarray, "record 9"]:
    """A smooth function of three orientations that ignores their order and the symmetry."""
    axes = laue_rotations(symmetry).mT[:, ::2].reshape(-1, 3)  # the images of x and z
    axes = axes[~np.triu(np.abs(axes @ axes.T) > 0.999, 1).any(axis=0)]
    prints = np.zeros((len(orientations), len(_PROBES)))
    for axis in axes:
        squared = np.square((axis @ orientations).reshape(-1, 3) @ _PROBES.T)
        prints += (squared * squared * squared).reshape(len(prints), 3, -1).sum(axis=1)
    return prints / np.sqrt(3 * len(axes))


def _agree(a: np.ndarray, b: np.ndarray, symmetry: str) -> np.ndarray:
    apart = disorientation_angle(a[:, :, None] @ b[:, None].mT, symmetry)
    best = apart[:, range(3), list(permutations(range(3)))].max(axis=-1).min(axis=-1)
    inside = disorientation_angle(a @ np.roll(a, 1, axis=1).mT, symmetry).max(axis=-1)
    return best < np.minimum(_TOLERANCE_DEGREES, inside / 5)
