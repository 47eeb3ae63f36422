"""How a map's axes lie in the frame of its Euler angles, which differs between vendors.

A frame is named by where it sends a map direction (x, y): "y,x" exchanges the two, and "x,-y"
mirrors y. Misorientations and angles do not depend on it; the directions of traces do.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import bdtrc

from gbe_jax.crystal.cusps import half_turn_axes
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle
from gbe_jax.data.sections.grains import Grains
from gbe_jax.data.sections.labels import components, covariances
from gbe_jax.data.sections.network import Network
from gbe_jax.errors import require_choice

# A half turn about the surface normal leaves every trace as it was, so twins tell only these apart.
_DISTINCT = ("x,y", "x,-y", "y,x", "y,-x")
FRAMES = (*_DISTINCT, "-x,-y", "-x,y", "-y,-x", "-y,x")

_TWIN_DEGREES = 3.0
_LEAST_TWIN_DEGREES = 12.0  # the crystal's own two-fold axes make any low angle a half turn
_HIT_DEGREES = 8.0
_SHORTEST_STEPS = 6.0
_MOST_WIDTH = 0.1  # of a straight trace, over its length; both as standard deviations


class Frame(NamedTuple):
    """What is known of a map's frame.

    Attributes:
        name: the frame in use: the one that was given, else `found`.
        found: the frame that twin traces show, if they show one.
        misses: for each distinct frame, the median degrees between twin traces and their planes.
        num_twins: how many straight twin traces, with different planes, had a say.
    """

    name: str | None
    found: str | None
    misses: dict[str, float]
    num_twins: int

    @property
    def is_contradicted(self) -> bool:
        """Whether the twins show another frame than the one that was given."""
        if not (self.name and self.found):
            return False
        given, found = (frame_matrix(name)[:2, :2] for name in (self.name, self.found))
        return not (np.array_equal(given, found) or np.array_equal(given, -found))

    def describe(self) -> str:
        if not self.found:
            twins = f"{self.num_twins} straight twin traces do not settle it"
            return f"the frame is {f'{self.name}, as given' if self.name else 'unknown'}; {twins}"
        best, second = sorted(self.misses.values())[:2]
        evidence = (
            f"{self.num_twins} twin traces lie {best:.1f}° from their planes with the frame "
            f"{self.found}, and {second:.0f}° or more with any other"
        )
        given = f"the frame is {self.name}, as given; " if self.name != self.found else ""
        return given + evidence


def frame_matrix(name: str) -> Float[np.ndarray, "3 3"]:
    """The rotation from a map's right-handed x, y, z to the Euler frame."""
    name = name.lower().replace(" ", "").strip("()")
    require_choice("frame", name, FRAMES)
    rows = [np.eye(3)["xy".index(part[-1])] * (3 - 2 * len(part)) for part in name.split(",")]
    return np.array([*rows, np.cross(*rows)])


def mirror_planes(
    a: Float[np.ndarray, "n 3 3"], b: Float[np.ndarray, "n 3 3"], symmetry: str
) -> tuple[Int[np.ndarray, "twin"], Float[np.ndarray, "twin mirror 3"]]:
    """The pairs of grains that may be twins, and the normals of their mirrors in the Euler frame.

    A cubic twin has one, {111}. In any other crystal, each axis of a half turn may be one; pairs
    with fewer than the most repeat their last.
    """
    misorientations = a @ b.mT
    rows, axes = half_turn_axes(misorientations, symmetry, _TWIN_DEGREES)
    kept = disorientation_angle(misorientations[rows], symmetry) > _LEAST_TWIN_DEGREES
    if symmetry == CUBIC:
        kept &= np.abs(axes).sum(axis=1) > 3**0.5 * np.cos(np.radians(_TWIN_DEGREES / 2))
    twins, first, counts = np.unique(rows[kept], return_index=True, return_counts=True)
    places = first[:, None] + np.minimum(np.arange(counts.max(initial=1)), counts[:, None] - 1)
    return twins, axes[kept][places] @ a[twins]


def find_frame(grains: Grains, network: Network, given: str | None = None) -> Frame:
    """Find the frame in which straight twin traces lie in their mirror planes.

    It must fit more traces than chance would, and clearly more than any other frame does.
    """
    if given is not None:
        frame_matrix(given)
    directions, normals = _twin_traces(grains, network)
    if not len(normals):
        return Frame(given, None, {}, 0)
    turned = np.stack([directions @ frame_matrix(name)[:2, :2].T for name in _DISTINCT])
    sines = np.abs(np.vecdot(turned[:, :, None], unit(normals[..., :2]))).min(axis=2)
    chance = min(_HIT_DEGREES / 90 * (1 + np.diff(normals, axis=1).any(axis=2).sum(1).mean()), 1)
    misses = np.degrees(np.arcsin(np.minimum(sines, 1)))
    hits = misses < _HIT_DEGREES
    best = int(hits.sum(axis=1).argmax())
    others = np.delete(hits, best, axis=0)
    wins, losses = (hits[best] & ~others).sum(axis=1), (~hits[best] & others).sum(axis=1)
    settled = (
        hits[best].mean() > 1 / 3
        and bdtrc(hits[best].sum() - 1, len(normals), chance) < 1e-4
        and (bdtrc(wins - 1, wins + losses, 0.5) < 0.07).all()
    )
    found = _DISTINCT[best] if settled else None
    medians = dict(zip(_DISTINCT, np.median(misses, axis=1).tolist(), strict=True))
    return Frame(given or found, found, medians, len(normals))


def _twin_traces(grains: Grains, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Straight twin traces in the map's axes (n, 2), and their `mirror_planes`."""
    if not len(network.points):
        return np.zeros((0, 2)), np.zeros((0, 1, 3))
    variances, axes = np.linalg.eigh(covariances(network.points, network.chains))
    lengths = np.sqrt(12 * np.maximum(variances[:, 1], 0)) / grains.grid.spacing
    straight = variances[:, 0] < _MOST_WIDTH**2 * variances[:, 1] + 0.1 * grains.grid.spacing**2
    chains = np.flatnonzero((lengths > _SHORTEST_STEPS) & straight)
    chains = chains[np.argsort(-lengths[chains])]
    a, b = grains.orientations[network.chain_grains[chains].T]
    twins, normals = mirror_planes(a, b, grains.symmetry)
    steep = np.abs(normals[..., 2]).max(axis=1) < 0.95  # a plane in the surface has no clear trace
    chains, normals = chains[twins[steep]], normals[steep]
    # The lamellae of one grain are parallel, and count once.
    planes = (normals.mT @ normals).reshape(-1, 9)
    pairs = KDTree(planes).query_pairs(np.radians(1.0), output_type="ndarray")
    distinct = np.unique(components(pairs, len(chains)), return_index=True)[1]
    return axes[chains[distinct], :, 1], normals[distinct]
