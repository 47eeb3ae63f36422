"""Which orientation relationships two phases have, and on which habit planes.

A relationship shows as a pile of misorientations, as a twin does. But it need be no half turn, and
its pile may be several degrees wide. So it is set against the misorientations that the same grains
would have with other neighbours, which allows for any texture.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from gbe_jax.crystal import cusps
from gbe_jax.crystal.csl import coincidences
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.embedding import embed, misorientation_zone
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.phases import Interface
from gbe_jax.crystal.proximity import approach, from_misorientation
from gbe_jax.crystal.relationships import Relationship, familiar_relationships
from gbe_jax.crystal.rotations import nearest_rotation, unit
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle, laue_rotations, sides
from gbe_jax.cusps.piles import Pile
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions

RELATED = np.radians(8)
"""How near a relationship a boundary is counted with it."""

_RADII = np.radians([1.0, 2.0, 4.0, 6.0])  # that a pile may have
_CHANCE = 1e-8  # ten thousand places get one
_LEAST_SHARE, _FEWEST = 0.01, 8  # of the boundaries; sections through one pair of grains give less
_NAMED = np.radians(2.6)  # half the way from Kurdjumov and Sachs's to Nishiyama's
_SPECIAL_PLANE = np.radians(5)
_MOST_RELATIONSHIPS, _MOST_SEEDS, _NUM_SHUFFLED = 3, 4000, 20_000


class Related(NamedTuple):
    """A relationship, the radius of its pile, and its parallel planes' normal in crystal a."""

    cusp: Cusp
    radius: float
    plane: Float[np.ndarray, "3"] | None


def find_relationships(
    junctions: Junctions | Dihedrals, weights: Float[np.ndarray, "junction"]
) -> list[Related]:
    """Of every pair of crystalline phases."""
    found: list[Related] = []
    for interface, is_own in junctions.material.by_interface(junctions.interfaces):
        if interface.is_interphase and interface.b.is_crystal:
            # A pair of grains counts once, however many lines it has.
            keys = junctions.disorientations[is_own].round(6)
            _, pairs, counts = np.unique(keys, return_inverse=True, return_counts=True)
            own = np.minimum(weights.repeat(3)[is_own.ravel()], 1 / counts[pairs])
            matrices, first = junctions.ordered_misorientations, junctions.first_crystals
            found += _piles(
                interface, matrices[is_own], own, _shuffled(matrices[is_own], first[is_own])
            )
    return found


def usual_relationships(interface: Interface) -> list[Cusp]:
    """Where two lattices allow a cusp, whether or not boundaries pile up there."""
    named = familiar_relationships(interface.a, interface.b)
    return [Cusp(name, matrix, None).within(interface) for name, matrix, _ in named]


def habit_of(related: Related, interface: Interface, plane: Float[np.ndarray, "3"]) -> Cusp:
    """Named by its plane in each crystal."""
    matrix = np.asarray(related.cusp.misorientation)
    names = map(cusps.plane_name, (plane, plane @ matrix), sides(interface.symmetry))
    return related.cusp._replace(name=f"{related.cusp.name} {' ∥ '.join(names)}", plane=plane)


def habit_poles(habit: Cusp, interface: Interface) -> Float[np.ndarray, "pole 3"]:
    """Its plane and the equivalents at the same misorientation, one of each opposite pair."""
    first, matrix = laue_rotations(interface.a.symmetry), np.asarray(habit.misorientation)
    is_kept = disorientation_angle(matrix.T @ first @ matrix, interface.b.symmetry) < 1e-3
    poles = first[is_kept] @ habit.plane
    return poles[~np.triu(np.abs(poles @ poles.T) > 1 - 1e-9, 1).any(axis=0)]


