"""How a map's axes lie in the frame of its Euler angles, which differs between vendors.

A frame is named by where it sends a map direction (x, y): "y,x" exchanges the two, and "x,-y"
mirrors y. Misorientations and angles do not depend on it; the directions of traces do.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.special import bdtrc

from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.crystal.symmetry import CUBIC, laue_rotations
from gbe_jax.data.sections.grains import Grains
from gbe_jax.data.sections.labels import components, covariances
from gbe_jax.data.sections.network import Network
from gbe_jax.errors import require_choice

# A half turn about the surface normal leaves every trace as it was, so twins tell only these apart.
_DISTINCT = ("x,y", "x,-y", "y,x", "y,-x")
FRAMES = (*_DISTINCT, "-x,-y", "-x,y", "-y,-x", "-y,x")

_OCTAHEDRAL = unit([(1, y, z) for y, z in itertools.product((1, -1), repeat=2)])
_TWIN_DEGREES = 3.0
_HIT_DEGREES = 8.0
_SHORTEST_STEPS = 6.0
_MOST_WIDTH = 0.1  # of a straight trace, over its length; both as standard deviations


class Frame(NamedTuple):
    """What is known of a map's frame.

    Attributes:
        name: the frame in use: the one that was given, else `found`.
        found: the frame that twin traces show, if they show one.
        misses: for each distinct frame, the median degrees between twin traces and their planes.
        num_twins: how many straight Σ3 traces, with different planes, had a say.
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


def twin_planes(
    a: Float[np.ndarray, "... 3 3"], b: Float[np.ndarray, "... 3 3"]
) -> tuple[Float[np.ndarray, "... 3"], Float[np.ndarray, "..."]]:
    """For cubic grains, the shared {111} normal in the Euler frame, and the degrees from Σ3."""
    twins = from_axis_angle(_OCTAHEDRAL, 180)[:, None] @ laue_rotations(CUBIC)
    traces = np.einsum("...ij,psij->...ps", a @ b.mT, twins, optimize=True).max(axis=-1)
    in_a = np.vecmat(_OCTAHEDRAL[traces.argmax(axis=-1)], a)
    in_b = _OCTAHEDRAL @ b
    cosines = np.matvec(in_b, in_a)
    nearest = np.sign(cosines) * (np.abs(cosines) == np.abs(cosines).max(axis=-1, keepdims=True))
    off = np.degrees(np.arccos(np.clip((traces.max(axis=-1) - 1) / 2, -1, 1)))
    return unit(in_a + np.vecmat(nearest, in_b)), off


def find_frame(grains: Grains, network: Network, given: str | None = None) -> Frame:
    """Find the frame in which straight Σ3 traces lie in their twin planes.

    It must fit more traces than chance would, and clearly more than any other frame does.
    """
    if given is not None:
        frame_matrix(given)
    directions, normals = _twin_traces(grains, network)
    if not len(normals):
        return Frame(given, None, {}, 0)
    turned = np.stack([directions @ frame_matrix(name)[:2, :2].T for name in _DISTINCT])
    sines = np.abs(np.vecdot(turned, unit(normals[:, :2])))
    misses = np.degrees(np.arcsin(np.minimum(sines, 1)))
    hits = misses < _HIT_DEGREES
    best = int(hits.sum(axis=1).argmax())
    others = np.delete(hits, best, axis=0)
    wins, losses = (hits[best] & ~others).sum(axis=1), (~hits[best] & others).sum(axis=1)
    settled = (
        hits[best].mean() > 1 / 3
        and bdtrc(hits[best].sum() - 1, len(normals), _HIT_DEGREES / 90) < 1e-4
        and (bdtrc(wins - 1, wins + losses, 0.5) < 0.07).all()
    )
    found = _DISTINCT[best] if settled else None
    medians = dict(zip(_DISTINCT, np.median(misses, axis=1).tolist(), strict=True))
    return Frame(given or found, found, medians, len(normals))


def _twin_traces(grains: Grains, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Straight Σ3 traces in the map's axes (n, 2), and their planes in the Euler frame (n, 3)."""
    if grains.symmetry != CUBIC or not len(network.points):
        return np.zeros((0, 2)), np.zeros((0, 3))
    normals, off = twin_planes(*grains.orientations[network.chain_grains.T])
    variances, axes = np.linalg.eigh(covariances(network.points, network.chains))
    lengths = np.sqrt(12 * np.maximum(variances[:, 1], 0)) / grains.grid.spacing
    steep = np.abs(normals[:, 2]) < 0.95  # a plane that lies in the surface has no clear trace
    straight = variances[:, 0] < _MOST_WIDTH**2 * variances[:, 1] + 0.1 * grains.grid.spacing**2
    chains = np.flatnonzero((off < _TWIN_DEGREES) & (lengths > _SHORTEST_STEPS) & steep & straight)
    chains = chains[np.argsort(-lengths[chains])]
    # The lamellae of one grain are parallel, and count once.
    planes = (normals[chains, :, None] * normals[chains, None]).reshape(-1, 9)
    pairs = KDTree(planes).query_pairs(np.radians(1.0), output_type="ndarray")
    chains = chains[np.unique(components(pairs, len(chains)), return_index=True)[1]]
    return axes[chains, :, 1], normals[chains]
