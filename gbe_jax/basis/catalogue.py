"""The terms that a fit is given. Their constants are chosen here, and saved with each fit."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from gbe_jax.basis import centres
from gbe_jax.basis.centres import FLAT, MISORIENTATION, ROUND, Centres
from gbe_jax.basis.site import Envelope
from gbe_jax.basis.special import Special
from gbe_jax.basis.terms import (
    Bias,
    Bumps,
    Cones,
    Constant,
    Groove,
    Level,
    LowAngles,
    Ridges,
    Term,
    Vector,
)
from gbe_jax.basis.twins import Twin, TwinSteps
from gbe_jax.crystal.csl import coincidences
from gbe_jax.crystal.cusps import Cusp, half_turn, rotation_axes
from gbe_jax.crystal.embedding import embed
from gbe_jax.crystal.phases import Interface
from gbe_jax.crystal.symmetry import CUBIC, Symmetry, laue_rotations

CONES, UNKNOWN, GROOVE = "cones at ", "cones at unknown ", "groove of ridge "
"""How the name of a cusp's level begins."""
COINCIDENCES, RIDGES = "coincidences", "ridges"
KNOWN, LAW = "at known energies", "weight of the law"
SPECIAL = "coincident lattices", "dense planes"

# The prior median of τ for each kind of level.
_BUMP, _CONE, _UNKNOWN_CONE, _DEEP = 0.02, 0.04, 0.02, 0.15
_TWIN_ENERGY = 0.5  # the mean and the standard deviation of a step's prior
_FULL_SIZE = 1220  # evenly spread bumps, for 20,000 junctions
_BOUNDARIES_A_BUMP = 10  # the fewest for which a planeless fine level is worth its cost
_LOW_SIGMA, _HIGHEST_SIGMA = 11, 19  # up to which each has a cone, and all share one
# The radii of cones, in degrees: in the misorientation, and in the plane.
_CONE_RADII: dict[str, list[tuple[float, float]]] = {
    "misorientation": [(4, np.inf), (8, np.inf), (16, np.inf), (32, np.inf)],
    "facet": [(np.inf, tilt) for tilt in (18, 27, 40, 60)],
    "twin": [(turn, tilt) for turn in (5, 12, 30) for tilt in (25, 50, 100)],
}
_CONE_RADII |= {"relationship": _CONE_RADII["misorientation"], "habit": _CONE_RADII["twin"]}


def _radians(*degrees: float) -> tuple[float, ...]:
    return tuple(map(math.radians, degrees))


# Every function vanishes at zero misorientation: the constant abruptly, and the rest gradually.
_ABRUPT, _GRADUAL = map(Envelope, _radians(1, 15))
_LOW_ANGLES, _RIDGE_RADII = _radians(5, 10, 15, 25, 40), _radians(30, 10)
_TWIST_LIMIT = math.radians(29)  # short of 30°, where a hexagonal disorientation's axis jumps
_GROOVE_PROFILE = _radians(0.25, 0.8, 2.5, 7.0), (0.1, 0.15, 0.3, 0.45)
_COHERENCE = math.radians(10)
_COINCIDENCE_RADIUS, _SPECIAL_RADIUS = _radians(10, 5)
_KNOWN_RADIUS, _NEGLIGIBLE = math.radians(10), 1e-4
_CONSTANT = Constant((Level("constant", 1, 1.0, _ABRUPT),))

Placed = tuple[Level, Centres]


