"""Whole energy functions from the posterior: at many boundaries at once, or as a JAX function."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, Int

from gbe_jax._precision import full_precision
from gbe_jax.basis.discrepancy import Discrepancy, white_noise
from gbe_jax.basis.field import Field
from gbe_jax.crystal.phases import Located, interface_numbers, phases_of
from gbe_jax.errors import InputError, whole_number
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.basis import Asked, as_places
from gbe_jax.posterior.scale import Scale, scale_factor, units, unscaled


def sample_energies(
    idata: Any, boundaries: Asked, num_draws: int = 1000, seed: int = 0
) -> xr.DataArray:
    """Joint posterior draws of the energy, with every source of uncertainty.

    Each draw is one function, so differences and ratios of its values have the right spread. The
    chance that boundary 0 is cheaper than boundary 1 is `(draws[:, 0] < draws[:, 1]).mean()`.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a `posterior.nc` or of its folder.
        boundaries: as in `predict`.
        num_draws: how many. If the fit has fewer, each β recurs with a new discrepancy.
        seed: chooses among the fit's draws. Calls with one seed can be set side by side.

    Returns:
        (draw, boundary). The coordinate `draw` is the number that `energy_function` takes.

    Examples:
        >>> draws = gbe_jax.sample_energies(idata, ["twin (111)", "sigma5 (310)"])
        >>> bool((draws[:, 0] < draws[:, 1]).mean() > 0.95)
        True
    """
    fit = Fit.open(idata)
    places = as_places(fit, boundaries, "sample_energies")
    count = whole_number("num_draws", num_draws, least=1)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    if fit.is_map:
        raise InputError("this fit is only a mode, and has no draws: fit again without map")
    stored = fit.coefficients
    numbers = np.sort(rng.permutation(len(stored) * -(-count // len(stored)))[:count])
    energies = np.empty((count, len(places.boundaries)))
    with jax.enable_x64(True):
        parts = fit.estimate, stored[numbers % len(stored)], _white(fit, numbers)
        discrepancy, *parts = jax.device_put((fit.discrepancy, *parts))  # type: ignore[assignment]
        places.map_basis(lambda values: discrepancy.add_to(values, *parts), fit.field, energies)
    if scale := Scale.of(fit):
        references = np.ones((count, 1))
        if len(scale.boundaries):
            references = sample_energies(unscaled(fit), scale.boundaries, count, seed).to_numpy()
        energies *= scale.factors(references.mean(axis=1), numbers)[:, None]
    return xr.DataArray(
        energies, {"draw": numbers}, ("draw", "boundary"), "energy", {"units": units(fit)}
    )


@dataclass(frozen=True, eq=False, repr=False)
class EnergyFunction:
    """γ(M, n_a), as `energy_function` describes it."""

    field: Field
    mean: Float[np.ndarray, "coefficient"]
    coefficients: Float[np.ndarray, "coefficient"]
    discrepancy: Discrepancy | None = None
    white: Float[np.ndarray, "1 feature"] | None = None
    factor: float = 1.0  # to J/m²
    phases: tuple[int, int] = (0, 0)

    def __call__(
        self, misorientation: Float[ArrayLike, "3 3"], normal: Float[ArrayLike, "3"]
    ) -> Float[Array, ""]:
        return self.factor * self._relative(misorientation, normal)

    @full_precision()
    def _relative(
        self, misorientation: Float[ArrayLike, "3 3"], normal: Float[ArrayLike, "3"]
    ) -> Float[Array, ""]:
        normal = jnp.asarray(normal, float)
        normal = normal / jnp.linalg.norm(normal)
        matrix, (a, b) = jnp.asarray(misorientation, float), self.phases
        at = (matrix.T, normal @ matrix) if a > b else (matrix, normal)
        values = self.field.basis(*at, int(interface_numbers(a, b)))
        if self.discrepancy is None:
            return jnp.maximum(values @ jnp.asarray(self.coefficients, float), 0)
        return self.discrepancy.add_to(
            values[None], self.mean, self.coefficients[None], self.white
        )[0, 0]


def energy_function(
    idata: Any, draw: int | None = None, *, phase: str | int | None = None
) -> EnergyFunction:
    """The fitted energy as a pure function γ(M, n_a) for `jax.jit`, `jax.vmap` and `jax.grad`.

    M = g_a g_bᵀ is the misorientation, and n_a the normal in the frame of crystal a, of any
    length. The function computes in the caller's precision, and can be pickled.

    Args:
        idata: what `gbe_jax.fit` returned, or the path of a `posterior.nc` or of its folder.
        draw: one posterior draw, counted chain after chain, instead of the posterior mean. It
            has its own discrepancy, and so is rougher than the mean.
        phase: in place of the main one, another or the phases of a and b, as in 'alpha/beta'.

    Examples:
        >>> energy, twin = gbe_jax.energy_function(idata), Boundaries.from_names(["twin (111)"])
        >>> bool(jax.jit(energy)(twin.misorientations[0], twin.normals_crystal[0]) < 1)
        True
    """
    fit = Fit.open(idata)
    relative, scale = _relative_function(fit, draw), Scale.of(fit)
    own = replace(relative, phases=fit.material.find_pair(phase))
    fit.interface(phase)  # refuses one that was not fitted
    if scale is None or draw is None or fit.is_map:
        return replace(own, factor=scale_factor(fit))
    at, reference = scale.boundaries, np.ones(1)
    if len(at):
        with jax.enable_x64(True):
            reference = np.hstack([*_by_interface(relative, at.located(fit.material))])
    number = np.array([draw % len(fit.coefficients)])
    return replace(own, factor=scale.factors(reference.mean(keepdims=True), number).item())


def _by_interface(function: EnergyFunction, located: Located) -> Iterator[Array]:
    for interface, rows in function.field.material.by_interface(located.interfaces):
        own = replace(function, phases=phases_of(interface.number))
        yield jax.lax.map(lambda at, own=own: own(*at), located.take(rows)[:2])  # type: ignore[misc]


def _relative_function(fit: Fit, draw: int | None) -> EnergyFunction:
    draws = fit.coefficients
    mean = draws.mean(axis=0)
    if draw is None:
        return EnergyFunction(fit.field, mean, mean)
    if not -len(draws) <= draw < len(draws):
        raise InputError(f"there is no draw {draw}: choose one from 0 to {len(draws) - 1}")
    if fit.is_map or "has_smooth_draws" in fit.fixed or "unresolved_detail" not in fit.fixed:
        return EnergyFunction(fit.field, mean, draws[draw])
    white = _white(fit, np.array([draw % len(draws)]))
    return EnergyFunction(fit.field, fit.estimate, draws[draw], fit.discrepancy, white)


def _white(fit: Fit, numbers: Int[np.ndarray, "draw"]) -> Float[np.ndarray, "draw feature"]:
    """By each draw's own chain and number, so that it keeps its η when a fit is thinned."""
    labels = (np.atleast_1d(fit.posterior.coords.get(name, 0)) for name in ("chain", "draw"))
    pairs = np.stack(np.meshgrid(*labels, indexing="ij"), axis=-1).reshape(-1, 2)
    repeats, places = np.divmod(numbers, len(pairs))
    return white_noise(np.column_stack([fit.stream + repeats, pairs[places]]))
