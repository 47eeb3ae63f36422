"""The discrepancy at cusps that are narrower than the noise, whose shape the basis must guess."""

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from gbe_jax.basis.catalogue import CONES
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.terms import Groove
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.phases import Located, Material
from gbe_jax.crystal.proximity import deviations
from gbe_jax.crystal.rotations import unit
from gbe_jax.cusps.locking import Locks, Trap
from gbe_jax.cusps.search import NEAR
from gbe_jax.observations.source import Fitted

_SHARE = 0.5  # of what the energy changes over a distance that the junctions cannot resolve
_NUM_PROBES = 32


def unresolved_cusps(
    fitted: Fitted, cusps: list[Cusp], traps: list[Trap], locks: Locks, noise: float
) -> tuple[Float[np.ndarray, "coefficient"], ...]:
    """The coefficients of two standard deviations: for the cones, and for the grooves.

    The first is in proportion to what the energy rises over the width of the noise. It peaks at a
    twin's misorientation. At the twin's own plane both are zero, since locked twins measure that
    energy directly. Where none is locked, the noise in the misorientation is
    unknown, and with it whether the step from the measured boundaries to the exact one is real.
    A groove's is in proportion to its depth, which the field takes to be the same all along it.
    """
    field, cones, twins = fitted.field, np.zeros_like(fitted.mean), []
    locking = {
        place: _misorientation_of(cusp, cusps, field.material)
        for place, (cusp, *_) in enumerate(traps)
        if cusp.kind == "twin"
    }
    for cusp in cusps:
        own = field.members(CONES + cusp.name)
        if cusp.kind == "misorientation" and cusp not in locking.values() and own.any():
            cones[own.argmax()] = _SHARE * _step(fitted, cusp, locks)
    for place, peak in locking.items():
        own, at_peak = (field.members(CONES + each.name) for each in (traps[place].cusp, peak))
        if not (own.any() and at_peak.any() and place in locks.traps):
            continue  # a field that the user chose, or a trap that others outbid
        at_tip, beside = _probe(field, traps[place].cusp, place, locks, noise)
        rise, narrowest = abs((beside - at_tip) @ fitted.mean), at_peak.argmax()
        cones[narrowest] = max(cones[narrowest], _SHARE * rise / at_tip[narrowest])
        twins.append((own.argmax(), at_tip))

    is_groove = np.concatenate(
        [np.full(each.size, isinstance(each, Groove)) for each in field.terms]
    )
    coefficients = np.stack([cones, _SHARE * np.abs(fitted.mean) * is_groove])
    for cone, at_tip in twins:
        coefficients[:, cone] -= coefficients @ at_tip / at_tip[cone]
    return tuple(coefficients)


def _probe(field: Expansion, twin: Cusp, place: int, locks: Locks, noise: float) -> np.ndarray:
    """The mean of the basis at a twin's tips, and one width of the noise away from them."""
    matrices, tips, _ = locks.sample_tips(place, _NUM_PROBES)
    directions = unit(np.random.default_rng(0).normal(size=(2, _NUM_PROBES, 3)))
    tilted = unit(tips + noise * unit(np.cross(tips, directions[0])))
    turn = min(_extrapolation(twin, locks, field.material), noise)
    turned = Rotation.from_rotvec(turn * directions[1]).as_matrix() @ matrices
    values = field.at(Located.of([matrices, turned], [tips, tilted], twin.interface))
    return values.reshape(2, _NUM_PROBES, -1).mean(axis=1)


def _step(fitted: Fitted, cusp: Cusp, locks: Locks) -> float:
    """The top of the interval of that step's root mean square, over all planes."""
    axes, normals = unit(np.random.default_rng(0).normal(size=(2, _NUM_PROBES, 3)))
    turns = np.vstack([0 * axes, _extrapolation(cusp, locks, fitted.field.material) * axes])
    matrices = Rotation.from_rotvec(turns).as_matrix() @ cusp.misorientation
    steps = np.subtract(
        *np.split(fitted.field.at(Located.of(matrices, [normals] * 2, cusp.interface)), 2)
    )
    size, spread = (np.sqrt(np.mean((steps @ x) ** 2)) for x in (fitted.mean, fitted.deviations))
    return float(size + 2 * spread)


def _extrapolation(twin: Cusp, locks: Locks, material: Material) -> float:
    """How far from exact the boundaries typically are that witness a twin's other planes."""
    located = Located.of(locks.misorientations, locks.tips, locks.interfaces)
    apart = deviations(twin, located.take(locks.is_seen.ravel()), material)
    return float(np.median(apart[apart < NEAR])) if (apart < NEAR).any() else NEAR


def _misorientation_of(twin: Cusp, cusps: list[Cusp], material: Material) -> Cusp:
    """The found cusp that has a twin's misorientation on any plane."""
    shared = (cusp for cusp in cusps if cusp.kind == "misorientation")
    tip = Located.of(twin.misorientation, twin.plane, twin.interface)
    return min(shared, key=lambda cusp: deviations(cusp, tip, material).item())
