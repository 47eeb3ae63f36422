"""The field, the Herring likelihood and exact HMC, as parts for your own NumPyro models."""

from gbe_jax.numpyro.angles import AngleDesign, observe_angles
from gbe_jax.numpyro.design import Design
from gbe_jax.numpyro.kernels import ExactHMC, exact_hmc_gibbs
from gbe_jax.numpyro.sites import (
    energies_and_residuals,
    observe_balance,
    observe_junctions,
    sample_field,
)

__all__ = [
    "AngleDesign",
    "Design",
    "ExactHMC",
    "energies_and_residuals",
    "exact_hmc_gibbs",
    "observe_angles",
    "observe_balance",
    "observe_junctions",
    "sample_field",
]
