"""Grain boundary energies from triple junctions: read, fit, predict."""

from importlib import import_module
from typing import Any

from gbe_jax._version import __version__

# Names load on first use, so that `gbe-jax --help` does not wait for JAX.
_HOMES = {
    "Boundaries": "crystal.boundaries",
    "GrainMap": "grain_map",
    "predict": "prediction",
    "log_likelihood": "likelihood",
    "energy_function": "prediction",
    "InputError": "errors",
    "Junctions": "junctions",
    "fit_homogeneous": "homogeneous",
    "block_aggregation": "aggregation",
    "validate": "validation",
    "fit": "fitting",
    "simulate": "simulation",
    "check": "checks",
    "export": "exporting",
    "plot_stereogram": "plotting.stereograms",
    "plot_section": "plotting.curves",
    "plot_series": "plotting.curves",
    "plot_residuals": "plotting.residuals",
    "extract_junctions": "loading",
    "read_boundaries": "io.boundaries",
    "read_junctions": "io.triples",
    "write_junctions": "io.triples",
    "exact_hmc": "mcmc.exact_hmc",
    "sample_truncated_normal": "mcmc.truncated_normal",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gbe_jax' has no attribute {name!r}")
    return getattr(import_module(f"gbe_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
