"""From junctions to a posterior."""

import hashlib
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from gbe_jax._version import __version__
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import ConvergenceWarning, InputError
from gbe_jax.inference.additive import model as additive
from gbe_jax.inference.misorientation import model as misorientation
from gbe_jax.inference.problem import Problem
from gbe_jax.inference.results import Fit
from gbe_jax.inference.screening import require_fittable, screen
from gbe_jax.inference.settings import Settings
from gbe_jax.inference.symmetric import model as symmetric
from gbe_jax.mcmc.chains import run_chains
from gbe_jax.mcmc.checkpoint import Checkpoint
from gbe_jax.mcmc.convergence import Convergence, assess
from gbe_jax.mcmc.devices import Device, running_on
from gbe_jax.threads import single_threaded_blas

MOST_EXTENSION = 4
"""Chains that have not converged go on by themselves, to this many times the model's draws."""


class Outcome(NamedTuple):
    """A fit, the verdict on its chains (none for a mode), and the seconds that each stage took."""

    fit: Fit
    convergence: Convergence | None
    timings: dict[str, float]


class _Draws(NamedTuple):
    variables: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    convergence: Convergence | None = None


def run_fit(
    junctions: Junctions | Dihedrals,
    settings: Settings,
    maps: xr.Dataset | None = None,
    *,
    devices: list[Device] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> Outcome:
    """The work of `fit`, without ArviZ and the checks for misread input."""
    require_fittable(junctions)
    saved = None
    if checkpoint is not None and not settings.map:
        saved = Checkpoint(checkpoint, _identity(junctions, settings), resume=resume)
    used = screen(junctions)
    timings: dict[str, float] = {}

    with jax.enable_x64(True), running_on(devices):
        with timed(timings, "prepare"):
            problem = _prepare(junctions[used], settings)
        with timed(timings, "mode" if settings.map else "sample"):
            if settings.map:
                settings = replace(settings, chains=1, warmup=0, draws=1)
                mode = {name: np.array(at)[None, None] for name, at in problem.mode().items()}
                variables, stats, convergence = _Draws(_completed(mode, problem, settings), {})
            else:
                draws, settings = _sample(problem, settings, devices, progress, saved)
                variables, stats, convergence = draws

    kept = {name: draws for name, draws in variables.items() if name not in problem.latent}
    labels = {dim: np.array(names, str) for dim, names in problem.labels.items()}
    fixed = problem.fixed
    if "junction" in fixed.dims:
        fixed = fixed.assign_coords(junction=np.flatnonzero(used) + 1)
    if isinstance(junctions, Dihedrals):
        junctions = replace(junctions, planes=junctions.planes.copy())
        junctions.planes[used] = problem.planes
    result = Fit(
        field=problem.field,
        posterior=label_draws(kept, problem.dims).assign_coords(labels),
        sample_stats=label_draws(stats, problem.dims),
        fixed=fixed,
        junctions=junctions,
        used=used,
        settings=asdict(settings) | {"symmetry": junctions.symmetry},
        maps=xr.Dataset() if maps is None else maps,
    )
    if convergence and convergence.advice:
        warnings.warn(convergence.advice, ConvergenceWarning, stacklevel=3)
    return Outcome(result, convergence, timings)


def label_draws(arrays: dict[str, np.ndarray], dims: dict[str, tuple[str, ...]]) -> xr.Dataset:
    """Name the dimensions of (chain, draw, ...) arrays and number them, as ArviZ expects."""

    def names(name: str) -> tuple[str, ...]:
        return dims.get(name) or tuple(f"{name}_dim_{i}" for i in range(arrays[name].ndim - 2))

    dataset = xr.Dataset({name: (("chain", "draw", *names(name)), arrays[name]) for name in arrays})
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


@contextmanager
def timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    """Note the seconds that a block takes."""
    began = time.perf_counter()
    yield
    timings[stage] = round(time.perf_counter() - began, 3)


def _prepare(junctions: Junctions | Dihedrals, settings: Settings) -> Problem:
    if isinstance(junctions, Dihedrals):
        return misorientation.prepare(junctions, columnar=settings.columnar)
    assert settings.gauge is not None
    if settings.model == "additive":
        options = {} if settings.num_basis is None else {"num_basis": settings.num_basis}
        return additive.prepare(junctions, gauge=settings.gauge, **options)
    return symmetric.prepare(
        junctions, gauge=settings.gauge, full_gibbs=settings.full_gibbs, map=settings.map
    )


@single_threaded_blas()
def _sample(
    problem: Problem,
    settings: Settings,
    devices: list[Device] | None,
    progress: bool,
    checkpoint: Checkpoint | None,
) -> tuple[_Draws, Settings]:
    warmup = problem.warmup if settings.warmup is None else settings.warmup
    draws = settings.draws or problem.draws
    if checkpoint:
        basis = problem.field.to_dataset().data_vars.values()
        # Rounded, since another machine builds the same basis only up to the last bits.
        numbers = [np.round(a.to_numpy(), 5) + 0.0 for a in basis if a.dtype.kind in "fiu"]
        checkpoint.require({"warmup": warmup, "the basis's checksum": _checksum(numbers)})
    judged = _Draws({}, {})

    def wanted(made: tuple[dict[str, np.ndarray], dict[str, np.ndarray]]) -> int:
        nonlocal judged, draws
        variables, stats = _completed(made[0], problem, settings), made[1]
        convergence = assess(variables, stats, warmup)
        judged = _Draws(variables, stats, convergence)
        if not (convergence.converged or settings.draws):
            draws = min(2 * draws, MOST_EXTENSION * problem.draws)
        return draws

    run_chains(
        jax.random.key(settings.seed),
        problem.init,
        problem.sweep,
        problem.data,
        num_chains=settings.chains,
        num_warmup=warmup,
        num_draws=draws,
        devices=devices,
        progress=progress,
        checkpoint=checkpoint,
        wanted=wanted,
    )
    return judged, replace(settings, warmup=warmup, draws=draws)


def _identity(junctions: Junctions | Dihedrals, settings: Settings) -> dict[str, Any]:
    """What a checkpoint must share with the run that resumes it. The draws may differ."""
    named = {
        name: value
        for name, value in asdict(settings).items()
        if name != "draws" and (name != "warmup" or value is not None)
    }
    arrays = [value for value in vars(junctions).values() if isinstance(value, np.ndarray)]
    return named | {
        "symmetry": junctions.symmetry,
        "the number of junctions": len(junctions),
        "the checksum of the junction data": _checksum(np.round(1.0 * a, 7) + 0.0 for a in arrays),
        "the version of gbe-jax": __version__,
    }


def _checksum(arrays: Iterable[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:12]


def _completed(
    variables: dict[str, np.ndarray], problem: Problem, settings: Settings
) -> dict[str, np.ndarray]:
    """The sampled variables, which must be finite, and those that follow from them."""
    for name, values in variables.items():
        if not np.isfinite(values).all():
            chain, draw = np.argwhere(~np.isfinite(values))[0, :2]
            raise InputError(
                f"the fit broke down: {name} is not finite at draw {draw} of chain {chain}. The "
                "junctions may be too few or too alike; `gbe-jax check` describes them."
            )
    return variables | problem.derive(variables, settings.seed)
