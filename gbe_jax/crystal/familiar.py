"""The boundaries that people look up first."""

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import CUBIC, Symmetry, disorientation_angle, sides

_LOW_ANGLE_DEGREES, _NUM_GENERAL = 15.0, 500
_RATIOS = (1.5, 1.95)  # from below beryllium's to above cadmium's

# What each is called, and the name that `Boundaries.from_names` reads.
_CUBIC = {
    "Σ3 coherent twin": "twin (111)",
    "Σ3 incoherent twin": "tilt (112)",
    "Σ5 (210) tilt": "tilt (210)",
    "Σ5 (310) tilt": "tilt (310)",
    "Σ5 twist": "twist 36.8699 (100)",
    "Σ7 twist": "twist 38.2132 (111)",
    "Σ9 (114) tilt": "tilt (114)",
    "Σ9 (221) tilt": "tilt (221)",
    "Σ11 (113) tilt": "tilt (113)",
    "Σ11 (332) tilt": "tilt (332)",
    "10° tilt": "tilt (11 1 0)",
    "10° twist": "twist 10 (100)",
}
_HEXAGONAL = {
    **{f"{{{plane}}} twin": f"twin ({plane})" for plane in ("10-12", "10-11", "11-21", "11-22")},
    "30° basal twist": "twist 30 (0001)",
    "90° prismatic twist": "twist 90 (10-10)",
    "10° tilt": "10@[0001] (10 1 -11 0)",
    "10° twist": "twist 10 (0001)",
}
_OTHER = {
    "45° twist about Z": "twist 45 (001)",
    "90° twist about X": "twist 90 (100)",
    "10° tilt": "10@[001] (11 1 0)",
    "10° twist": "twist 10 (001)",
}


def familiar_names(symmetry: str) -> dict[str, str]:
    """The usual name of each, and one that says exactly which boundary it is."""
    lattice = Lattice.of(symmetry)
    if lattice.symmetry == "m-3":  # its {hk0} and {kh0} differ, and some of its Σ are others
        return {name: _CUBIC[name] for name in ("Σ3 coherent twin", "10° tilt")} | _OTHER
    return _CUBIC if lattice.symmetry == CUBIC else _HEXAGONAL if lattice.is_hexagonal else _OTHER


def general_boundaries(symmetry: Symmetry) -> Boundaries:
    """Random boundaries of over 15°, the same at every call."""
    rng = np.random.default_rng(0)
    matrices = random_rotations(rng, _NUM_GENERAL)
    if len(set(sides(symmetry))) == 1:  # only like lattices have low angles
        matrices = matrices[disorientation_angle(matrices, symmetry) > _LOW_ANGLE_DEGREES]
    return Boundaries.from_crystal(matrices, unit(rng.normal(size=(len(matrices), 3))))


def axial_ratio(twin_plane: Float[np.ndarray, "3"], symmetry: str) -> float | None:
    """The c/a at which a unit normal is that of a familiar twin, if some hexagonal metal has it."""
    if not Lattice.of(symmetry).is_hexagonal:
        return None
    x, y, z = twin_plane
    # The normal of {10-1l} leans from c by arctan(2c/√3al), and that of {11-2l} by arctan(2c/al).
    sixths = np.cos(6 * np.arctan2(y, x))
    slope = np.hypot(x, y) / max(abs(z), 1e-9) * (np.sqrt(3) if sixths < 0 else 1) / 2
    fitting = [slope * index for index in (1, 2) if _RATIOS[0] < slope * index < _RATIOS[1]]
    return float(fitting[0]) if fitting and abs(sixths) > 0.99 else None
