"""Segment a map into grains by misorientation, drop wild points and fill small gaps."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.crystal.phases import NAMELESS, Material
from gbe_jax.data.grain_map import OTHER_PHASE, PORE_REACH, UNINDEXED
from gbe_jax.data.phases import Phased, phase_fields
from gbe_jax.data.sections import quaternions
from gbe_jax.data.sections.ebsd_map import INDEXED, OUTSIDE, EBSDMap
from gbe_jax.data.sections.grid import Grid
from gbe_jax.data.sections.labels import components
from gbe_jax.data.sections.misindexing import hosts_of
from gbe_jax.data.selection import UNINDEXED_PHASE
from gbe_jax.errors import InputError

FEWEST_POINTS = 5
MOST_DEPTH = 3
_SPECK_POINTS = 20
_THRESHOLD_DEGREES = 2.0, 5.0
_THRESHOLD_NOISES = 2.5


@dataclass(frozen=True, eq=False)
class Grains(Phased):
    """The grains of a map, numbered from 1. Row 0 of the tables is not used.

    Attributes:
        ids: each node's grain, or `UNINDEXED`, `OTHER_PHASE` or `OUTSIDE`.
        depths: 0 where a node was measured, else how many steps its grain grew to fill it.
        orientations: mean passive matrices.
        spreads: the root mean square angle of a grain's points from its mean, in degrees.
        noise: the median angle between neighbouring points of one grain, in degrees.
        threshold: the angle between neighbouring points that makes a boundary, in degrees.
    """

    grid: Grid
    ids: Int[np.ndarray, "node"]
    depths: Int[np.ndarray, "node"]
    orientations: Float[np.ndarray, "grain 3 3"]
    spreads: Float[np.ndarray, "grain"]
    noise: float
    threshold: float
    symmetry: str
    phases: Material = NAMELESS
    phase_ids: Int[np.ndarray, "grain"] | None = None

    @property
    def grain_phases(self) -> Int[np.ndarray, "grain"]:
        return np.zeros(len(self) + 1, int) if self.phase_ids is None else self.phase_ids

    @property
    def sizes(self) -> Int[np.ndarray, "grain"]:
        """The number of points in each grain."""
        return np.bincount(self.ids[self.ids > 0], minlength=len(self.orientations))

    def __len__(self) -> int:
        return len(self.orientations) - 1


def segment(ebsd: EBSDMap, threshold: float | None = None, *, drop_specks: bool = True) -> Grains:
    """Join neighbouring points that are less than `threshold` degrees apart.

    By default that is 2.5 times the map's own noise, kept between 2° and 5°: as low as the map
    allows, because a low-angle boundary that is missed takes its junctions with it.
    """
    if threshold is not None and not 0 < threshold < 60:
        raise InputError(f"the threshold must lie between 0° and 60°, not {threshold}")
    grid, material, phases = ebsd.grid, ebsd.material, ebsd.node_phases
    ebsd = _without_films(ebsd)
    pairs, angles = _neighbour_angles(ebsd)
    is_crystal = (ebsd.status == INDEXED) & np.array([x.is_crystal for x in material])[phases]
    inner = angles[(angles < _THRESHOLD_DEGREES[1]) & is_crystal[pairs[:, 0]]]
    noise = float(np.median(inner)) if len(inner) else 0.0
    threshold = threshold or float(np.clip(_THRESHOLD_NOISES * noise, *_THRESHOLD_DEGREES))

    clusters = components(pairs[angles < threshold], grid.size)
    large = (np.bincount(clusters) >= FEWEST_POINTS)[clusters]
    measured = large & (ebsd.status == INDEXED)
    if not measured.any():
        raise InputError(
            f"no {FEWEST_POINTS} neighbouring points agree to within {threshold:.1f}°, so there "
            "are no grains. Check the symmetry, or map again with a finer step"
        )
    ids = np.where(ebsd.status == OUTSIDE, OUTSIDE, UNINDEXED).astype(np.int32)
    ids[large & (ebsd.status == OTHER_PHASE)] = OTHER_PHASE
    ids[measured] = np.unique(clusters[measured], return_inverse=True)[1] + 1
    if drop_specks and (measured & ~(specks := _specks(grid, ids))).any():
        ids[specks], measured = UNINDEXED, measured & ~specks
        ids[measured] = np.unique(ids[measured], return_inverse=True)[1] + 1
    depths = _fill(grid, ids)

    # A scratch or a row of wild points may have cut a grain in two.
    points = ebsd.quaternions[measured]
    means, _, own = quaternions.means(points, ids[measured], material, phases[measured])
    touching = _touching(grid, ids)
    alike = quaternions.apart(means, touching, material, own) < threshold
    labels = components(touching[alike], len(means))
    ids[ids > 0], touching = labels[ids[ids > 0]], labels[touching[~alike]]
    means, spreads, own = quaternions.means(points, ids[measured], material, phases[measured])

    sizes, touching = np.bincount(ids[measured]), touching[touching[:, 0] != touching[:, 1]]
    image = ids.reshape(grid.shape)
    is_cut = np.isin(np.arange(len(means)), np.append(image[[0, -1]], image[:, [0, -1]]))
    hosts = hosts_of(means, sizes, touching, is_cut, material, own)
    hosts, labels = np.unique(hosts, return_inverse=True)
    ids[ids > 0] = labels[ids[ids > 0]]
    means, spreads, own = means[hosts], spreads[hosts], own[hosts]
    parts = quaternions.to_matrices(means), spreads, noise, threshold
    return Grains(grid, ids, depths, *parts, **phase_fields(material, own))


def _without_films(ebsd: EBSDMap) -> EBSDMap:
    """Indexing fails along boundaries too. So where unindexed points are a phase, only those are
    that lie near a point whose neighbours are all unindexed."""
    if UNINDEXED_PHASE not in ebsd.material.names:
        return ebsd
    is_own = (ebsd.node_phases == ebsd.material.find(UNINDEXED_PHASE)) & (ebsd.status == INDEXED)
    around, is_kept = ebsd.grid.neighbours(nodes := np.flatnonzero(is_own)), np.zeros_like(is_own)
    is_kept[nodes] = (is_own[around] | (around < 0)).all(axis=1)
    for _ in range(PORE_REACH):
        is_kept[nodes] |= (is_kept[around] & (around >= 0)).any(axis=1)
    return replace(ebsd, status=np.where(is_own > is_kept, UNINDEXED, ebsd.status).astype(np.int8))


def _later_neighbours(grid: Grid, nodes: np.ndarray) -> Int[np.ndarray, "pair 2"]:
    later = np.hsplit(grid.neighbours(nodes), 2)[0]
    rows, ranks = np.nonzero(later >= 0)
    return np.column_stack([nodes[rows], later[rows, ranks]]).astype(np.int32)


def _neighbour_angles(ebsd: EBSDMap) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of neighbours and their disorientations, which are 0 inside other phases."""
    pairs, angles, phases = [], [], ebsd.node_phases
    for nodes in ebsd.grid.blocks():
        block = _later_neighbours(ebsd.grid, nodes)
        a, b = ebsd.status[block.T]
        pairs.append(block[(a == b) & ((a == INDEXED) | (a == OTHER_PHASE))])
        angles.append(quaternions.apart(ebsd.quaternions, pairs[-1], ebsd.material, phases))
    return np.concatenate(pairs), np.concatenate(angles)


