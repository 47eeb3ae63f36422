"""Exact HMC as a NumPyro kernel, and as the Gibbs step of `HMCGibbs`.

The walls multiply the model's joint density by an indicator, as an observation would. The prior
of the confined site is not renormalised.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn
from numpyro.util import is_prng_key

from gbe_jax.errors import InputError
from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls
from gbe_jax.numpyro.conditional import GaussianSite, Sites, data_key, is_traced

Pair = tuple[ArrayLike, ArrayLike]
Quadratics = Sequence[tuple[ArrayLike, ArrayLike, ArrayLike]]


class ExactHMCState(NamedTuple):
    """The fields that `extra_fields` can collect. `diverging` marks every rejected trajectory."""

    z: Sites
    num_bounces: Array
    diverging: Array
    mean: Array
    metric: Metric
    rng_key: PRNGKeyArray
    data_key: ArrayLike = 0  # of the model's arguments that `mean` and `metric` belong to


class ExactHMC(MCMCKernel):
    """An `MCMCKernel` for a model whose one latent site has a Gaussian posterior, within walls.

    It finds the mean and precision by differentiating the model, and its own start. The walls act
    on the flattened site. A run that is continued with other data follows them.

    Args:
        model: a NumPyro model.
        linear: (F, g) for F x + g ≥ 0.
        quadratic: an (A, b, c) for each xᵀA x + bᵀx + c ≥ 0.
        equality: (E, e) for E x + e = 0.
        max_bounces: a trajectory that needs more is rejected.

    Examples:
        >>> def model():
        ...     numpyro.sample("x", numpyro.distributions.Normal())
        >>> kernel = gbe_jax.numpyro.ExactHMC(model, linear=([[1]], -3))  # x ≥ 3
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=10, num_samples=100, progress_bar=False)
        >>> mcmc.run(jax.random.key(0))
        >>> bool(mcmc.get_samples()["x"].min() >= 3)
        True
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        linear: Pair | None = None,
        quadratic: Quadratics = (),
        equality: Pair | None = None,
        max_bounces: int = exact_hmc.MAX_BOUNCES,
    ) -> None:
        self.model = model
        self._walls = Walls.create(linear, quadratic, equality)
        self._max_bounces = max_bounces
        self._latest: tuple[GaussianSite, Array, Metric] | None = None

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: dict[str, Any],
    ) -> ExactHMCState:
        with jax.ensure_compile_time_eval():  # parallel chains trace this method
            conditional = GaussianSite.of(self.model, model_args, model_kwargs or {}, None)
            start, mean, metric = conditional.start(self._walls)
        self._latest = conditional, mean, metric
        data = jnp.asarray(data_key(conditional.args, conditional.kwargs))

        def one(key: PRNGKeyArray, sites: Sites | None) -> ExactHMCState:
            given = start if sites is None else jnp.ravel(sites[conditional.site])
            position = _inside_or(start, given, self._walls).reshape(conditional.shape)
            stats = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
            return ExactHMCState({conditional.site: position}, *stats, mean, metric, key, data)

        return (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, init_params)

    def sample(
        self, state: ExactHMCState, model_args: tuple, model_kwargs: dict[str, Any]
    ) -> ExactHMCState:
        kernel, model_kwargs = exact_hmc.build_kernel(self._max_bounces), model_kwargs or {}
        data, target = data_key(model_args, model_kwargs), self._target(model_args, model_kwargs)

        def one(state: ExactHMCState) -> ExactHMCState:
            # `MCMC` may continue from the state of other data, or reuse this program for a fresh
            # state whose data have changed in place.
            is_current = (state.data_key == data) & (not is_traced(model_args, model_kwargs))
            kept = state.mean, state.metric
            mean, metric = jax.tree.map(partial(jnp.where, is_current), kept, target)
            ((site, value),) = state.z.items()
            key, next_key = jax.random.split(state.rng_key)
            current = exact_hmc.init(value.ravel())
            moved, info = kernel(key, current, mean, metric, self._walls)
            return state._replace(
                z={site: moved.position.reshape(value.shape)},
                num_bounces=info.num_bounces,
                diverging=~info.is_accepted,
                mean=mean,
                metric=metric,
                rng_key=next_key,
                data_key=jnp.asarray(data),
            )

        return (one if is_prng_key(state.rng_key) else jax.vmap(one))(state)

    def _target(self, args: tuple, kwargs: dict[str, Any]) -> tuple[Array, Metric]:
        """The mean and metric for these data: found once, unless the data are traced."""
        if self._latest is not None:
            latest, mean, metric = self._latest
            if data_key(latest.args, latest.kwargs) == data_key(args, kwargs):
                return mean, metric
        if is_traced(args, kwargs):
            conditional = GaussianSite.of(self.model, args, kwargs, None)
            return conditional.gaussian(conditional.typical)
        with jax.ensure_compile_time_eval():
            conditional = GaussianSite.of(self.model, args, kwargs, None)
            mean, metric, _ = conditional.checked_gaussian()
        self._latest = conditional, mean, metric
        return mean, metric

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: dict[str, Any]
    ) -> Callable[[Sites], Sites]:
        """Adds the model's deterministic sites to a draw."""
        return lambda sites: constrain_fn(
            self.model, model_args, model_kwargs or {}, sites, return_deterministic=True
        )

    def get_diagnostics_str(self, state: ExactHMCState) -> str:
        return f"{state.num_bounces} bounces"


