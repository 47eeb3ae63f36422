"""The misorientation model's posterior.

    γ = Σ βᵢφᵢ(M) + ε                   `fields.misorientation`; ε is `unresolved_detail`
    βᵢ ~ N(0, τ²λᵢ), with γ ≥ 0         `inference.prior`
    angles ~ p(· | γ, noise)            `likelihood`, `stereology`, with the twins of `twins`

docs/sections.md gives the same in words.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray

from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.fields.misorientation import LEVELS
from gbe_jax.inference.comparison import Comparison
from gbe_jax.inference.misorientation import evidence, gibbs
from gbe_jax.inference.misorientation.building import Ingredients
from gbe_jax.inference.misorientation.estimation import (
    AngleModel,
    Approximation,
    estimate,
    field_prior,
)
from gbe_jax.inference.misorientation.likelihood import AngleNoise
from gbe_jax.inference.misorientation.surrogate import Surrogate
from gbe_jax.inference.misorientation.twins import Twinning
from gbe_jax.inference.problem import Draw, Problem
from gbe_jax.threads import single_threaded_blas

LOW_ANGLE_DEGREES = 15.0


class Shared(NamedTuple):
    """What the chains share.

    Attributes:
        mean_basis: takes β to the mean observed energy.
        classes: by name, the weights that average over the general and the low-angle boundaries.
        twins: the places in β of the twins' energies.
    """

    sampler: Surrogate
    mean_basis: Float[Array, "coefficient"]
    classes: dict[str, Float[Array, "junction 3"]]
    twins: Array


@single_threaded_blas()
def prepare(junctions: Dihedrals, *, columnar: bool = False) -> Problem:
    """Find the twins, build the basis and approximate the posterior. Needs float64."""
    ingredients = Ingredients.of(junctions, columnar)
    field, twinning, values, _, weights = ingredients
    model = AngleModel.of(ingredients)
    found = estimate(model, field_prior(field))
    effect = evidence.design_effect(junctions, twinning.is_twin, weights, found)
    model = model._replace(weights=jax.device_put(weights / effect))
    found = estimate(model, found.prior, found)

    is_low = disorientation_angle(junctions.misorientations, junctions.symmetry) < LOW_ANGLE_DEGREES
    classes = {"general": ~is_low & ~twinning.is_twin, "low_angle": is_low}
    shares = {name: members / members.sum() for name, members in classes.items() if members.any()}
    twins = np.flatnonzero(field.levels == LEVELS.index("twins"))
    data = Shared(Surrogate.of(model, found), *jax.device_put((values.mean(axis=0), shares, twins)))
    mode = jax.device_get(_mode(data))
    fixed = _describe(junctions, twinning, model, found, mode)
    if np.isfinite(junctions.contrast_errors).any():
        fixed["unresolved_cusps"] = evidence.unresolved_twins(field, mode.get("general_energy", 1))
    levels = [LEVELS[place] for place in np.unique(field.levels)[1 : 1 + len(found.prior.medians)]]
    return Problem(
        field=field,
        data=data,
        init=_init,
        sweep=_sweep,
        mode=lambda: mode,
        dims={"beta": ("coefficient",), "level_scale": ("level",), "twin_energy": ("twin",)},
        warmup=100,
        draws=2000,
        fixed=fixed.assign(design_effect=effect),
        labels={"level": levels} | ({"twin": field.twin_names} if field.twin_names else {}),
        planes=twinning.normals,
    )


def _init(key: PRNGKeyArray, data: Shared) -> gibbs.State:
    return gibbs.init(key, data.sampler)


def _sweep(
    key: PRNGKeyArray, state: gibbs.State, data: Shared
) -> tuple[gibbs.State, tuple[Draw, Draw]]:
    state, stats = gibbs.sweep(key, state, data.sampler)
    return state, (_variables(state, data), stats)


@jax.jit
def _mode(data: Shared) -> Draw:
    model, prior, anchor = data.sampler.model, data.sampler.prior, data.sampler.anchor
    state = gibbs.State(
        anchor, prior.log_scales, data.sampler.noise, model.sites(anchor), anchor[0]
    )
    return _variables(state, data)


def _variables(state: gibbs.State, data: Shared) -> Draw:
    """What a draw records. Parts of the noise that these data have no use for are left out."""
    beta, likelihood = (
        data.sampler.model.coefficients(state.position),
        data.sampler.model.likelihood,
    )
    scale = jnp.sum(data.mean_basis * beta)
    energies, noise = (
        state.sites[:, :3] / scale,
        AngleNoise.from_white(*state.noise, state.position[-1]),
    )
    variables = {f"{name}_energy": jnp.sum(part * energies) for name, part in data.classes.items()}
    if "general" in data.classes:
        deviations = energies - variables["general_energy"]
        variables["general_spread"] = jnp.sqrt(jnp.sum(data.classes["general"] * deviations**2))
    if len(data.twins):
        variables["twin_energy"] = beta[data.twins] / scale
    if len(likelihood.twinned.rows):
        variables["twin_noise_degrees"] = noise.twin_noise_degrees
    if likelihood.untwinned.aslant is not None:
        variables["section_scatter"] = noise.section_scatter
    if likelihood.twinned.may_stray is not None:
        variables |= {"stray_share": noise.stray_share, "rounding_left": noise.rounding_left}
    return variables | {
        "beta": beta / scale,
        "level_scale": jnp.exp(state.log_scales) / scale,
        "noise_degrees": noise.noise_degrees,
        "degrees_of_freedom": noise.degrees_of_freedom,
    }


def _describe(
    junctions: Dihedrals, twinning: Twinning, model: AngleModel, found: Approximation, mode: dict
) -> xr.Dataset:
    """What was fixed before sampling, and what the estimate says of the junctions.

    A boundary's `twin_kind` is 2 for a coherent twin, 1 for any other twin, and otherwise 0.
    """
    sites = np.asarray(jax.jit(AngleModel.sites)(model, found.posterior.mean))
    left_out = evidence.left_out_energies(sites, found)
    expected = np.asarray(model.likelihood.expected_degrees(left_out, sites[0, 3]))
    everywhere, untwinned = np.ones(len(junctions), bool), ~twinning.is_twin.any(axis=1)
    fixed = xr.Dataset(
        {
            "weight": ("junction", np.asarray(model.weights)),
            "held_out_angles": (("junction", "grain"), expected),
            "twin_kind": (
                ("junction", "boundary"),
                np.int8(twinning.is_twin) + twinning.is_coherent,
            ),
            "unresolved_detail": evidence.unresolved_detail(
                mode, junctions.contrast_errors[untwinned]
            ),
            "twin_height": (("junction", "boundary"), twinning.heights),
        }
    )
    for name, rows in [("held_out", everywhere), ("untwinned", untwinned)]:
        if rows.any() and len(constant := evidence.losses(junctions[rows], 120.0)) > 1:
            ratio, error = Comparison.of(evidence.losses(junctions[rows], expected[rows]), constant)
            # A handful cannot show their own scatter.
            fixed[f"{name}_ratio"], fixed[f"{name}_error"] = (
                ratio,
                np.hypot(error, 2 / len(constant)),
            )
    return fixed
