"""Exact HMC as a NumPyro kernel, and as the Gibbs step of `HMCGibbs`.

The walls multiply the model's joint density by an indicator, as an observation would. The prior
of the confined site is not renormalised.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn
from numpyro.util import is_prng_key

from gbe_jax.mcmc import exact_hmc
from gbe_jax.mcmc.metric import Metric
from gbe_jax.mcmc.walls import Walls
from gbe_jax.numpyro.conditional import Conditional, Sites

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


class ExactHMC(MCMCKernel):
    """An `MCMCKernel` for a model whose one latent site has a Gaussian posterior, within walls.

    It finds the mean and precision by differentiating the model, and its own start. The walls act
    on the flattened site.

    Args:
        model: a NumPyro model.
        linear: (F, g) for F x + g ≥ 0.
        quadratic: an (A, b, c) for each xᵀA x + bᵀx + c ≥ 0.
        equality: (E, e) for E x + e = 0.
        max_bounces: a trajectory that needs more is rejected.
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

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: dict[str, Any],
    ) -> ExactHMCState:
        with jax.ensure_compile_time_eval():  # parallel chains trace this method
            conditional = Conditional.of(self.model, model_args, model_kwargs or {}, None)
            start, mean, metric = conditional.start(self._walls)

        def one(key: PRNGKeyArray, sites: Sites | None) -> ExactHMCState:
            given = start if sites is None else jnp.ravel(sites[conditional.site])
            position = _inside_or(start, given, self._walls).reshape(conditional.shape)
            stats = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
            return ExactHMCState({conditional.site: position}, *stats, mean, metric, key)

        return (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, init_params)

    def sample(
        self, state: ExactHMCState, model_args: tuple, model_kwargs: dict[str, Any]
    ) -> ExactHMCState:
        kernel = exact_hmc.build_kernel(self._max_bounces)

        def one(state: ExactHMCState) -> ExactHMCState:
            ((site, value),) = state.z.items()
            key, next_key = jax.random.split(state.rng_key)
            current = exact_hmc.init(value.ravel())
            moved, info = kernel(key, current, state.mean, state.metric, self._walls)
            return state._replace(
                z={site: moved.position.reshape(value.shape)},
                num_bounces=info.num_bounces,
                diverging=~info.is_accepted,
                rng_key=next_key,
            )

        return (one if is_prng_key(state.rng_key) else jax.vmap(one))(state)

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
    differentiating the model, and moves it by exact HMC. `HMCGibbs` does not hand the model's
    arguments to a Gibbs step, so give them here too. The other arguments are those of `ExactHMC`.
    """
    conditional = Conditional.of(model, model_args, model_kwargs or {}, site)
    walls = Walls.create(linear, quadratic, equality)
    start, _, _ = conditional.start(walls)
    kernel = exact_hmc.build_kernel(max_bounces)

    def gibbs_fn(rng_key: PRNGKeyArray, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        mean, metric = conditional.gaussian(hmc_sites | gibbs_sites)
        # NumPyro starts the site without knowing of the walls.
        position = _inside_or(start, gibbs_sites[site].ravel(), walls)
        state, _ = kernel(rng_key, exact_hmc.init(position), mean, metric, walls)
        return {site: state.position.reshape(conditional.shape)}

    return gibbs_fn


def _inside_or(fallback: Array, position: Array, walls: Walls) -> Array:
    is_inside = walls.clearance(walls.read(position)) >= 0
    if walls.equality is not None:
        matrix, offset = walls.equality
        size = jnp.linalg.norm(matrix, axis=1) * jnp.linalg.norm(position) + jnp.abs(offset)
        is_inside &= (jnp.abs(matrix @ position + offset) <= 1e-6 * size).all()
    return jnp.where(is_inside, position, fallback)
