"""Read the Gaussian conditional of one site off a NumPyro model, by differentiating it twice."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer import init_to_feasible
from numpyro.infer.util import log_density

from gbe_jax._precision import full_precision
from gbe_jax.errors import InputError, require_choice
from gbe_jax.mcmc.interior import find_interior_points
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls

Sites = dict[str, Array]


class GaussianSite(NamedTuple):
    """One latent site of a model, flattened to a vector, given all the others.

    Attributes:
        typical: a value for every latent site, which gives its name and shape.
    """

    model: Callable[..., Any]
    args: tuple
    kwargs: dict[str, Any]
    site: str
    typical: Sites

    @classmethod
    def of(cls, model: Callable[..., Any], args: tuple, kwargs: dict, site: str | None) -> Self:
        """The conditional of `site`, or of the model's only latent site."""
        if jnp.result_type(float) != jnp.float64:
            raise InputError("exact HMC in a model needs float64: call numpyro.enable_x64() first")
        try:
            inspect.signature(model, follow_wrapped=False).bind(*args, **kwargs)
        except TypeError as error:
            raise InputError(
                f"the model cannot be called with these arguments: {error}. Give its data to "
                "mcmc.run, and to exact_hmc_gibbs as model_args= or model_kwargs="
            ) from None
        supports = {}

        @jax.jit  # run op by op, a model can take many seconds to compile
        def prototype() -> Sites:
            started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)
            values = {}
            for name, message in handlers.trace(started).get_trace(*args, **kwargs).items():
                if message["type"] == "sample" and not message["is_observed"]:
                    values[name], supports[name] = message["value"], message["fn"].support
            return values

        latent = prototype()
        if site is None and len(latent) != 1:
            raise InputError(
                f"ExactHMC samples one latent site, but the model has {list(latent)}: "
                "use exact_hmc_gibbs with HMCGibbs, which gives the others to NUTS"
            )
        site = next(iter(latent)) if site is None else site
        require_choice("latent site", site, latent)
        support = supports[site]
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        if support is not constraints.real:
            raise InputError(
                f"site {site!r} has support {support}: give it a normal prior, "
                "and state its bounds as linear=(F, g)"
            )
        return cls(model, args, kwargs, site, latent)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.typical[self.site])

    @full_precision()  # a model may hold float32 matrices
    def gradient(self, position: Array, sites: Sites) -> Array:
        """Of the log density."""

        def at(position: Array) -> Array:
            # Only latent sites: a deterministic one that depends on this site must follow it.
            values = {name: sites[name] for name in self.typical}
            values[self.site] = position.reshape(self.shape)
            return log_density(self.model, self.args, self.kwargs, values)[0]

        return jax.grad(at)(position)

    def gaussian(self, sites: Sites) -> tuple[Array, Metric]:
        """The mean and the metric, given the values of the other sites."""
        identity = jnp.eye(jnp.size(self.typical[self.site]))
        pull, curvature = jax.linearize(lambda at: self.gradient(at, sites), 0 * identity[0])
        metric = Metric.from_precision_cholesky(jnp.linalg.cholesky(-jax.vmap(curvature)(identity)))
        return cho_solve((metric.factor, True), pull), metric

    def start(self, walls: Walls) -> tuple[Array, Array, Metric]:
        """A point inside `walls`, with the typical mean and metric."""
        mean, metric, factor = self.checked_gaussian()
        walls.check_shapes(len(mean))
        rng = np.random.default_rng(0)
        (point,) = find_interior_points(rng, np.asarray(mean), np.asarray(factor), walls, 1)
        return jnp.asarray(point), mean, metric

    def checked_gaussian(self) -> tuple[Array, Metric, Array]:
        """The typical mean, metric and covariance factor, if the site is Gaussian."""

        @jax.jit
        def examine() -> tuple[Array, Metric, Array, Array]:
            mean, metric = self.gaussian(self.typical)
            factor = solve_triangular(metric.factor, jnp.eye(len(mean)), lower=True).T
            # Three standard deviations out, a Gaussian's whitened gradient points straight back.
            white = 3 * np.random.default_rng(0).normal(size=len(mean))
            misfit = self.gradient(mean + factor @ white, self.typical) @ factor + white
            return mean, metric, factor, misfit / (1 + jnp.linalg.norm(mean @ metric.factor))

        mean, metric, factor, misfit = examine()
        if not (np.abs(misfit) < 1e-4).all():
            raise InputError(
                f"given the other sites, {self.site!r} is not Gaussian with a positive definite "
                "precision. It needs a proper normal prior, and may enter only the means of "
                "normal distributions, linearly. Otherwise use NUTS"
            )
        return mean, metric, factor


def data_key(args: tuple, kwargs: dict[str, Any]) -> int:
    """A number that tells sets of arguments apart, by the identity of their arrays as `MCMC` does.

    It holds only while the arguments are kept alive.
    """
    leaves, structure = jax.tree.flatten((tuple(args), kwargs))
    names = [repr(leaf) if isinstance(leaf, int | float | str) else id(leaf) for leaf in leaves]
    return hash((str(structure), *names))


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
