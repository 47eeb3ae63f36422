"""Which cusps a material has.

Crystallography offers the candidates: twins, which are half turns about their plane's normal;
facets; and pure tilts. The data choose, since a cusp that holds boundaries piles up their normals.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gbe_jax.crystal import cusps
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.phases import Interface
from gbe_jax.crystal.proximity import (
    approach,
    approach_among,
    beside,
    deviations,
    from_facets,
    from_misorientation,
)
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.cusps.exactness import Exactness, NearTwins
from gbe_jax.cusps.locking import Locks, Trap, stated_errors
from gbe_jax.cusps.piles import Pile
from gbe_jax.cusps.relationships import Related, commonest_habit, find_relationships, habit_poles
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.twins import common_twins, densest_pole
from gbe_jax.herring import Herring, turned

NEAR = np.radians(3)
"""How near a special misorientation a boundary is counted with it."""

_WIDEST_WINDOW = np.radians(50)
_WIDEST = 1.5  # times the noise about the line, since a pile also shows that along it
# Between lean and pull, it is about 0.75 where no boundary is locked. A missed twin or facet
# spoils the whole fit, and a groove does not, so a groove must show more.
_MOST_CORRELATION = {"twin": 0.5, "habit": 0.5, "facet": 0.5, "tilt": 0.25}


def find_cusps(
    junctions: Junctions, weights: Float[np.ndarray, "junction"]
) -> tuple[list[Cusp], list[Trap]]:
    """The cusps that the junctions show, and those of them that hold boundaries."""
    found: list[Cusp] = []
    traps: list[Trap] = []
    relationships, weights = find_relationships(junctions, weights), _distinct(junctions, weights)
    located, errors = junctions.located, stated_errors(junctions).ravel()
    for interface, is_own in junctions.material.by_interface(located.interfaces):
        search = _Search(junctions, interface, *located[:2], errors, weights, is_own)
        if interface.is_interphase:
            own = [each for each in relationships if each.cusp.interface == interface.number]
            shown = _between_phases(search, own)
        else:
            shown = _within_a_phase(search)
        found, traps = found + shown[0], traps + shown[1]
    return found, sorted(traps, key=lambda trap: trap.cusp.kind != "twin")


class _Search(NamedTuple):
    """All the boundaries of some junctions, of which those that are `is_own` are searched."""

    junctions: Junctions
    interface: Interface
    misorientations: Float[np.ndarray, "boundary 3 3"]
    normals: Float[np.ndarray, "boundary 3"]
    errors: Float[np.ndarray, "boundary"]
    weights: Float[np.ndarray, "boundary"]
    is_own: Bool[np.ndarray, "boundary"]

    def take(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(part[rows] for part in self[2:6])


def _between_phases(search: _Search, relationships: list[Related]) -> tuple[list[Cusp], list[Trap]]:
    junctions, interface, misorientations, *_ = search
    found, traps, is_general = [], [], search.is_own.copy()
    for related in relationships:
        apart = from_misorientation(related.cusp, misorientations, interface.symmetry)
        rows = np.flatnonzero(search.is_own & (apart < related.radius))
        *near, errors, weights = search.take(rows)
        found.append(related.cusp)
        habit, is_general[rows] = commonest_habit(related, interface, *near), False
        angles = approach(habit, *near, interface.symmetry, np.inf).angles  # type: ignore[call-arg, arg-type]
        poles = habit_poles(habit, interface)
        pile = Pile.find(angles, errors, weights, _half_way(poles, poles[0]))
        if pile and _is_noise(trap := Trap(habit, pile, related.radius), junctions[rows // 3]):
            traps.append(trap)
        if pile or _is_favoured(angles * len(poles) ** 0.5, weights):
            found.append(habit)
    crystals = [side for side, phase in enumerate(interface[:2]) if phase.is_crystal]
    facets = (x for side in crystals for x in _facets(search.take(is_general), interface, side))
    others = [trap for trap in facets if _is_noise(trap, junctions)]
    return found + [trap.cusp for trap in others], traps + others


def _within_a_phase(search: _Search) -> tuple[list[Cusp], list[Trap]]:
    junctions, interface, misorientations, normals, errors, weights, is_own = search
    found, traps, symmetry = [], [], interface.a.symmetry
    is_general, is_twin = is_own.copy(), np.zeros(len(normals), bool)
    for axis, radius in common_twins(misorientations[is_own], weights[is_own], symmetry):
        shared = Cusp.twin_misorientation(axis, symmetry).within(interface)
        found.append(shared)
        apart = from_misorientation(shared, misorientations, symmetry)
        rows = np.flatnonzero(is_own & (apart < radius))
        is_general[rows] = False
        # Two twins dictate the plane of the boundary between them, so it is no witness of a cusp.
        rows = rows[is_twin.reshape(-1, 3).sum(axis=1)[rows // 3] < 2]
        for twin in (each.within(interface) for each in cusps.twins_of(shared, symmetry)):
            angles = approach(twin, misorientations[rows], normals[rows], symmetry, np.inf).angles
            pile = Pile.find(angles, errors[rows], weights[rows], _window(twin, symmetry))
            if pile and _is_noise(trap := Trap(twin, pile, radius), junctions[rows // 3]):
                near = NearTwins(rows, apart[rows], angles)
                locks = pile.probabilities(angles, errors[rows])
                traps.append(trap._replace(exactness=Exactness.of(near, locks, weights[rows])))
                is_twin[rows] = True
            if pile or _is_favoured(angles, weights[rows]):
                found.append(twin)

    general = search.take(is_general)
    # The flanks of a facet are rich in tilts, which would pass for a pile.
    others = list(_facets(general, interface)) or list(_tilts(general, interface))
    others = [trap for trap in others if _is_noise(trap, junctions)]
    return found + [trap.cusp for trap in others], traps + others


def too_wide(traps: list[Trap], noise: float) -> set[str]:
    """The traps, twins apart, whose pile is wider than a fit's noise: smooth wells, no cusps."""
    return {
        cusp.name
        for cusp, pile, *_ in traps
        if cusp.kind != "twin" and pile.width > _WIDEST * noise
    }


