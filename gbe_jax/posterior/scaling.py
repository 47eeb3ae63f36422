"""Put a fit in J/m². Junctions fix only the ratios of energies, so that takes one known value."""

from dataclasses import replace
from typing import Any

import numpy as np

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.rotations import even_normals
from gbe_jax.data.known import DOUBTFUL, USELESS, reference_boundaries, require_known_energy
from gbe_jax.errors import InputError, warn
from gbe_jax.inference.results import Fit
from gbe_jax.io.netcdf import InferenceData
from gbe_jax.posterior.draws import sample_energies
from gbe_jax.posterior.means import mean_energies
from gbe_jax.posterior.scale import Scale, unscaled


def scale_energies(
    idata: Any,
    reference: str | Boundaries,
    energy: float,
    error: float = 0.0,
    *,
    c_over_a: float | None = None,
) -> InferenceData:
    """A copy of a fit from which every prediction, figure and export is in J/m².

    Each posterior draw is divided by its own energy at the reference, so intervals widen by what
    the fit does not know of that boundary, and by `error`.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a saved fit.
        reference: the boundary whose energy is known: a name such as 'Σ5 (310)'; 'general' for
            the mean of random high-angle boundaries; 'mean' for that of the fitted boundaries;
            or any `Boundaries`, whose mean it then is. A name may begin with its phases, as in
            'ferrite: general'.
        energy: its energy in J/m².
        error: the standard deviation of that value.
        c_over_a: the axial ratio that the name's indices need.

    Examples:
        >>> nickel = gbe_jax.scale_energies(idata, "general", 0.87, 0.05)
        >>> gbe_jax.predict(nickel, "Σ5 (310)").attrs["units"]
        'J/m2'
    """
    return scale_fit(Fit.open(idata), reference, energy, error, c_over_a).to_inference_data()


def scale_fit(
    fit: Fit, reference: str | Boundaries, energy: float, error: float, c_over_a: float | None
) -> Fit:
    """The work of `scale_energies`, without ArviZ."""
    fit = unscaled(fit)
    require_known_energy(energy, error)
    boundaries = reference_boundaries(reference, fit.material, c_over_a)
    name = reference if isinstance(reference, str) else "the given boundaries"
    relative = 1.0
    if len(boundaries):
        *at, interfaces = boundaries.located(fit.material)
        relative = mean_energies(fit, interfaces)(*at).mean()
        spread = (
            0.0 if fit.is_map else float(sample_energies(fit, boundaries).mean("boundary").std())
        )
        found = f"the fit puts {name} at {relative:.3g} ± {spread:.2g} of the mean energy"
        if spread >= USELESS * relative or relative < 1e-3:
            raise InputError(f"{found}, too near zero to scale by. Choose another, or 'general'")
        if spread > DOUBTFUL * relative:
            warn(
                f"{found}, so every energy in J/m² is uncertain by {spread / relative:.0%}. "
                "A better determined reference, such as 'general', gives narrower intervals."
            )
    if _loses_its_plane(fit, boundaries):
        warn(
            f"the misorientation model knows no planes, so {energy:g} J/m² is taken for the mean "
            "over all planes of that misorientation. If it is not that, scale by 'general'."
        )
    scale = Scale(name, float(energy), float(error), float(energy / relative), boundaries)
    return replace(fit, fixed=fit.fixed.assign(scale.to_dataset().data_vars))


def _loses_its_plane(fit: Fit, boundaries: Boundaries) -> bool:
    """Whether one boundary is given to a field that has the same energy on other planes."""
    if fit.field.has_planes or len(boundaries) != 1:
        return False
    matrix, normal, interface = boundaries.located(fit.material)
    normals = np.vstack([normal, even_normals(16)])
    energies = mean_energies(fit, interface)(matrix.repeat(len(normals), axis=0), normals)
    return bool(np.isclose(energies[0], np.median(energies)))
