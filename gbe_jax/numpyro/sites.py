"""Sample statements for a field and for the Herring equation."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import constraints

from gbe_jax.basis.field import BoundaryFunction, capillarity
from gbe_jax.data.junctions import Junctions
from gbe_jax.herring import Herring, herring_log_likelihood
from gbe_jax.numpyro.angles import AngleDesign
from gbe_jax.numpyro.design import Design
from gbe_jax.observations.normals import NOISE_PRIOR


def sample_field(
    name: str, design: Design | AngleDesign, deviation: ArrayLike | None = None
) -> Float[Array, "... coefficient"]:
    """Coefficients whose mean energy is 1, from a normal prior around a constant energy.

    The site `name` holds the departure from that constant: `design.coefficients` turns its draws
    into coefficients, and `design.positivity` gives the walls γ ≥ 0 on it.

    Args:
        name: of the site.
        design: the field at the junctions.
        deviation: the prior standard deviation of every coefficient, or of each. Leading axes
            make several fields in one site. By default it is `design.deviations`, as `fit` has it.

    Examples:
        >>> design = gbe_jax.numpyro.Design.from_fit(idata)
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     beta = gbe_jax.numpyro.sample_field("field", design)
        >>> round(float((design.energies @ beta).mean()), 6)
        1.0
    """
    mean, deviation = (
        (design._model.shift, design.deviations)
        if deviation is None
        else (design._no_departure, deviation)
    )
    prior = dist.Normal(mean, jnp.asarray(deviation) * jnp.ones(design.field.num_coefficients))
    return design.coefficients(numpyro.sample(name, prior.to_event()))


def observe_junctions(
    name: str, design: Design, coefficients: Float[ArrayLike, "coefficient"], *, pinned: bool = True
) -> None:
    """The likelihood of `fit`: its locks, its noise, and one vote for each triple line.

    Args:
        name: of the site. A second, `{name}_gauge`, keeps the field's prior from pulling on the
            energy of locked boundaries.
        design: a symmetric field at the junctions.
        coefficients: with a mean energy of 1, as `sample_field` gives them.
        pinned: True is Gaussian in the coefficients, as `fit` samples it by default, at a cost
            that does not grow with the data. False is Student's t with a term for each junction,
            as with `full_gibbs`, and samples the noise parameters at the site `{name}_noise`.

    Examples:
        The model of `fit`, to give to a sampler:

        >>> from gbe_jax.numpyro import Design, observe_junctions, sample_field
        >>> def model(design):
        ...     observe_junctions("junctions", design, sample_field("field", design))
        >>> numpyro.handlers.seed(model, 0)(Design.from_fit(idata))
    """
    model, coefficients = design._model, jnp.asarray(coefficients)
    numpyro.factor(f"{name}_gauge", model.regauging(coefficients))
    if pinned:
        numpyro.factor(name, model.pinned_log_likelihood(coefficients))
        return
    prior = dist.Normal(NOISE_PRIOR.mean, NOISE_PRIOR.deviation).to_event()
    parameters = jnp.asarray(numpyro.sample(f"{name}_noise", prior))
    numpyro.factor(name, model.log_likelihoods(coefficients, parameters))


def energies_and_residuals(
    energy: BoundaryFunction | Mapping[str, BoundaryFunction], junctions: Junctions
) -> tuple[Float[Array, "junction 3"], Float[Array, "junction 2"]]:
    """γ at each boundary and the net force on each junction, under any `energy(M, n_a)`.

    `energy` may close over sampled parameters. Its torques come from differentiating it. Between
    two phases crystal a is of the earlier one in `junctions.phases`, and `energy` may be a mapping
    from each interface's name, such as 'alpha' or 'alpha/beta', to its function.

    Examples:
        >>> def energy(misorientation, normal):
        ...     return 1 + 0.1 * (normal**4).sum()
        >>> energies, residuals = gbe_jax.numpyro.energies_and_residuals(energy, junctions)
        >>> energies.shape, residuals.shape
        ((300, 3), (300, 2))
    """
    herring = Herring.from_junctions(junctions)
    if not isinstance(energy, Mapping):
        energies, torques = herring.energies_and_torques(partial(capillarity, energy))
        return energies, herring.residuals(energies, torques)
    functions, parts = junctions.material.for_each_interface(energy, junctions.interfaces), []
    for number, function in functions.items():
        own = jnp.stack(herring.energies_and_torques(partial(capillarity, function)))
        parts.append(jnp.where(junctions.interfaces[None] == number, own, 0))
    energies, torques = sum(parts[1:], parts[0])
    return energies, herring.residuals(energies, torques)


def observe_balance(
    name: str,
    residuals: Float[ArrayLike, "junction 2"],
    scale: ArrayLike,
    degrees_of_freedom: ArrayLike | None = None,
    *,
    observed: bool = True,
) -> Float[Array, "junction 2"]:
    """The Herring likelihood: each junction's net force, its residual plus noise, is zero.

    Args:
        name: of the site, which has one log density a junction.
        residuals: of the Herring equation. Fix the scale of the energies behind them, or they
            will shrink to nothing.
        scale: of the noise, for all junctions or for each.
        degrees_of_freedom: makes the noise Student's t, which forgives outliers.
        observed: False draws the net force instead, for predictive checks.

    Examples:
        >>> def model(residuals):
        ...     gbe_jax.numpyro.observe_balance("balance", residuals, scale=0.1)
        >>> density, _ = numpyro.infer.util.log_density(model, (np.zeros((1, 2)),), {}, {})
        >>> round(float(density), 3)  # −log(2π · 0.1²)
        2.767
    """
    force = _NetForce(jnp.asarray(residuals), scale, degrees_of_freedom)
    with numpyro.plate(f"{name}_junction", force.batch_shape[-1]):
        return numpyro.sample(name, force, obs=jnp.zeros(force.shape()) if observed else None)


class _NetForce(dist.Distribution):
    """An isotropic Gaussian or Student's t in the plane across a junction's line."""

    arg_constraints = {"residuals": constraints.real_vector, "scale": constraints.positive}  # noqa: RUF012
    support = constraints.real_vector
    pytree_data_fields = ("degrees_of_freedom",)

    def __init__(
        self, residuals: Array, scale: ArrayLike, degrees_of_freedom: ArrayLike | None
    ) -> None:
        self.residuals, self.degrees_of_freedom = residuals, degrees_of_freedom
        self.scale = jnp.broadcast_to(scale, residuals.shape[:-1])
        super().__init__(residuals.shape[:-1], residuals.shape[-1:])

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        direction_key, weight_key = jax.random.split(key)
        shape = (*sample_shape, *self.batch_shape)
        scale = self.scale
        if (degrees := self.degrees_of_freedom) is not None:
            scale = scale * jnp.sqrt(degrees / jax.random.chisquare(weight_key, degrees, shape))
        return self.residuals + scale[..., None] * jax.random.normal(direction_key, (*shape, 2))

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return herring_log_likelihood(value - self.residuals, self.scale, self.degrees_of_freedom)
