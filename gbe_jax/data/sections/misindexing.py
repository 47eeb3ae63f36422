"""Patches of a grain that were indexed as its pseudo-symmetric variant.

A pattern that a zone axis dominates looks more symmetric than the crystal. Real boundaries have
those misorientations too, above all in a fibre texture, but no real grain lies inside another.
"""

import numpy as np
from jaxtyping import Bool, Int
from scipy import special

from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.phases import Material
from gbe_jax.crystal.proximity import from_misorientation
from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.data.sections import quaternions
from gbe_jax.data.sections.labels import components
from gbe_jax.errors import warn

_CUBIC = [(30, "⟨111⟩", (1, 1, 1)), (45, "⟨100⟩", (1, 0, 0))]
_VARIANTS = {
    "m-3m": _CUBIC,
    "m-3": _CUBIC,
    "6/mmm": [(30, "[0001]", (0, 0, 1))],
    "4/mmm": [(90, "⟨100⟩", (1, 0, 0))],
    "mmm": [(60, "[100]", (1, 0, 0)), (60, "[010]", (0, 1, 0)), (60, "[001]", (0, 0, 1))],
}
_NEAR = np.radians(2.0)
_FEWEST_ISLANDS = 3
_CHANCE = 1e-4  # of so many islands at one misorientation, were they as common as at the others


def hosts_of(
    means: quaternions.Quaternions,
    sizes: Int[np.ndarray, "grain"],
    touching: Int[np.ndarray, "pair 2"],
    is_cut: Bool[np.ndarray, "grain"],
    material: Material,
    phases: Int[np.ndarray, "grain"],
) -> Int[np.ndarray, "grain"]:
    """For each grain, the largest of those that are one with it. That is mostly itself.

    A grain that `is_cut` by the map's edge has one more neighbour beyond it.
    """
    pairs = np.unique(np.sort(touching), axis=0)
    is_island = (np.bincount(pairs.ravel(), minlength=len(means)) + is_cut < 3)[pairs].any(axis=1)
    is_link = np.zeros(len(pairs), bool)
    for at, phase in enumerate(material):
        own = np.flatnonzero((phases[pairs] == at).all(axis=1))
        if is_island[own].sum() < _FEWEST_ISLANDS:
            continue
        a, b = (quaternions.to_matrices(means[side]) for side in pairs[own].T)
        for degrees, name, axis in _VARIANTS.get(phase.symmetry, []):
            variant = Cusp(name, from_axis_angle(axis, degrees), None)
            near = own[from_misorientation(variant, a @ b.mT, phase.symmetry) < _NEAR]
            count = is_island[near].sum()
            usual = (is_island[own].sum() - count + 1) / (len(own) - len(near) + 2)
            if count >= _FEWEST_ISLANDS and special.bdtrc(count - 1, len(near), usual) < _CHANCE:
                is_link[near] = True
                warn(
                    f"{len(near):,} patches seem misindexed by a pseudo-symmetry, {degrees}° about "
                    f"{name}. Each joins its grain, whose largest part gives the orientation."
                )
    labels, order = components(pairs[is_link], len(means)), np.argsort(sizes, kind="stable")
    hosts = np.empty(len(means), int)
    hosts[labels[order]] = order
    return hosts[labels]
