"""The misorientation model's basis and likelihood, as parts for a model of your own."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import ArrayLike, Float

from gbe_jax.basis.field import Field
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.errors import InputError
from gbe_jax.inference.model import Model
from gbe_jax.inference.pointwise import model_of
from gbe_jax.inference.results import Fit
from gbe_jax.numpyro.gauged import GaugedField, constants
from gbe_jax.observations.angles import NOISE_PRIOR, AngleNoise, Angles
from gbe_jax.posterior.misorientations import misorientation_field


@dataclass(frozen=True, eq=False)
class AngleDesign(GaugedField):
    """The junctions of a misorientation fit, with its twins found. A fit by `map=True` will do.

    Attributes:
        field: the basis.
        boundaries: three for each junction. A coherent twin has its mirror plane as its normal.
        energies: the map from the field's coefficients to γ at each boundary.
        likelihood: (energies, noise) → the log density of each junction's angles.
        weights: of those densities, below 1 where junctions repeat each other.
        fit: from which the prior is learned again when it is needed.
    """

    field: Field
    boundaries: Boundaries
    energies: Float[np.ndarray, "junction 3 coefficient"]
    likelihood: Angles
    weights: Float[np.ndarray, "junction"]
    fit: Fit | None = None

    @classmethod
    def from_fit(cls, fit: Any) -> Self:
        """From a fit or its path. The likelihood takes the caller's precision."""
        opened = Fit.open(fit)
        field, boundaries = misorientation_field(opened), opened.dihedrals.boundaries
        sections: Any = model_of(opened).sources[0]
        with jax.enable_x64(True):
            values = field.at(boundaries.located(opened.material))
        energies = np.reshape(values, (-1, 3, field.num_coefficients))
        weights = opened.fixed["weight"].to_numpy()
        likelihood = jax.device_put(sections.angles(sections.places))
        return cls(field, boundaries, energies, likelihood, weights, opened)

    @property
    def isotropic(self) -> Float[np.ndarray, "coefficient"]:  # type: ignore[override]
        """The constant that gives a mean energy of 1. A twin's energy is a departure from it."""
        return constants(self.field) / (constants(self.field) @ self.mean_energy)

    @property
    def twins(self) -> dict[str, Float[np.ndarray, "junction 3"]]:
        """For each of the twins' energies by name, 1 at the boundaries that have it."""
        names = [name for twin in self.field.twins for name in twin.names(self.field.material)]
        columns = np.moveaxis(self.energies[..., self._no_departure > 0], -1, 0)
        return dict(zip(names, columns, strict=True))

    @property
    def _no_departure(self) -> Float[np.ndarray, "coefficient"]:
        return 1.0 * self.field.members("twins")  # type: ignore[attr-defined]

    def _assemble(self) -> Model:
        if self.fit is None:
            raise InputError("this design has no fit to learn a prior from: give a deviation")
        return model_of(self.fit)


def observe_angles(
    name: str, design: AngleDesign, energies: Float[ArrayLike, "junction 3"]
) -> None:
    """The likelihood of the measured angles, with the noise and its prior of the built-in model.

    Args:
        name: of the site, which has one log density a junction. `{name}_white` holds the noise's
            six standard normal coordinates, and `{name}_noise_degrees` and the like the noise.
        design: the junctions.
        energies: at their boundaries. Angles cannot tell the scale, so fix it in the model.

    Examples:
        >>> def equal_energies(design):
        ...     gbe_jax.numpyro.observe_angles("angles", design, np.ones((len(design.weights), 3)))
        >>> design = gbe_jax.numpyro.AngleDesign.from_fit(ebsd_fit)
        >>> jax.jit(lambda: numpyro.handlers.seed(equal_energies, 0)(design))()
    """
    prior = numpyro.distributions.Normal().expand([len(AngleNoise._fields)]).to_event()
    white = jnp.asarray(numpyro.sample(f"{name}_white", prior))
    noise = AngleNoise.of(NOISE_PRIOR.mean + NOISE_PRIOR.deviation * white[:-1], white[-1])
    for part, value in noise._asdict().items():
        numpyro.deterministic(f"{name}_{part}", value)
    with numpyro.plate(f"{name}_junction", len(design.weights)):
        densities = design.likelihood(jnp.asarray(energies), noise)
        numpyro.factor(name, jnp.asarray(design.weights, densities.dtype) * densities)