def five_parameter_terms(
    points: Float[np.ndarray, "n 15"],
    count: int,
    symmetry: str,
    cusps: Sequence[Cusp] = (),
    unknown: Sequence[Cusp] = (),
    num_bumps: int | None = None,
) -> list[Term]:
    """An energy that depends on the plane.

    Args:
        points: boundaries whose plane the likelihood sees. Bumps are finer where they crowd.
        count: the basis is as fine as so many boundaries can support.
        symmetry: the Laue group.
        cusps: those that get cones or a groove.
        unknown: twins that no equation sees. Their narrow cones keep a prior that points downward.
        num_bumps: about how many to spread evenly, whatever the count.
    """
    axes = rotation_axes(symmetry)
    ladders = Centres.join([centres.around_axis(axis) for axis in axes])
    if any(cusp.kind == "facet" for cusp in cusps):
        ladders = ladders.without_narrow_planes()
    bumps = [
        _placed("cusps", centres.usual_ladders(symmetry), _BUMP),
        _placed("axes", ladders, _BUMP),
        *_even_levels(symmetry, _size(count, num_bumps)),
        _placed("crowds", centres.crowds(points, symmetry), _BUMP),
    ]
    cones = [_placed(CONES + each.name, _cones(each), _CONE) for each in cusps if each.axis is None]
    for twin in unknown:
        level, tips = _placed(UNKNOWN + twin.name, _cones(twin).narrowest(), _UNKNOWN_CONE)
        cones.append((level._replace(centre=-_UNKNOWN_CONE, is_hidden=True), tips))
    grooves = []
    for place in (np.argmax(axes @ each.axis) for each in cusps if each.axis is not None):
        level, axis = Level(f"{GROOVE}{place + 1}", 1, _DEEP, _GRADUAL), tuple(axes[place].tolist())
        grooves.append(Groove((level,), axis, _RIDGE_RADII[0], *_GROOVE_PROFILE))
    low = _around(_coincident(_LOW_SIGMA, symmetry), _COINCIDENCE_RADIUS)
    cones.append(_placed(COINCIDENCES, low, _CONE))
    pointed = [*_pooled(Cones, cones, symmetry), *grooves, *_ridges(symmetry)]
    pointed.append(_special(cusps, symmetry))
    return [_CONSTANT, *_pooled(Bumps, bumps, symmetry), *pointed, _low_angles(_TWIST_LIMIT)]


def misorientation_terms(count: int, symmetry: str, twins: Sequence[Twin]) -> list[Term]:
    """An energy that ignores the plane, as fine as `count` boundaries can support."""
    tips = {
        "near twins": [half_turn(twin.plane) for twin in twins],
        COINCIDENCES: _coincident(_LOW_SIGMA, symmetry),
    }
    cones = [
        _placed(name, Centres.join([_cones(Cusp("", each, None)) for each in matrices]), _CONE)
        for name, matrices in tips.items()
    ]
    smooth = [_CONSTANT, *_pooled(Bumps, _planeless_levels(count, symmetry), symmetry)]
    return [*smooth, *_pooled(Cones, cones, symmetry), *_ridges(symmetry), _low_angles(0.0)]