def habits_by_traces(dihedrals: Dihedrals, related: Related) -> list[Cusp]:
    """The special plane, if any, in which a section's traces pile up most."""
    interface = dihedrals.material.interface(related.cusp.interface)
    traces = np.matvec(dihedrals.first_crystals, dihedrals.traces)
    is_seen = (dihedrals.interfaces == interface.number) & np.isfinite(traces).all(axis=2)
    # The surface's normal, which with the trace gives the only direction in which that can miss.
    across = np.cross(traces, dihedrals.first_crystals[..., 2])[is_seen]
    best: tuple[float, list[Cusp]] = 0.0, []
    for habit in special_habits(related, interface) if is_seen.any() else []:
        at = dihedrals.ordered_misorientations[is_seen], across
        rows, _, tips, *_ = approach(habit, *at, interface.symmetry, related.radius)
        along, aside = np.vecdot(tips, traces[is_seen][rows]), np.vecdot(tips, across[rows])
        misses = np.arctan2(np.abs(along), np.abs(aside))
        window = np.pi / 4 / len(habit_poles(habit, interface))
        # A boundary has two ends.
        pile = Pile.find(misses, 0 * misses, 0.5 + 0 * misses, window, dimension=1)
        if pile and pile.shares[0] > best[0]:
            best = pile.shares[0], [habit]
    return best[1]


def special_habits(related: Related, interface: Interface) -> list[Cusp]:
    """On the parallel planes first, and then on each low-index plane of either crystal."""
    matrix, planes = np.asarray(related.cusp.misorientation), []
    for group, turn in zip(sides(interface.symmetry), (np.eye(3), matrix), strict=True):
        simplest = cusps.low_index_planes(group)[:3]
        planes += [turn @ each for plane in simplest for each in cusps.family(plane, group)]
    first = [] if related.plane is None else [related.plane]
    return [habit_of(related, interface, plane) for plane in first + planes]


