"""The content of `summary.json`, which the verdict and the report read."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gbe_jax.errors import InputError
from gbe_jax.evaluation.angle_findings import summarise_angles
from gbe_jax.evaluation.known import summarise_known
from gbe_jax.evaluation.map_findings import summarise_volumes
from gbe_jax.evaluation.misfit import predictive_checks
from gbe_jax.evaluation.phases import summarise_phases
from gbe_jax.evaluation.record import versions
from gbe_jax.inference.results import FORMAT_VERSION, Fit
from gbe_jax.mcmc.convergence import Convergence
from gbe_jax.posterior.cusps import describe_cusps, describe_twin
from gbe_jax.posterior.scale import Scale, unscaled

_SCALE_KEYS = "name", "energy", "error", "factor"


def summarise(fit: Fit) -> dict[str, Any]:
    """What `summary.json` says. Its energies are relative, and junctions are counted from 1."""
    if fit.of_angles and "twin_kind" not in fit.fixed:
        raise InputError(
            "release 0.2 saved no checks with the result of `planes`. Take those of the fit that "
            "it was made from, or run `planes` on that again."
        )
    scale, fit, convergence = Scale.of(fit), unscaled(fit), fit.convergence
    record = {name: each for name, each in fit.record.items() if name != "convergence"}
    faults = fit.junctions[~fit.used].faults() if not fit.used.all() else {}
    left_out = [
        {"junction": number, "reason": "; ".join(why for why in faults if faults[why][place])}
        for place, number in enumerate(np.flatnonzero(~fit.used) + 1)
    ]
    is_outlier = fit.fixed.get("outlier")
    return plain(
        {"checks": None, "versions": versions()}
        | record
        | {
            "format_version": FORMAT_VERSION,
            "settings": fit.settings,
            "reference": scale and {key: getattr(scale, key) for key in _SCALE_KEYS},
            "junctions_total": len(fit.junctions),
            "junctions_used": fit.used.sum(),
            "junctions_left_out": left_out,
            "coefficients": fit.field.num_coefficients,
            **convergence_entries(convergence),
            "noise_degrees": (
                float(fit.posterior["noise_degrees"].mean())
                if "noise_degrees" in fit.posterior
                else None
            ),
            "beats_constant": fit.held_out and fit.held_out.is_better(),
            "settled": fit.is_settled,
            "predictive_checks": predictive_checks(fit),
            "cusps": describe_cusps(fit),
            "twin_ratio": describe_twin(fit),
            "volumes": summarise_volumes(fit.maps),
            "outliers": [] if is_outlier is None else is_outlier.junction.values[is_outlier > 0],
        }
        | summarise_phases(fit)
        | summarise_known(fit)
        | ({"angles": summarise_angles(angles)} if (angles := fit.of_angles) else {})
    )


def convergence_entries(convergence: Convergence | None) -> dict[str, Any]:
    names = "converged", "max_rhat", "min_ess_bulk", "rejected_share", "advice"
    return {name: getattr(convergence, name, None) for name in names}


def plain(value: Any) -> Any:
    """The same in JSON's own types, which have no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