def interphase_terms(
    interface: Interface,
    points: Float[np.ndarray, "n 15"] | None,
    count: int,
    cusps: Sequence[Cusp] = (),
    num_bumps: int | None = None,
) -> list[Term]:
    """The energy between two phases, which has no dip at zero misorientation.

    Beside an amorphous phase it depends on the plane of crystal a alone. The arguments are those of
    `five_parameter_terms`. With no `points`, it ignores the plane.
    """
    symmetry, bumps = interface.symmetry, list[Placed]()
    crystals = [phase.symmetry for phase in (interface.a, interface.b) if phase.is_crystal]
    if points is not None:
        for side, group in enumerate(crystals):
            # As many to a steradian in every group, as far as the boundaries can support them.
            number = int(np.clip(count // 50, 4, 288 // len(laue_rotations(group))))
            even = centres.spread(number, centres.PLANES[side], (group, group))
            level, even = _placed(f"planes of {'ab'[side]}", even, _BUMP)
            bumps.append((level._replace(is_fine=len(crystals) < 2), even))
            if not any(cusp.kind == "facet" and cusp.side == side for cusp in cusps):
                ladders = centres.at_planes(rotation_axes(group), side)
                bumps.append(_placed(f"axes of {'ab'[side]}", ladders, _BUMP))
    if crystals[1:] and points is None:
        bumps += _planeless_levels(count, symmetry)
    elif crystals[1:] and points is not None:
        parallel = centres.parallel_axes(*map(rotation_axes, crystals))
        bumps += [
            _placed("axes", parallel, _BUMP),
            *_even_levels(symmetry, _size(count, num_bumps)),
        ]
        bumps.append(_placed("crowds", centres.crowds(points, symmetry), _BUMP))
    own = [cusp for cusp in cusps if points is not None or cusp.plane is None]
    cones = [_placed(CONES + cusp.name, _cones(cusp), _CONE) for cusp in own]
    found = [_CONSTANT, *_pooled(Bumps, bumps, symmetry), *_pooled(Cones, cones, symmetry)]
    return [term.with_levels(envelope=Envelope()) for term in found]


def known_terms(interface: Interface, points: Float[np.ndarray, "n 15"]) -> list[Term]:
    """A narrow bump at each boundary whose energy is known. The discrepancy sets its prior."""
    shape = ROUND if interface.b.is_crystal else centres.PLANES[0]
    level, at = _placed(KNOWN, Centres.of(points, shape, _KNOWN_RADIUS), _NEGLIGIBLE)
    level = level._replace(
        is_learned=False, envelope=Envelope() if interface.is_interphase else _GRADUAL
    )
    return _pooled(Bumps, [(level, at)], interface.symmetry)


def law_weight() -> Term:
    """Anything from no use to just right."""
    return Bias((Level(LAW, 1, 0.5, centre=0.5, is_learned=False),))


def twin_steps(twins: Sequence[Twin]) -> list[Term]:
    if not twins:
        return []
    planes, radii, resolved, _ = zip(*twins, strict=True)
    level = Level("twins", len(twins) + sum(resolved), _TWIN_ENERGY, centre=_TWIN_ENERGY)
    levels = (level._replace(is_learned=False),)
    return [TwinSteps(levels, np.array(planes), np.array(radii), resolved, _COHERENCE)]


def _size(count: int, num_bumps: int | None) -> float:
    """In steps of √2, so that sets of nearly one size share a basis and compiled code."""
    size = 2 ** (np.round(2 * np.log2(np.clip(count / 60_000, 2**-8, 2))) / 2)
    return float(size if num_bumps is None else (num_bumps / _FULL_SIZE) ** 3)


def _planeless_levels(count: int, symmetry: Symmetry) -> list[Placed]:
    sizes = {"broad": 8, "coarse": 28} | ({"fine": 96} if count >= 96 * _BOUNDARIES_A_BUMP else {})
    return [
        _placed(name, centres.spread(size, MISORIENTATION, symmetry), _BUMP)
        for name, size in sizes.items()
    ]


@lru_cache(maxsize=16)
def _even_levels(symmetry: Symmetry, size: float) -> list[Placed]:
    def count(at_full_size: int) -> int:
        return max(round(at_full_size * size ** (1 / 3)), 1)

    def fine(name: str, placed: Centres) -> Placed:
        return _placed(name, placed, _BUMP)[0]._replace(is_fine=True), placed

    levels = [
        _placed(
            "coarse misorientations", centres.spread(count(40), MISORIENTATION, symmetry), _BUMP
        ),
        fine("fine misorientations", centres.spread(count(200), MISORIENTATION, symmetry)),
        _placed("coarse boundaries", centres.spread(count(120), ROUND, symmetry), _BUMP),
        fine("fine boundaries", centres.spread(count(500), FLAT, symmetry)),
    ]
    if not isinstance(symmetry, str):
        return levels
    axes = rotation_axes(symmetry)
    levels.append(fine("series", centres.series(axes, count(240), symmetry)))
    for number, axis in enumerate(axes, start=1):
        along = centres.along_ridge(axis, count(50), symmetry)
        across = _GRADUAL._replace(axis=tuple(axis.tolist()), radius=_RIDGE_RADII[0])
        levels.append((Level(f"along ridge {number}", len(along.centres), _BUMP, across), along))
    return levels


def _placed(name: str, placed: Centres, scale: float) -> Placed:
    return Level(name, len(placed.centres), scale, _GRADUAL), placed


def _pooled(kind: type[Term], placed: list[Placed], symmetry: Symmetry) -> list[Term]:
    """One term for all the levels that are not empty, if there are any."""
    if not (levels := tuple(level for level, _ in placed if level.size)):
        return []
    return [kind.of(symmetry, levels=levels, **Centres.join([at for _, at in placed])._asdict())]


def _cones(cusp: Cusp) -> Centres:
    """Concentric cones, whose sum can take the depth, slope and reach of any cusp."""
    turns, tilts = np.radians(_CONE_RADII[cusp.kind]).T ** -2.0
    misorientation = np.eye(3) if cusp.misorientation is None else cusp.misorientation
    centre = embed(misorientation, np.eye(3)[2] if cusp.plane is None else cusp.plane)
    # Within a phase, exchanging the grains gives a facet's other side.
    sides = np.eye(2)[cusp.side] if cusp.kind == "facet" else (0.5, 0.5)
    weights = np.column_stack([turns, np.outer(tilts, sides)])
    return Centres(np.tile(centre, (len(turns), 1)), weights)


def _coincident(highest: int, symmetry: str) -> list[np.ndarray]:
    """The misorientations from Σ5 on. Only a cubic lattice has any whatever its cell."""
    sigmas = range(5, highest + 1, 2) if symmetry == CUBIC else ()
    return [each.matrix for sigma in sigmas for each in coincidences(sigma)]


def _around(misorientations: list[np.ndarray], radius: float) -> Centres:
    anywhere = np.eye(3)[2]
    return Centres.join(
        [Centres.of(embed(each, anywhere), MISORIENTATION, radius) for each in misorientations]
    )


def _special(cusps: Sequence[Cusp], symmetry: str) -> Special:
    """Junctions pass near enough to coincident lattices to tell their common depth. Noise hides
    the dense planes, so that function only gives a shape to the discrepancy."""

    def images(matrices: list[np.ndarray]) -> np.ndarray:
        if not matrices:
            return np.empty((0, 9))
        at = _around(matrices, 2 * _SPECIAL_RADIUS)
        return Cones.of(symmetry, levels=(), **at._asdict()).tips[:, :9]

    levels = (
        Level(SPECIAL[0], 1, _UNKNOWN_CONE, _GRADUAL, -_UNKNOWN_CONE, is_learned=False),
        Level(SPECIAL[1], 1, 1e-5, _GRADUAL, is_learned=False, is_hidden=True),
    )
    outlined = [np.asarray(each.misorientation) for each in cusps if each.kind == "misorientation"]
    tips = images(_coincident(_HIGHEST_SIGMA, symmetry)), images(outlined)
    return Special(levels, *tips, _axes(symmetry), _SPECIAL_RADIUS)


def _axes(symmetry: str) -> tuple[Vector, ...]:
    return tuple(map(tuple, rotation_axes(symmetry).tolist()))


def _ridges(symmetry: str) -> list[Term]:
    axes = _axes(symmetry)
    level = Level(RIDGES, len(axes) * len(_RIDGE_RADII), _CONE, _GRADUAL)
    return [Ridges((level,), axes, _RIDGE_RADII)] * bool(axes)


def _low_angles(twist_limit: float) -> LowAngles:
    level = Level("low angles", len(_LOW_ANGLES) + (twist_limit > 0), _DEEP)
    return LowAngles((level,), _ABRUPT.rise, _LOW_ANGLES, twist_limit)