def exact_hmc_gibbs(
    model: Callable[..., Any],
    site: str,
    *,
    model_args: tuple = (),
    model_kwargs: dict[str, Any] | None = None,
    linear: Pair | None = None,
    quadratic: Quadratics = (),
    equality: Pair | None = None,
    max_bounces: int = exact_hmc.MAX_BOUNCES,
) -> Callable[[PRNGKeyArray, Sites, Sites], Sites]:
    """The `gibbs_fn` for `HMCGibbs(NUTS(model), gibbs_fn, [site])`.

    Given the other sites, `site` must be Gaussian. Each step finds its mean and precision by
    differentiating the model, and moves it by exact HMC. `model_args` and `model_kwargs` serve to
    check the model and to find a start. Within `HMCGibbs`, the step follows that kernel's model
    and the data given to `mcmc.run`. The other arguments are those of `ExactHMC`.

    Examples:
        >>> def model():
        ...     scale = numpyro.sample("scale", numpyro.distributions.LogNormal())
        ...     numpyro.sample("x", numpyro.distributions.Normal(0, scale))
        >>> step = gbe_jax.numpyro.exact_hmc_gibbs(model, "x", linear=([[1]], 0))  # x ≥ 0
        >>> kernel = numpyro.infer.HMCGibbs(numpyro.infer.NUTS(model), step, ["x"])
    """
    conditional = GaussianSite.of(model, model_args, model_kwargs or {}, site)
    walls = Walls.create(linear, quadratic, equality)
    start, _, _ = conditional.start(walls)
    exact_hmc.build_kernel(max_bounces)  # refuses a bad cap now
    return _GibbsStep(conditional, walls, start, max_bounces)


@dataclass(frozen=True, eq=False)
class _GibbsStep:
    """A class rather than a closure, so that an `MCMC` that holds it can be pickled."""

    given: GaussianSite
    walls: Walls
    start: Array
    max_bounces: int

    def __call__(self, rng_key: PRNGKeyArray, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        conditional, kernel = self._conditional(), exact_hmc.build_kernel(self.max_bounces)
        mean, metric = conditional.gaussian(hmc_sites | gibbs_sites)
        # NumPyro starts the site without knowing of the walls.
        position = _inside_or(self.start, gibbs_sites[conditional.site].ravel(), self.walls)
        state, _ = kernel(rng_key, exact_hmc.init(position), mean, metric, self.walls)
        return {conditional.site: state.position.reshape(conditional.shape)}

    def _conditional(self) -> GaussianSite:
        """That of the run in progress, if there is one."""
        given, run = self.given, _calling_kernel()
        if run is None:
            return given
        model, args, kwargs = run
        if is_traced(args, kwargs) or data_key(args, kwargs) == data_key(given.args, given.kwargs):
            running = GaussianSite.of(model, args, kwargs, given.site)
        else:
            with jax.ensure_compile_time_eval():
                running = GaussianSite.of(model, args, kwargs, given.site)
                running.checked_gaussian()
        if running.shape != given.shape:
            raise InputError(
                f"with the data given to mcmc.run, {given.site!r} has shape {running.shape}, but "
                f"the step was built for {given.shape}: call exact_hmc_gibbs with these data"
            )
        return running


def _calling_kernel() -> tuple[Callable[..., Any], tuple, dict[str, Any]] | None:
    """The model and the arguments of the nearest `MCMCKernel.sample` on the stack.

    NumPyro hands neither to a Gibbs step. One that kept to its own copy would draw from the wrong
    posterior, with no sign of it, whenever `mcmc.run` was given other data.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        scope = dict(frame.f_locals) if frame.f_code.co_name in ("sample", "_sample") else {}
        kernel = scope.get("self")
        model = getattr(kernel, "model", None) if isinstance(kernel, MCMCKernel) else None
        if model is not None and {"model_args", "model_kwargs"} <= scope.keys():
            kwargs = dict(scope["model_kwargs"] or {})
            kwargs.pop("_gibbs_sites", None)  # an outer kernel's sites, which the step gets anyway
            return model, tuple(scope["model_args"]), kwargs
    return None


def _inside_or(fallback: Array, position: Array, walls: Walls) -> Array:
    is_inside = walls.clearance(walls.read(position)) >= 0
    if walls.equality is not None:
        matrix, offset = (jnp.asarray(part, position.dtype) for part in walls.equality)
        size = jnp.linalg.norm(matrix, axis=1) * jnp.linalg.norm(position) + jnp.abs(offset)
        is_inside &= (jnp.abs(matrix @ position + offset) <= 1e-6 * size).all()
    return jnp.where(is_inside, position, fallback)
