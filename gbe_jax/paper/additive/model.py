"""The published model's posterior for a set of junctions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from gbe_jax.crystal.parameters import tabulate_parameters
from gbe_jax.data.comparison import Comparison
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError, whole_number
from gbe_jax.herring import Herring
from gbe_jax.mcmc.problem import Problem
from gbe_jax.paper.additive import gibbs, latent
from gbe_jax.paper.additive.field import AdditiveField
from gbe_jax.paper.additive.latent import Priors, System
from gbe_jax.paper.additive.mode import Mode, find_mode, held_out_residuals
from gbe_jax.threads import single_threaded_blas

_MOST_BASIS, _FOLDS = 100, 5
_DIMS = {"beta": ("coefficient",), "latent_covariance": ("component", "other_component")}


@single_threaded_blas()
def prepare(junctions: Junctions, *, gauge: str, num_basis: int | None = None) -> Problem:
    """The posterior for usable junctions. Needs float64.

    By default each parameter gets a spline for every hundred junctions, from 5 up to 30.
    """
    field, system, mode = fit_mode(junctions, gauge=gauge, num_basis=num_basis)

    def variables_at_mode() -> dict[str, np.ndarray]:
        scale = system.energies(system.field(mode.coefficients)).mean()
        return {name: np.asarray(at) for name, at in gibbs.rescale(*mode, scale).items()}

    return Problem(
        field=field,
        data=gibbs.create_target(system, Priors(), gauge, mode),
        init=gibbs.init,
        sweep=gibbs.sweep,
        mode=variables_at_mode,
        dims=_DIMS,
        warmup=100,
        draws=_default_draws(len(junctions)),
        fixed=xr.Dataset(Priors()._asdict() | _held_out(junctions, system, gauge, mode)),
    )


def fit_mode(
    junctions: Junctions, *, gauge: str, num_basis: int | None = None
) -> tuple[AdditiveField, System, Mode]:
    """The field, its system and the posterior mode, without what only the chains need."""
    if num_basis is None:
        num_basis = int(np.clip(len(junctions) // 100, 5, 30))
    require_basis(num_basis)
    herring = Herring.from_junctions(junctions)
    parameters, frames = _describe(herring, junctions.symmetry)
    field = AdditiveField.from_parameters(parameters, junctions.symmetry, num_basis)
    system = _assemble(herring, field.splines(parameters), frames)
    return field, system, find_mode(system, Priors(), gauge, _nearly_isotropic(field))


def require_basis(num_basis: int) -> None:
    """Refuse fewer splines than one cubic piece needs, or more than memory allows."""
    if whole_number("num_basis", num_basis, least=4) > _MOST_BASIS:
        raise InputError(f"num_basis is {num_basis}: choose from 4 to {_MOST_BASIS}")


def herring_system(junctions: Junctions, field: AdditiveField) -> System:
    """The Herring equations of `junctions`, with each ξ in its boundary's standard frame."""
    herring = Herring.from_junctions(junctions)
    parameters, frames = _describe(herring, field.symmetry)
    return _assemble(herring, field.splines(parameters), frames)


def pointwise(junctions: Junctions, field: Any, posterior: xr.Dataset) -> np.ndarray:
    """Each junction's log likelihood at each saved draw, as (draw, junction)."""
    system = herring_system(junctions, field)

    def at_draw(draw: list[Array]) -> Array:
        residuals = system.residuals(system.field(draw[0].reshape(-1, 3)))
        return latent.log_likelihoods(system, residuals, latent.Variances(*draw[1:]))

    draws = (posterior[name].to_numpy() for name in ("beta", "noise_variance", "latent_covariance"))
    return np.asarray(jax.lax.map(at_draw, [each.reshape(-1, *each.shape[2:]) for each in draws]))


def _held_out(junctions: Junctions, system: System, gauge: str, mode: Mode) -> dict[str, float]:
    """The cross-validated mean square imbalance over a constant energy's, line by line."""
    lines = junctions.triplets()
    if lines.max() + 1 < 2 * _FOLDS:
        return {}
    fitted = held_out_residuals(system, Priors(), gauge, mode, lines % _FOLDS)
    constant = system.residuals(system.directions)  # ξ = n
    losses = (np.bincount(lines, np.square(each).sum(axis=1)) for each in (fitted, constant))
    ratio, error = Comparison.of(*(each / np.bincount(lines) for each in losses))
    return {"held_out_ratio": ratio, "held_out_error": error}


def _default_draws(num_junctions: int) -> int:
    """With few junctions a coefficient, β and the variances hold each other back."""
    return 4000 if num_junctions < 1000 else 1000 if num_junctions < 10_000 else 500


def _describe(herring: Herring, symmetry: str) -> tuple[Array, Array]:
    boundaries = herring.misorientations.reshape(-1, 3, 3), herring.normals.reshape(-1, 3)
    return tabulate_parameters(*boundaries, symmetry)


def _assemble(herring: Herring, basis: Array, frames: Array) -> System:
    normals, tangents = (
        np.einsum("nkij,nkj->nki", np.reshape(frames, (-1, 3, 3, 3)), vectors)
        for vectors in (herring.normals, herring.tangents)
    )
    # Each block is the residual of the nine unit vectors, one boundary and component at a time.
    alone = np.eye(3)[None, :, :, None]
    blocks = herring.residuals(normals[:, :, None] * alone, tangents[:, :, None] * alone)
    return System.create(basis, blocks, jnp.asarray(normals))


def _nearly_isotropic(field: AdditiveField) -> Float[Array, "function 3"]:
    """Coefficients of about (c cos φ, c sin φ, cos θ), whose energy c sin θ + cos²θ is positive."""
    polar, azimuth = np.pad(field.knots[3:], ((0, 0), (1, 1)), mode="edge")
    coefficients = np.zeros((5, field.num_basis, 3))
    coefficients[3, :, 2] = np.cos(polar)
    coefficients[4, :, :2] = 0.8 * np.column_stack([np.cos(azimuth), np.sin(azimuth)])
    return jnp.asarray(coefficients.reshape(-1, 3))
