"""The posterior mean energy alone, for the millions of boundaries that a table takes."""

from typing import Any

import numpy as np

from gbe_jax.inference.results import Fit
from gbe_jax.posterior.basis import combine
from gbe_jax.posterior.scale import scale_factor
from gbe_jax.posterior.stability import Energies
from gbe_jax.threads import single_threaded_blas


def mean_energies(fit: Fit, interfaces: Any = 0) -> Energies:
    """The `energy` of `predict`, as a function of arrays of M and of unit normals n_a.

    The `interfaces` are as in `Located`.
    """
    mean = scale_factor(fit) * fit.coefficients.mean(axis=0)

    @single_threaded_blas()
    def energies(misorientations: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return np.maximum(combine(fit.field, mean, misorientations, normals, None, interfaces), 0)

    return energies
