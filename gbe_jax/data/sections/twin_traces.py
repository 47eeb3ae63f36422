"""The boundaries of a map that may be twins, and the mirror planes that their crystals give."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from gbe_jax.crystal.cusps import Cusp, half_turn_axes
from gbe_jax.crystal.proximity import from_misorientation
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle
from gbe_jax.data.sections.grains import Grains
from gbe_jax.data.sections.labels import components, covariances
from gbe_jax.data.sections.network import Network
from gbe_jax.data.twins import common_twins

TWIN_DEGREES = 3.0
_LEAST_TWIN_DEGREES = 12.0  # the crystal's own two-fold axes make any low angle a half turn
_SHORTEST_STEPS = 6.0
_MIDDLE = 0.7  # the share of a trace that gives its direction
_MOST_WIDTH = 0.1  # of a straight trace, over its length; both as standard deviations


class TwinTraces(NamedTuple):
    """Directions in the map's axes, and the normals of their mirrors."""

    directions: Float[np.ndarray, "twin 2"]
    normals: Float[np.ndarray, "twin mirror 3"]

    @property
    def num_mirrors(self) -> Int[np.ndarray, "twin"]:
        return 1 + np.diff(self.normals, axis=1).any(axis=2).sum(axis=1)


class Twins(NamedTuple):
    """The chains of a map that may be twins, and the normals of their mirrors in the Euler frame.

    A cubic twin has one mirror, {111}. In any other crystal, each axis of a half turn may be one;
    chains with fewer than the most repeat their last.

    Attributes:
        are_sure: whether they are Σ3, or pile up at a half turn. If not, they are all the chains
            near any half turn, which many are by chance.
    """

    chains: Int[np.ndarray, "twin"]
    normals: Float[np.ndarray, "twin mirror 3"]
    are_sure: bool


def find_twins(grains: Grains, network: Network) -> Twins:
    """Where some phases have twins beyond doubt, the others' doubtful ones are left out."""
    (a, b), (first, second) = (
        each[network.chain_grains.T] for each in (grains.orientations, grains.grain_phases)
    )
    found = []
    for at, phase in enumerate(grains.material):
        own = np.flatnonzero((first == at) & (second == at))
        rows, axes, are_sure = half_turns(a[own] @ b[own].mT, phase.laue)
        found.append((own[rows], axes, are_sure))
    are_sure = any(is_sure and len(rows) for rows, _, is_sure in found) or found[0][2]
    rows, axes = (np.concatenate([x[n] for x in found if x[2] >= are_sure]) for n in (0, 1))
    chains, starts, counts = np.unique(rows, return_index=True, return_counts=True)
    places = starts[:, None] + np.minimum(np.arange(counts.max(initial=1)), counts[:, None] - 1)
    return Twins(chains, axes[places] @ a[chains], are_sure)


def half_turns(misorientations: np.ndarray, symmetry: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """The row and the axis of each possible twin, and whether they are sure."""
    rows, axes = half_turn_axes(misorientations, symmetry, TWIN_DEGREES)
    kept = disorientation_angle(misorientations[rows], symmetry) > _LEAST_TWIN_DEGREES
    are_sure = True
    if symmetry == CUBIC:
        kept &= np.abs(axes).sum(axis=1) > 3**0.5 * np.cos(np.radians(TWIN_DEGREES / 2))
    elif piles := [
        from_misorientation(
            Cusp.twin_misorientation(axis, symmetry), misorientations[rows], symmetry
        )
        < max(radius, np.radians(TWIN_DEGREES))
        for axis, radius in common_twins(misorientations, np.ones(len(misorientations)), symmetry)
    ]:
        kept &= np.any(piles, axis=0)
    else:
        are_sure = False
    return rows[kept], axes[kept], are_sure


def straight_twins(twins: Twins, network: Network, spacing: float) -> TwinTraces:
    """The long and straight ones, and only one of those that are parallel."""
    variances = np.linalg.eigvalsh(covariances(network.points, network.chains))
    # The hooks at its ends would turn a trace.
    starts, chains = network.starts, network.chains
    shares = (np.arange(len(chains)) + 0.5 - starts[chains]) / np.diff(starts)[chains]
    middle = np.abs(shares - 0.5) <= _MIDDLE / 2
    axes = np.linalg.eigh(covariances(network.points[middle], chains[middle]))[1]
    lengths = np.sqrt(12 * np.maximum(variances[:, 1], 0)) / spacing
    straight = variances[:, 0] < _MOST_WIDTH**2 * variances[:, 1] + 0.1 * spacing**2
    # A plane that lies in the surface has no clear trace.
    is_steep = np.abs(twins.normals[..., 2]).max(axis=1) < 0.95
    chosen = np.flatnonzero(((lengths > _SHORTEST_STEPS) & straight)[twins.chains] & is_steep)
    chosen = chosen[np.argsort(-lengths[twins.chains[chosen]])]
    chains, normals = twins.chains[chosen], twins.normals[chosen]
    # The lamellae of one grain are parallel, and count once.
    planes = (normals.mT @ normals).reshape(-1, 9)
    pairs = KDTree(planes).query_pairs(np.radians(1.0), output_type="ndarray")
    distinct = np.unique(components(pairs, len(chains)), return_index=True)[1]
    return TwinTraces(axes[chains[distinct], :, 1], normals[distinct])