def commonest_habit(
    related: Related, interface: Interface, misorientations: np.ndarray, normals: np.ndarray
) -> Cusp:
    """Where the normals of boundaries that have the relationship crowd most."""
    first, second = map(laue_rotations, sides(interface.symmetry))
    images = (first[:, None] @ related.cusp.misorientation @ second).reshape(-1, 9)
    some = slice(None, None, len(normals) // 1000 + 1)
    traces = (misorientations[some].reshape(-1, 9) @ images.T).reshape(-1, len(first), len(second))
    # Each normal as the relationship's own variant sees it, in every way that is as good.
    rows, turns = np.nonzero(traces.max(axis=2) > traces.max(axis=(1, 2))[:, None] - 1e-9)
    poles = np.vecmat(normals[some][rows], first[turns])

    def pulls(planes: np.ndarray) -> np.ndarray:
        cosines = planes @ poles.T
        return np.sign(cosines) * np.exp((np.abs(cosines) - 1) / _SPECIAL_PLANE**2)

    seeds = poles[:: len(poles) // 1000 + 1]
    plane = seeds[np.abs(pulls(seeds)).sum(axis=1).argmax()]
    for _ in range(15):  # mean shift
        plane = unit(pulls(plane) @ poles)
    exact = np.asarray(related.cusp.misorientation)[None], plane[None]
    for habit in special_habits(related, interface):
        if approach(habit, *exact, interface.symmetry, np.inf).angles < _SPECIAL_PLANE:
            return habit
    return habit_of(related, interface, plane)


def _shuffled(misorientations: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Each crystal a with the crystal b of another boundary. None, if grains are unknown."""
    known = np.flatnonzero(np.isfinite(first).all(axis=(1, 2)))
    if not len(known):
        return np.empty((0, 3, 3))
    own, other = np.random.default_rng(0).choice(known, (2, _NUM_SHUFFLED))
    return first[own] @ first[other].mT @ misorientations[other]


def _piles(
    interface: Interface, misorientations: np.ndarray, weights: np.ndarray, shuffled: np.ndarray
) -> Iterator[Related]:
    symmetry, total = interface.symmetry, weights.sum()
    named = familiar_relationships(interface.a, interface.b)
    if symmetry == (CUBIC, CUBIC):  # as where indexing confuses two phases of one lattice
        named += [
            Relationship(f"{turn.name} twin", turn.matrix, turn.axis.vector)
            for turn in (*coincidences(3), *coincidences(9))
        ]

    def angles(matrix: np.ndarray, among: np.ndarray) -> np.ndarray:
        return from_misorientation(Cusp("", matrix, None), among, symmetry)

    def excess(matrix: np.ndarray) -> tuple[float, float]:
        """How many boundaries its pile has, if it is one beyond doubt, and its core's radius."""
        own, radii = angles(matrix, misorientations), np.stack([_RADII, 2.5 * _RADII])
        inner, outer = counts = np.tensordot(weights, own[:, None, None] < radii, 1)
        uniform = len(cusps.variants(matrix, symmetry)) * (radii - np.sin(radii)) / np.pi
        textured = np.sum(angles(matrix, shuffled)[:, None, None] < radii, 0) / _NUM_SHUFFLED
        expected = total * np.maximum(np.minimum(uniform, 1), textured)
        core, whole = counts - expected
        is_excess = (special.gammainc(inner + 1e-9, expected[0]) < _CHANCE) & (core > expected[0])
        # Within one parent grain all neighbours are related, but no texture is so sharp a peak.
        is_sharp = special.betainc(inner + 1e-9, outer - inner + 1, 1 / 2.5) < _CHANCE
        is_pile = (is_excess & (core > whole / 2.5)) | is_sharp
        sizes = is_pile * inner * (inner > max(_FEWEST, _LEAST_SHARE * total))
        best = np.argmax(np.where(sizes > 0, inner - outer / 2.5, -np.inf))
        return sizes[best], _RADII[best]

    for _ in range(_MOST_RELATIONSHIPS):
        if weights.sum() < _FEWEST:
            return
        seeds = [_densest(misorientations, weights, interface), *(x.misorientation for x in named)]
        peaks = [_climb(seed, misorientations, weights, interface) for seed in seeds]
        sizes, cores = zip(*map(excess, peaks), strict=True)
        if not max(sizes):
            return
        peak, core = peaks[np.argmax(sizes)], cores[np.argmax(sizes)]
        gaps = [angles(each.misorientation, peak[None]).item() for each in named]
        name, matrix, plane = named[np.argmin(gaps)]
        if min(gaps) > min(_NAMED, 2 * core):
            name, matrix, plane = _spelled(peak, interface), peak, None  # type: ignore[assignment]
        radius = min(2.5 * core + min(gaps) * (plane is not None), RELATED)
        yield Related(Cusp(name, matrix, None).within(interface), radius, plane)
        weights = weights * (angles(matrix, misorientations) > 2.5 * core)


def _densest(misorientations: np.ndarray, weights: np.ndarray, interface: Interface) -> np.ndarray:
    some = misorientations[weights > 0][:_MOST_SEEDS]
    points = misorientation_zone(interface.symmetry).reduce(embed(some, some[:, 0]))[:, :9]
    near = KDTree(points).query_ball_point(points, 2**0.5 * _RADII[2])
    return some[np.argmax([weights[weights > 0][each].sum() for each in near])]


def _climb(
    seed: np.ndarray, misorientations: np.ndarray, weights: np.ndarray, interface: Interface
) -> np.ndarray:
    """To the nearest peak of the density, by mean shift. Variants may be close, so all count."""
    first, second = map(laue_rotations, sides(interface.symmetry))
    near = (
        from_misorientation(Cusp("", seed, None), misorientations, interface.symmetry) < 2 * RELATED
    )
    flat, weights = misorientations[near].reshape(-1, 9)[:_MOST_SEEDS], weights[near][:_MOST_SEEDS]
    traces = flat @ (first[:, None] @ seed @ second).reshape(-1, 9).T
    rows, variants = np.nonzero(traces > 1 + 2 * np.cos(2 * RELATED))
    left, right = np.divmod(variants, len(second))
    poles = first[left].mT @ flat[rows].reshape(-1, 3, 3) @ second[right].mT
    for _ in range(30):
        pulls = weights[rows] * np.exp((np.tensordot(poles, seed) - 3) / (2 * _RADII[1] ** 2))
        seed = nearest_rotation(np.tensordot(pulls, poles, 1) + 1e-9 * seed)
    return seed


def _spelled(misorientation: np.ndarray, interface: Interface) -> str:
    """As the least turn, about an axis of crystal a."""
    turns = Rotation.from_matrix(misorientation @ laue_rotations(interface.b.symmetry))
    vector = turns[int(turns.magnitude().argmin())].as_rotvec(degrees=True)
    axis = Lattice.of(interface.a.symmetry).spell(unit(vector).round(2))
    return f"{np.linalg.norm(vector):.1f}° about {axis}"