def _touching(grid: Grid, ids: np.ndarray) -> Int[np.ndarray, "pair 2"]:
    found = []
    for nodes in grid.blocks():
        a, b = ids[_later_neighbours(grid, nodes).T]
        found.append(np.column_stack([a, b])[(a != b) & (a > 0) & (b > 0)])
    return np.concatenate(found)


def _specks(grid: Grid, ids: np.ndarray) -> np.ndarray:
    """The points of small grains that lie within another, or on the boundary between two.

    Patterns that are misindexed alike make those, often with the misorientation of a twin. A real
    grain so small is the tip of a larger one, and has three neighbours.
    """
    _fill(grid, filled := ids.copy())
    pairs = np.unique(np.sort(_touching(grid, filled)), axis=0)
    sizes = np.bincount(ids[ids > 0])
    is_speck = (sizes < _SPECK_POINTS) & (np.bincount(pairs.ravel(), minlength=len(sizes)) < 3)
    return (ids > 0) & is_speck[np.maximum(ids, 0)]


def _fill(grid: Grid, ids: np.ndarray) -> np.ndarray:
    """Grow grains and other phases into the gaps, in place, by the neighbours' majority."""
    depths = np.zeros(grid.size, np.int8)
    for depth in range(1, MOST_DEPTH + 1):
        before, gaps = np.hstack([ids, UNINDEXED]), np.flatnonzero(ids == UNINDEXED)
        for nodes in np.array_split(gaps, len(gaps) // 50_000 + 1):
            around = before[grid.neighbours(nodes)]
            around[around == OUTSIDE] = UNINDEXED
            weights = np.resize([3, 3 if grid.stagger else 2], around.shape[1])  # diagonals less
            votes = (around[:, :, None] == around[:, None]) @ weights * (around != UNINDEXED)
            # Ties go a different way at each node, or boundaries would drift in one direction.
            chance = np.random.default_rng(depth).random(votes.shape)
            ids[nodes] = around[np.arange(len(nodes)), (votes + chance).argmax(axis=1)]
        depths[gaps] = depth
    return depths
