"""From junctions to a posterior."""

import hashlib
import os
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from gbe_jax._version import __version__
from gbe_jax.basis.field import BoundaryFunction
from gbe_jax.cusps.twinning import Twinning
from gbe_jax.data.known import Known
from gbe_jax.data.mixed import AnyJunctions, join, split
from gbe_jax.data.screening import require_fittable, require_one_phase, screen
from gbe_jax.errors import ConvergenceWarning, InputError, warn
from gbe_jax.inference.assembly import Choices
from gbe_jax.inference.law import probe
from gbe_jax.inference.learning import learn
from gbe_jax.inference.preparing import Prepared, prepare
from gbe_jax.inference.results import Fit
from gbe_jax.inference.settings import Settings
from gbe_jax.mcmc.chains import run_chains
from gbe_jax.mcmc.checkpoint import Checkpoint
from gbe_jax.mcmc.convergence import Convergence, assess
from gbe_jax.mcmc.devices import Device, running_on
from gbe_jax.mcmc.problem import Draw, Problem, label_draws
from gbe_jax.observations.source import line_weights
from gbe_jax.paper.additive import model as additive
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
    junctions: AnyJunctions,
    settings: Settings,
    maps: xr.Dataset | None = None,
    *,
    devices: list[Device] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    known: Known | None = None,
    mean: BoundaryFunction | None = None,
) -> Outcome:
    """The work of `fit`, without ArviZ and the checks for misread input."""
    require_fittable(junctions)
    if (known or mean) and (settings.model == "additive" or settings.gauge != "mean"):
        raise InputError(
            "known energies and a law need the gauge 'mean', and not the additive model"
        )
    if known and settings.full_gibbs:
        raise InputError("full Gibbs sampling takes no known energies: leave one of them out")
    saved, stream = None, stream_of([junctions], settings)
    if checkpoint is not None and not settings.map:
        saved = Checkpoint(
            checkpoint, _identity(junctions, settings) | _beside(known, mean), resume=resume
        )
    used = screen(junctions)
    timings: dict[str, float] = {}

    with jax.enable_x64(True), running_on(devices):
        with timed(timings, "prepare"):
            problem = problem_of(junctions[used], settings, saved, known, mean)
        with timed(timings, "mode" if settings.map else "sample"):
            if settings.map:
                settings = replace(settings, chains=1, warmup=0, draws=1)
                variables, stats, convergence = _Draws(mode_of(problem), {})
            else:
                draws, settings = sample(problem, settings, stream, devices, progress, saved)
                variables, stats, convergence = draws

    labels = {dim: np.array(names, str) for dim, names in problem.labels.items()}
    fixed = problem.fixed.assign(stream=stream)
    if "junction" in fixed.dims:
        fixed = fixed.assign_coords(junction=np.flatnonzero(used) + 1)
    result = Fit(
        field=problem.field,
        posterior=label_draws(variables, problem.dims).assign_coords(labels),
        sample_stats=label_draws(stats, problem.dims),
        fixed=fixed,
        junctions=_with_planes(junctions, problem),
        used=used,
        settings=asdict(settings) | {"symmetry": junctions.symmetry},
        maps=xr.Dataset() if maps is None else maps,
        record={"convergence": convergence and convergence._asdict()},
    )
    if convergence and convergence.advice:
        warn(convergence.advice, ConvergenceWarning)
    return Outcome(result, convergence, timings)


@contextmanager
def timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    """Note the seconds that a block takes."""
    began = time.perf_counter()
    yield
    timings[stage] = round(time.perf_counter() - began, 3)


def problem_of(
    junctions: AnyJunctions,
    settings: Settings,
    checkpoint: Checkpoint | None = None,
    known: Known | None = None,
    mean: BoundaryFunction | None = None,
) -> Problem:
    """The posterior of usable junctions. Needs float64."""
    if settings.model == "additive":
        require_one_phase(junctions, "the additive model")
        triples: Any = junctions
        return additive.prepare(triples, gauge=str(settings.gauge), num_basis=settings.num_basis)

    def work() -> Prepared:
        choices = Choices(has_planes=settings.model == "symmetric", columnar=settings.columnar)
        at = known and known.boundaries[known.is_single].located(junctions.material)
        learned = learn(junctions, choices._replace(mean=mean, known=at))
        if not settings.full_gibbs:
            learned.parts.clear()  # their tables are most of the memory
        return prepare(learned, settings, known)

    return (checkpoint.remember(work) if checkpoint else work()).problem()


