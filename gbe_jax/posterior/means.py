"""The posterior mean energy alone, for the millions of boundaries that a table takes."""

import jax
import numpy as np

from gbe_jax.inference.results import Fit
from gbe_jax.posterior.basis import chunks
from gbe_jax.posterior.scale import scale_factor
from gbe_jax.posterior.stability import Energies
from gbe_jax.threads import single_threaded_blas


def has_planes(fit: Fit) -> bool:
    """Whether the energy was fitted against the plane, so that its stiffness means something."""
    return fit.model != "misorientation"


def mean_energies(fit: Fit) -> Energies:
    """The `energy` of `predict`, as a function of arrays of M and of unit normals n_a."""
    mean = scale_factor(fit) * fit.coefficients.mean(axis=0)

    @single_threaded_blas()
    def energies(misorientations: np.ndarray, normals: np.ndarray) -> np.ndarray:
        result = np.empty(len(normals))
        with jax.enable_x64(True):
            for rows, _ in chunks(fit, len(normals)):
                values = fit.field.values(misorientations[rows], normals[rows])
                result[rows] = np.asarray(values) @ mean
        return np.maximum(result, 0)

    return energies
