"""How large the discrepancy ε is beside the cusps that hold boundaries.

The corrections for noise are series, and a cusp has none. So where noise blurs a cusp, the fit
errs by more than β's spread, in proportion to what the energy rises over the width of the noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial.transform import Rotation

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.proximity import from_misorientation
from gbe_jax.crystal.rotations import unit
from gbe_jax.fields.symmetric import CONES, GROOVE, SymmetricField
from gbe_jax.inference.symmetric.learning import Learned
from gbe_jax.inference.symmetric.search import NEAR

_OF_RISE = 0.3
_OF_GROOVE = 0.5  # of its depth, which the field takes to be the same all along it
_NUM_PROBES = 32


def unresolved_cusps(learned: Learned) -> Float[np.ndarray, "2 coefficient"]:
    """The coefficients of two standard deviations: for the cones, and for the grooves.

    The first peaks at a facet's tip, and at a twin's misorientation. At the twin's own plane both
    are zero, since locked twins measure that energy directly.
    """
    field, scale = learned.field, learned.mean_basis @ np.asarray(learned.origin)
    mode = np.asarray(learned.origin) / scale
    cones, twins = np.zeros_like(mode), []
    for place, (cusp, *_) in enumerate(learned.traps):
        peak = _misorientation_of(cusp, learned) if cusp.kind == "twin" else cusp
        has_cones = {CONES + cusp.name, CONES + peak.name} <= set(field.level_names)
        if not has_cones or place not in learned.locks.traps:
            continue  # a groove, a field that the user chose, or a trap that others outbid
        at_tip, beside = _probe(learned, place)
        rise = float(_most(beside - at_tip, learned.origin, learned.factor)) / scale
        cone = _narrowest_cone(field, peak)
        cones[cone] = max(cones[cone], _OF_RISE * rise / at_tip[cone])
        if cusp.kind == "twin":
            twins.append((_narrowest_cone(field, cusp), at_tip))
    coefficients = np.stack([cones, _OF_GROOVE * np.abs(mode) * field.members(GROOVE)])
    for cone, at_tip in twins:
        coefficients[:, cone] -= coefficients @ at_tip / at_tip[cone]
    return coefficients


@quick_jit
@full_precision()
def _most(change: Array, origin: Array, factor: Array) -> Float[Array, ""]:
    """The top of a change's interval, since a cusp that the fit has blunted rises too little."""
    return jnp.abs(change @ origin) + 2 * jnp.linalg.norm(change @ factor)


def _probe(learned: Learned, place: int) -> list[Float[np.ndarray, "coefficient"]]:
    """The mean of the basis at a trap's tips, and one width of the noise away from them."""
    cusp = learned.traps[place].cusp
    matrices, tips = learned.locks.sample_tips(place, _NUM_PROBES)
    directions = unit(np.random.default_rng(0).normal(size=(2, _NUM_PROBES, 3)))
    tilted = unit(tips + learned.noise * unit(np.cross(tips, directions[0])))
    turn = min(_extrapolation(cusp, learned), learned.noise) if cusp.kind == "twin" else 0.0
    turned = Rotation.from_rotvec(turn * directions[1]).as_matrix() @ matrices
    values = learned.field.values(np.vstack([matrices, turned]), np.vstack([tips, tilted]))
    return jax.device_get(list(values.reshape(2, _NUM_PROBES, -1).mean(axis=1)))


def _extrapolation(twin: Cusp, learned: Learned) -> float:
    """How far from exact the boundaries typically are that witness a twin's other planes."""
    seen = learned.locks.misorientations[learned.locks.is_seen]
    deviations = from_misorientation(twin, seen, learned.field.symmetry)
    return float(np.median(deviations[deviations < NEAR])) if (deviations < NEAR).any() else NEAR


def _misorientation_of(twin: Cusp, learned: Learned) -> Cusp:
    """The found cusp that has a twin's misorientation on any plane."""
    at = np.array([twin.misorientation]), learned.field.symmetry
    shared = (cusp for cusp in learned.cusps if cusp.kind == "misorientation")
    return min(shared, key=lambda cusp: from_misorientation(cusp, *at).item())


def _narrowest_cone(field: SymmetricField, cusp: Cusp) -> int:
    return int(np.argmax(field.levels == field.level_names.index(CONES + cusp.name)))
