"""Which cusps a material has.

Crystallography offers the candidates: twins, which are half turns about their plane's normal;
facets; and pure tilts. The data choose, since a cusp that holds boundaries piles up their normals.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal import cusps
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.proximity import approach, beside, from_facets, from_misorientation
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.cusps.exactness import Exactness, NearTwins
from gbe_jax.cusps.locking import Locks, Trap, stated_errors
from gbe_jax.cusps.piles import Pile
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.twins import common_twins, densest_pole
from gbe_jax.herring import Herring, turned

NEAR = np.radians(3)
"""How near a special misorientation a boundary is counted with it."""

_WIDEST_WINDOW = np.radians(50)
_WIDEST = 1.5  # times the noise about the line, since a pile also shows that along it
# Between lean and pull, it is about 0.75 where no boundary is locked. A missed twin or facet
# spoils the whole fit, and a groove does not, so a groove must show more.
_MOST_CORRELATION = {"twin": 0.5, "facet": 0.5, "tilt": 0.25}


def find_cusps(
    junctions: Junctions, weights: Float[np.ndarray, "junction"]
) -> tuple[list[Cusp], list[Trap]]:
    """The cusps that the junctions show, and those of them that hold boundaries."""
    boundaries, symmetry = junctions.boundaries, junctions.symmetry
    misorientations, normals = boundaries.misorientations, boundaries.normals_crystal
    weights, errors = _distinct(junctions, weights), stated_errors(junctions).ravel()
    found: list[Cusp] = []
    traps: list[Trap] = []

    is_general, is_twin = np.ones(len(normals), bool), np.zeros(len(normals), bool)
    for axis, radius in common_twins(misorientations, weights, symmetry):
        shared = Cusp.twin_misorientation(axis, symmetry)
        found.append(shared)
        deviations = from_misorientation(shared, misorientations, symmetry)
        rows = np.flatnonzero(deviations < radius)
        is_general[rows] = False
        # Two twins dictate the plane of the boundary between them, so it is no witness of a cusp.
        rows = rows[is_twin.reshape(-1, 3).sum(axis=1)[rows // 3] < 2]
        for twin in cusps.twins_of(shared, symmetry):
            angles = approach(twin, misorientations[rows], normals[rows], symmetry, np.inf).angles
            pile = Pile.find(angles, errors[rows], weights[rows], _window(twin, symmetry))
            if pile and _is_noise(trap := Trap(twin, pile, radius), junctions[rows // 3]):
                near = NearTwins(rows, deviations[rows], angles)
                locks = pile.probabilities(angles, errors[rows])
                traps.append(trap._replace(exactness=Exactness.of(near, locks, weights[rows])))
                is_twin[rows] = True
            if pile or _is_favoured(angles, weights[rows]):
                found.append(twin)

    general = (
        misorientations[is_general],
        normals[is_general],
        errors[is_general],
        weights[is_general],
    )
    # The flanks of a facet are rich in tilts, which would pass for a pile.
    others = list(_facets(*general, symmetry)) or list(_tilts(*general, symmetry))
    others = [trap for trap in others if _is_noise(trap, junctions)]
    return found + [trap.cusp for trap in others], traps + others


def too_wide(traps: list[Trap], noise: float) -> set[str]:
    """The facets and tilts whose pile is wider than a fit's noise: smooth wells, and no cusps."""
    return {
        cusp.name
        for cusp, pile, *_ in traps
        if cusp.kind != "twin" and pile.width > _WIDEST * noise
    }


def usual_cusps(symmetry: str) -> list[Cusp]:
    """Those so common and so deep that one boundary near them matters."""
    if not Lattice.of(symmetry).is_cubic:
        return []
    return [make(unit((1, 1, 1)), symmetry) for make in (Cusp.twin_misorientation, Cusp.twin)]


def unseen_twins(junctions: Junctions, found: list[Cusp]) -> list[Cusp]:
    """Twins that many boundaries lie near, though no equation sees them: a Σ9 between two Σ3."""
    boundaries, symmetry = junctions.boundaries, junctions.symmetry
    known, unseen = {cusp.name for cusp in usual_cusps(symmetry) + found}, []
    for shared in (cusp for cusp in found if cusp.kind == "misorientation"):
        near = boundaries[from_misorientation(shared, boundaries.misorientations, symmetry) < NEAR]
        at = near.misorientations, near.normals_crystal
        for twin in cusps.twins_of(shared, symmetry):
            angles = approach(twin, *at, symmetry, NEAR).angles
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


def _facets(
    misorientations: np.ndarray,
    normals: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    symmetry: str,
) -> Iterator[Trap]:
    errors, weights = np.tile(errors, 2), np.tile(weights, 2)
    poles = np.concatenate([normals, np.vecmat(normals, misorientations)])
    for plane in _facet_planes(poles, weights, symmetry) if len(poles) else []:
        facet = Cusp.facet(plane, symmetry)
        angles = from_facets(facet, misorientations, normals, symmetry)[0].ravel()
        if pile := Pile.find(angles, errors, weights, _window(facet, symmetry)):
            yield Trap(facet, pile)
            weights = weights * (1 - pile.probabilities(angles, errors))  # or its flank is a pile


def _tilts(
    misorientations: np.ndarray,
    normals: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    symmetry: str,
) -> Iterator[Trap]:
    for axis in cusps.rotation_axes(symmetry):
        tilt = Cusp.tilt(axis, symmetry)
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
    cosines = np.abs(poles @ cusp.plane)
    return min(np.arccos(cosines[cosines < 1 - 1e-9].max(initial=-1)) / 2, _WIDEST_WINDOW)
