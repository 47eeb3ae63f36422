"""The symmetric model's posterior, ready to sample. `likelihood` states the model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, PRNGKeyArray

from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.fields.discrepancy import Discrepancy
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.inference.problem import Draw, Problem
from gbe_jax.inference.symmetric import gibbs, pinned
from gbe_jax.inference.symmetric.blurring import unresolved_cusps
from gbe_jax.inference.symmetric.constraints import Region, confine
from gbe_jax.inference.symmetric.detail import unresolved_detail
from gbe_jax.inference.symmetric.estimation import TOLERANCE
from gbe_jax.inference.symmetric.kinds import boundary_kinds
from gbe_jax.inference.symmetric.learning import BATCH, Learned, learn
from gbe_jax.inference.symmetric.likelihood import Likelihood
from gbe_jax.inference.symmetric.noise import PARAMETERS, degrees_of_freedom
from gbe_jax.inference.symmetric.predictive import predictive_checks
from gbe_jax.inference.symmetric.quantities import Quantities
from gbe_jax.inference.symmetric.saving import save_cusps, save_estimate
from gbe_jax.threads import single_threaded_blas


class Reading(NamedTuple):
    """How to read a draw. The noise in degrees is log-linear in its parameters.

    Attributes:
        mean_basis: takes β to the mean observed energy.
    """

    mean_basis: Float[np.ndarray, "coefficient"]
    noise_degrees: Float[np.ndarray, ""]
    parameters: Float[np.ndarray, "parameter"]
    noise_slopes: Float[np.ndarray, "parameter"]

    def __call__(self, beta: Any, log_scales: Any, parameters: Any) -> dict[str, Any]:
        xp = beta.__array_namespace__()
        change = self.noise_slopes @ (parameters - self.parameters)
        return {
            "beta": beta / (self.mean_basis @ beta),
            "level_scale": xp.exp(log_scales),
            "noise_degrees": self.noise_degrees * xp.exp(change),
            "noise_parameter": parameters,
        }


class Data(NamedTuple):
    posterior: pinned.Posterior | gibbs.Posterior
    reading: Reading


@single_threaded_blas()
def prepare(
    junctions: Junctions,
    *,
    gauge: str,
    full_gibbs: bool = False,
    map: bool = False,
    field: SymmetricField | None = None,
) -> Problem:
    """Learn the cusps, the basis, the noise and the prior from usable `junctions`. Needs float64.

    With `map`, what only the chains need is left out.
    """
    if full_gibbs and len(junctions) > BATCH:
        raise InputError(
            f"full Gibbs sampling takes at most {BATCH:,} junctions, and these are "
            f"{len(junctions):,}. So many pin what it would sample: leave it out."
        )
    learned, is_pinned = learn(junctions, field), map or not full_gibbs
    estimate, kinds = learned.estimate, boundary_kinds(learned)
    region, mode = confine(learned.candidates, learned.origin, learned.factor)
    fixed = _describe(learned, kinds, junctions).assign(is_pinned=np.int8(is_pinned))
    quantities = Quantities.of(learned, junctions, kinds)
    discrepancy = Discrepancy.of(learned.field, fixed)
    log_scales, parameters = np.asarray(estimate.prior.log_scales), np.asarray(estimate.parameters)
    slopes = learned.weights @ learned.residuals.noise_slopes / learned.weights.sum()
    reading = Reading(learned.mean_basis, fixed["noise_degrees"].to_numpy(), parameters, slopes)
    return Problem(
        field=learned.field,
        data=None if map else Data(_posterior(learned, region, mode, gauge, is_pinned), reading),
        init=_init,
        sweep=_sweep,
        mode=lambda: reading(mode, log_scales, parameters),
        dims={
            "beta": ("coefficient",),
            "level_scale": ("level",),
            "noise_parameter": ("parameter",),
            "named_energy": ("name",),
        },
        warmup=100,
        draws=1000,
        fixed=fixed,
        labels={
            "level": learned.field.level_names[1:],
            "parameter": PARAMETERS,
            "name": quantities.names,
        },
        latent=gibbs.Latent._fields,
        derive=lambda draws, seed: quantities.at(draws["beta"], discrepancy, seed),
    )


def _posterior(
    learned: Learned, region: Region, mode: np.ndarray, gauge: str, is_pinned: bool
) -> pinned.Posterior | gibbs.Posterior:
    estimate, posterior = learned.estimate, learned.posterior
    if gauge == "shell":
        shell = learned.equations, jnp.asarray(mode), region, learned.sample
        return pinned.Posterior.outside_shell(estimate, posterior, *shell)
    if is_pinned:
        coefficients = pinned.Affine(learned.origin, learned.factor)
        return pinned.Posterior.of(estimate, posterior, coefficients, region)
    assert learned.batch is not None
    likelihood = Likelihood.about(estimate, learned.batch)
    return gibbs.Posterior.of(likelihood, estimate, posterior, region)


def _init(key: PRNGKeyArray, data: Data) -> Any:
    if isinstance(data.posterior, pinned.Posterior):
        return pinned.init(key, data.posterior)
    return gibbs.init(key, data.posterior)


def _sweep(key: PRNGKeyArray, state: Any, data: Data) -> tuple[Any, tuple[Draw, Draw]]:
    if isinstance(data.posterior, pinned.Posterior):
        state, (draw, stats) = pinned.sweep(key, state, data.posterior)
        return state, (data.reading(*draw), stats)
    state, (draw, stats, latent) = gibbs.sweep(key, state, data.posterior)
    return state, (data.reading(*draw) | latent._asdict(), stats)


def _describe(
    learned: Learned, kinds: dict[str, Bool[np.ndarray, "junction 3"]], junctions: Junctions
) -> xr.Dataset:
    """What was settled before sampling, and what it says of the junctions."""
    residuals, estimate, noise = learned.residuals, learned.estimate, learned.noise
    ratio, error = residuals.held_out_ratio(learned.weights)
    found = xr.Dataset(
        {
            "weight": ("junction", residuals.robust),
            "outlier": ("junction", residuals.outliers(noise).astype(np.int8)),
            "residual_degrees": ("junction", np.degrees(residuals.angles)),
            "lock_probability": (("junction", "boundary"), learned.locks.probabilities),
            "degrees_of_freedom": float(degrees_of_freedom(np.asarray(estimate.parameters))),
            "noise_degrees": np.degrees(noise),
            "held_out_ratio": ratio,
            "held_out_error": error,
            "level_scale": ("level", np.exp(np.asarray(estimate.prior.log_scales))),
            "unresolved_detail": unresolved_detail(learned, junctions.contrast_errors),
            "unresolved_cusps": (("cusp_shape", "coefficient"), unresolved_cusps(learned)),
            "move": ("round", learned.moves),
            "is_settled": np.int8(learned.moves[-1] < TOLERANCE),
        },
        coords={"level": np.arange(1, len(learned.field.level_names))},
    )
    cusps = save_cusps(learned.cusps, learned.traps)
    if learned.cusps:
        counts = {name: members.sum() for name, members in kinds.items()}
        for place, (cusp, *_) in enumerate(learned.traps):  # perhaps no one of them is probable
            counts[cusp.name] = round(learned.locks.chances(place).sum())
        cusps["cusp_boundaries"] = "cusp", [counts.get(cusp.name, 0) for cusp in learned.cusps]
    return found.assign({**cusps, **save_estimate(estimate), **predictive_checks(learned, kinds)})