def mode_of(problem: Problem) -> dict[str, np.ndarray]:
    """The posterior's variables at the mode, as one draw of one chain."""
    return _read(jax.tree.map(lambda at: np.array(at)[None, None], problem.mode()), problem, 0)


def _with_planes(junctions: AnyJunctions, problem: Problem) -> AnyJunctions:
    """Junctions that have no normals get those that tell their coherent twins from the rest."""
    triples, dihedrals, is_triple = split(junctions)
    if dihedrals is not None and (usable := dihedrals.usable()).any():
        seen, planes = dihedrals[usable], dihedrals.planes.copy()
        planes[usable] = Twinning.find(seen, line_weights(seen.triplets()), problem.field).normals
        dihedrals = replace(dihedrals, planes=planes)
    return join(triples, dihedrals, is_triple)


@single_threaded_blas()
def sample(
    problem: Problem,
    settings: Settings,
    stream: int,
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
        checkpoint.require({"warmup": warmup, "the basis's checksum": _checksum(numbers)[:12]})
    judged = _Draws({}, {})

    def wanted(made: tuple[Draw, Draw]) -> int:
        nonlocal judged, draws
        variables, stats = _read(made[0], problem, stream), made[1]
        if problem.log_posterior:
            stats = stats | {"lp": np.asarray(problem.log_posterior(made[0], variables["beta"]))}
        convergence = assess(variables, stats, warmup)
        judged = _Draws(variables, stats, convergence)
        if not (convergence.converged or settings.draws):
            draws = min(2 * draws, MOST_EXTENSION * problem.draws)
        return draws

    run_chains(
        jax.random.key(stream),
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


def _identity(junctions: AnyJunctions, settings: Settings) -> dict[str, Any]:
    """What a checkpoint must share with the run that resumes it. The draws may differ."""
    named = {
        name: value
        for name, value in asdict(settings).items()
        if name != "draws" and (name != "warmup" or value is not None)
    }
    return named | {
        "symmetry": junctions.material.describe(),
        "the number of junctions": len(junctions),
        "the checksum of the junction data": checksum_of(junctions)[:12],
        "the version of gbe-jax": __version__,
    }


def _beside(known: Known | None, mean: BoundaryFunction | None) -> dict[str, str]:
    """The same of what else a fit is told."""
    found = {}
    if known:
        arrays = (
            known.energies,
            known.errors,
            known.boundaries.misorientations,
            known.boundaries.normals_crystal,
        )
        found["the checksum of the known energies"] = _checksum(x.round(7) + 0.0 for x in arrays)[
            :12
        ]
    if mean:
        with jax.enable_x64(True):
            found["the checksum of the law"] = _checksum([probe(mean).round(7) + 0.0])[:12]
    return {"the checksum of the known energies": "none", "the checksum of the law": "none"} | found


def stream_of(sets: Iterable[AnyJunctions], settings: Settings) -> int:
    """The seed of a fit's random numbers. With the data in it, separate fits are independent."""
    words = [*(checksum_of(each, 3) for each in sets), str(settings.seed), str(settings.model)]
    return zlib.crc32(" ".join(words).encode()) >> 1


def checksum_of(junctions: AnyJunctions, digits: int = 7) -> str:
    """Rounded, since another machine reads the same file only up to the last bits."""
    arrays = [x for part in split(junctions)[:2] if part for x in part.arrays().values()]
    return _checksum(np.nan_to_num(np.round(1.0 * each, digits)) + 0.0 for each in arrays)


def _checksum(arrays: Iterable[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _read(draws: Draw, problem: Problem, seed: int) -> dict[str, np.ndarray]:
    """The posterior's variables, which must be finite."""
    variables = problem.read(draws, seed)
    for name, values in variables.items():
        if not np.isfinite(values).all():
            chain, draw = np.argwhere(~np.isfinite(values))[0, :2]
            raise InputError(
                f"the fit broke down: {name} is not finite at draw {draw} of chain {chain}. The "
                "junctions may be too few or too alike; `gbe-jax check` describes them."
            )
    return variables