def usual_cusps(interface: Interface) -> list[Cusp]:
    """Those so common and so deep that one boundary near them matters."""
    if interface.is_interphase or not Lattice.of(symmetry := interface.a.symmetry).is_cubic:
        return []
    kinds = Cusp.twin_misorientation, Cusp.twin
    return [make(unit((1, 1, 1)), symmetry).within(interface) for make in kinds]


def unseen_twins(junctions: Junctions, found: list[Cusp]) -> list[Cusp]:
    """Twins that many boundaries lie near, though no equation sees them: a Σ9 between two Σ3."""
    located, material, unseen = junctions.located, junctions.material, []
    for shared in (cusp for cusp in found if cusp.kind == "misorientation"):
        interface = material.interface(shared.interface)
        known = {cusp.name for cusp in usual_cusps(interface) + found}
        near = located.take(deviations(shared, located, material) < NEAR)
        for twin in (x.within(interface) for x in cusps.twins_of(shared, interface.a.symmetry)):
            angles = approach_among(twin, near, material, NEAR).angles
            if twin.name not in known and _is_favoured(angles, np.ones(len(angles))):
                unseen.append(twin)
    return unseen


def _is_favoured(angles: np.ndarray, weights: np.ndarray) -> bool:
    """Whether normals lie within 25° of a pole far more often than the 9% of chance."""
    return bool(weights @ (angles < np.radians(25)) > 5 + 0.3 * weights.sum())


def _is_noise(trap: Trap, junctions: Junctions) -> bool:
    """Whether a pile's width is an error of measurement, and not a spread of real planes.

    A free boundary leans off a cusp toward the side that its neighbours pull it to. The measured
    lean of a locked one knows nothing of them.
    """
    herring, locks = Herring.from_junctions(junctions), Locks.of(junctions, [trap])
    leans = locks.turns(herring)
    tangents = turned(locks.tip_normals(herring))
    neighbours = herring.normals_plane.sum(axis=1, keepdims=True) - herring.normals_plane
    pulls, weights = np.vecdot(neighbours, tangents), locks.probabilities
    covariance, *variances = (
        np.sum(weights * a * b) for a, b in [(leans, pulls), (leans, leans), (pulls, pulls)]
    )
    correlation = covariance / np.sqrt(np.prod(variances) + 1e-30)
    return bool(correlation < _MOST_CORRELATION[trap.cusp.kind] + 0.5 / np.sqrt(weights.sum() + 1))


