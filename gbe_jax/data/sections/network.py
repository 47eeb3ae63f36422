"""The boundaries of a segmented map as chains of points, and the junctions where they end."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array, csgraph

from gbe_jax.data.grain_map import OTHER_PHASE
from gbe_jax.data.sections.grains import Grains


@dataclass(frozen=True, eq=False)
class Network:
    """A boundary point lies midway between two neighbouring nodes of different grains.

    Points are sorted by chain, and along it. A chain is one unbroken trace between two grains.

    Attributes:
        points: positions in the map's axes.
        sides: the two grains of each point, the lower id first.
        gaps: the distance, in steps, between the measured nodes on either side.
        chains: each point's chain.
        segments: the pieces of line between the points, for drawing.
        segment_chains: each piece's chain.
        centres: the middle of each grid cell in which three grains meet.
        junction_grains: those grains, anticlockwise in the map's axes.
        ends: the point at which boundary k, opposite grain k, leaves that cell.
        num_at_other_phases: the cells in which a boundary ends at a phase that was left out.
    """

    points: Float[np.ndarray, "point 2"]
    sides: Int[np.ndarray, "point 2"]
    gaps: Int[np.ndarray, "point"]
    chains: Int[np.ndarray, "point"]
    segments: Float[np.ndarray, "segment 2 2"]
    segment_chains: Int[np.ndarray, "segment"]
    centres: Float[np.ndarray, "junction 2"]
    junction_grains: Int[np.ndarray, "junction 3"]
    ends: Int[np.ndarray, "junction 3"]
    num_at_other_phases: int

    @property
    def starts(self) -> Int[np.ndarray, "chain+1"]:
        """Chain c has the points from `starts[c]` up to `starts[c + 1]`."""
        return np.append(0, np.cumsum(np.bincount(self.chains)))

    @property
    def chain_grains(self) -> Int[np.ndarray, "chain 2"]:
        return self.sides[self.starts[:-1]]


def find_network(grains: Grains) -> Network:
    """Follow every boundary between two grains through the cells of the grid."""
    grid, ids = grains.grid, grains.ids
    cells = np.concatenate([_mixed(grid.cells(nodes), ids) for nodes in grid.blocks()])
    # Side s of a cell runs from corner s to the next.
    sides = np.sort(np.stack([cells, np.roll(cells, -1, axis=1)], axis=-1))
    crossed = (ids[sides[..., 0]] != ids[sides[..., 1]]) & (ids[sides] > 0).all(axis=-1)
    keys, which = np.unique(sides[crossed] @ [grid.size, 1], return_inverse=True)
    nodes = np.column_stack(np.divmod(keys, grid.size))
    points, pairs = grid.positions(nodes).mean(axis=1), np.sort(ids[nodes])
    at = np.full(cells.shape, -1)
    at[crossed] = which

    # Within a cell, the points between the same two grains follow each other.
    links = at[:, np.column_stack(np.triu_indices(cells.shape[1], 1))].reshape(-1, 2)
    links = links[(links >= 0).all(axis=1)]
    links = links[(pairs[links[:, 0]] == pairs[links[:, 1]]).all(axis=1)]
    chains, order = _sort_along_chains(links, len(points))

    triple = (crossed.sum(axis=1) == 3) & (ids[cells] > 0).all(axis=1)
    centres = grid.positions(cells[triple]).mean(axis=1)
    ends = at[triple][crossed[triple]].reshape(-1, 3)
    before = ids[cells[triple]][crossed[triple]].reshape(-1, 3)
    spokes = np.stack([points[ends.ravel()], centres.repeat(3, axis=0)], axis=1)
    return Network(
        points=points[order],
        sides=pairs[order],
        gaps=1 + grains.depths[nodes[order]].sum(axis=1),
        chains=chains[order],
        segments=np.concatenate([points[links], spokes]),
        segment_chains=chains[np.append(links[:, 0], ends)],
        centres=centres,
        junction_grains=np.roll(before, 1, axis=1),
        num_at_other_phases=int(np.sum(crossed.any(1) & (ids[cells] == OTHER_PHASE).any(1))),
        ends=np.argsort(order)[ends],
    )


def _mixed(cells: np.ndarray, ids: np.ndarray) -> np.ndarray:
    return cells[(ids[cells] != ids[cells[:, :1]]).any(axis=1)]


def _sort_along_chains(links: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each point's chain, and the order that takes every chain from one end to the other."""
    if not count:
        return np.zeros(0, int), np.zeros(0, int)
    graph = coo_array((np.ones(len(links)), tuple(links.T.astype(np.int32))), (count, count))
    chains = csgraph.connected_components(graph, directed=False)[1]
    loosest_first = np.lexsort((np.bincount(links.ravel(), minlength=count), chains))
    sources = loosest_first[np.unique(chains[loosest_first], return_index=True)[1]]
    hops = csgraph.dijkstra(graph, directed=False, indices=sources, min_only=True)
    return chains, np.lexsort((hops, chains))
