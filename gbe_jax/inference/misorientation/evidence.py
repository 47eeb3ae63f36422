"""What an estimate says of its own junctions: how they repeat each other, how it predicts them,
and what it cannot resolve.
"""

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.data.dihedrals import Dihedrals, mean_contrast_error
from gbe_jax.fields.misorientation import MisorientationField
from gbe_jax.inference.misorientation.estimation import Approximation

_MOST_LEVERAGE = 0.9
_UNEVEN = 0.4
_INCOHERENT = 0.17  # of a general boundary's energy; simulated maps give up to 0.3 too little


def design_effect(
    dihedrals: Dihedrals,
    is_twin: Bool[np.ndarray, "junction 3"],
    weights: Float[np.ndarray, "junction"],
    estimate: Approximation,
) -> float:
    """How many junctions say no more than one independent junction would.

    A boundary has several junctions, and carries its own plane and torque to each. So its scores
    agree, and their sum varies more than the likelihood assumes.
    """
    # Two boundaries between other grains never have the same angle to so many digits.
    angles = disorientation_angle(dihedrals.misorientations[~is_twin], dihedrals.symmetry)
    boundaries = np.unique(angles.round(6), return_inverse=True)[1]
    scores, shares = np.asarray(estimate.slopes)[:, :3][~is_twin], weights[np.nonzero(~is_twin)[0]]
    together = np.sum(np.bincount(boundaries, shares * scores) ** 2)
    return max(float(together / (shares @ scores**2 + 1e-12)), 1.0)


def left_out_energies(
    sites: Float[np.ndarray, "junction 4"], estimate: Approximation
) -> Float[np.ndarray, "junction 3"]:
    """Each junction's energies had it not been fitted, by one Newton step away from it."""
    covariances = np.asarray(estimate.covariances)
    leverages = np.clip(np.sum(covariances * estimate.curvatures, axis=(1, 2)), 0, _MOST_LEVERAGE)
    return (sites - np.matvec(covariances, estimate.slopes) / (1 - leverages)[:, None])[:, :3]


def losses(
    dihedrals: Dihedrals, expected: Float[np.ndarray, "junction 3"] | float
) -> Float[np.ndarray, "line"]:
    """Each triple line's mean squared miss of its angles, in degrees²."""
    lines = dihedrals.triplets()
    squares = np.mean((dihedrals.angles - expected) ** 2, axis=1)
    return np.bincount(lines, squares) / np.bincount(lines)


def unresolved_detail(mode: dict[str, np.ndarray], contrast_errors: np.ndarray) -> xr.DataArray:
    """The standard deviation of the model's own error, along an `energy` coordinate.

    Torques scatter the angles about Young's, and also lengthen the forces, most of all those of
    boundaries near a cusp. That flattens the energies, by a share that is put at half the scatter
    in radians. The lengthening itself is of the order of the scatter's square, and is uneven. Both
    doubts fade toward zero energy, since a weak boundary has only weak torques.

    The `contrast_errors` of a map's junctions without twins flatten or steepen the energies too.
    The data could not tell by how much, so they stay out of the likelihood.
    """
    general, ratios = float(mode.get("general_energy", 1)), np.linspace(0, 3, 31)
    scatter = np.radians(min(float(mode["noise_degrees"]), 30))
    share = np.hypot(scatter / 2, mean_contrast_error(contrast_errors))
    deviations = general * np.hypot(share * (ratios - 1), _UNEVEN * scatter**2)
    deviations *= np.minimum(2 * ratios, 1)
    return xr.DataArray(deviations, {"energy": general * ratios})


def unresolved_twins(field: MisorientationField, general: float) -> xr.DataArray:
    """A further standard deviation, as coefficients, for a map's twins that are not coherent.

    The boundary that such a twin meets kinks at the junction and is straight further out, so arcs
    see too little of the kink.
    """
    deviations = np.zeros((1, field.num_coefficients))
    for place, name in enumerate(field.twin_names, field.num_coefficients - len(field.twin_names)):
        deviations[0, place] = _INCOHERENT * general * name.startswith("other")
    return xr.DataArray(deviations, dims=("cusp_shape", "coefficient"))