def _facets(general: tuple[np.ndarray, ...], interface: Interface, side: int = 0) -> Iterator[Trap]:
    """Within a phase, those of both crystals; between two, those of one `side`."""
    misorientations, normals, errors, weights = general
    both, phase = [normals, np.vecmat(normals, misorientations)], (interface.a, interface.b)[side]
    own = [both[side]] if interface.is_interphase else both
    poles, errors, weights = np.vstack(own), np.tile(errors, len(own)), np.tile(weights, len(own))
    for plane in _facet_planes(poles, weights, phase.symmetry) if len(poles) else []:
        facet = Cusp.facet(plane, phase.symmetry)
        name = f"{facet.name} of {phase.name}" if interface.is_interphase else facet.name
        facet = facet._replace(name=name, side=side).within(interface)
        angles = from_facets(facet, misorientations, normals, interface.symmetry)[0].ravel()
        if pile := Pile.find(angles, errors, weights, _window(facet, phase.symmetry)):
            yield Trap(facet, pile)
            weights = weights * (1 - pile.probabilities(angles, errors))  # or its flank is a pile


def _tilts(general: tuple[np.ndarray, ...], interface: Interface) -> Iterator[Trap]:
    misorientations, normals, errors, weights = general
    for axis in cusps.rotation_axes(symmetry := interface.a.symmetry):
        tilt = Cusp.tilt(axis, symmetry).within(interface)
        rows, angles, *_ = approach(tilt, misorientations, normals, symmetry)
        if pile := Pile.find(angles, errors[rows], weights[rows], _WIDEST_WINDOW, dimension=1):
            yield Trap(tilt, pile)


def _facet_planes(poles: np.ndarray, weights: np.ndarray, symmetry: str) -> list[np.ndarray]:
    """The low-index planes, and the commonest plane, whose indices may need the unknown cell."""
    planes, radius = cusps.low_index_planes(symmetry), np.radians(6)
    plane = densest_pole(poles, weights, symmetry, radius / 2)
    poles = beside(poles, plane, symmetry)
    poles, weights = (part[poles @ plane > np.cos(3 * radius)] for part in (poles, weights))
    for _ in range(15):  # mean shift
        plane = unit((weights * np.exp((poles @ plane - 1) / (radius / 2) ** 2)) @ poles)
    closeness = [np.abs(cusps.family(each, symmetry) @ plane).max() for each in planes]
    if max(closeness) < np.cos(radius):
        return [cusps.idealise(plane, symmetry), *planes]
    return [planes.pop(int(np.argmax(closeness))), *planes]


def _distinct(junctions: Junctions, weights: np.ndarray) -> Float[np.ndarray, "boundary"]:
    """Weights under which a pair of grains counts once, however many lines it has."""
    boundaries = junctions.boundaries
    keys = (boundaries.orientations_a + boundaries.orientations_b).reshape(-1, 9)
    keys = (keys @ np.sin(np.arange(1, 10) ** 2)).round(9)
    _, pairs, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.minimum(weights.repeat(3), 1 / counts[pairs])


def _window(cusp: Cusp, symmetry: str) -> float:
    """Half the way to the nearest equivalent pole."""
    assert cusp.plane is not None
    poles = cusps.family(cusp.plane, symmetry)
    if cusp.misorientation is not None:
        turns = cusps.half_turn(poles) @ cusp.misorientation
        poles = poles[disorientation_angle(turns, symmetry) < 1e-3]
    return _half_way(poles, cusp.plane)


def _half_way(poles: np.ndarray, plane: np.ndarray) -> float:
    cosines = np.abs(poles @ plane)
    return min(np.arccos(cosines[cosines < 1 - 1e-9].max(initial=-1)) / 2, _WIDEST_WINDOW)
