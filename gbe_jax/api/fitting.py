"""`gbe_jax.fit`: read, check, sample and judge."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gbe_jax.basis.field import BoundaryFunction
from gbe_jax.crystal.phases import Material, Symmetries
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.screening import require_fittable
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.errors import InputError, warn
from gbe_jax.evaluation.checking import screen_sources
from gbe_jax.evaluation.map_findings import describe_maps
from gbe_jax.evaluation.record import (
    python_call,
    record_choices,
    record_inputs,
    record_options,
    sha256,
    versions,
)
from gbe_jax.evaluation.summary import plain
from gbe_jax.evaluation.verdict import doubts
from gbe_jax.inference.choosing import choose
from gbe_jax.inference.fitting import Outcome, run_fit, timed
from gbe_jax.inference.settings import Settings
from gbe_jax.io.loading import read_sources
from gbe_jax.io.netcdf import InferenceData
from gbe_jax.io.paths import is_path
from gbe_jax.io.readers.known import read_known
from gbe_jax.io.sources import outline_of
from gbe_jax.mcmc.devices import find_devices, running_on

Input = Junctions | GrainMap | EBSDMap | str | os.PathLike[str]


def fit(
    junctions: Input | Sequence[Input],
    *,
    model: str | None = None,
    gauge: str | None = None,
    symmetry: Symmetries | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    map: bool = False,
    num_basis: int | None = None,
    full_gibbs: bool = False,
    columnar: bool = False,
    known: Any = None,
    mean: BoundaryFunction | None = None,
    c_over_a: float | None = None,
    device: str = "auto",
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **options: Any,
) -> InferenceData:
    """Infer the boundary energy function, relative to its mean over the observed boundaries.

    Junctions that cannot be used are left out and named in a `DataWarning`, as is whatever
    `check` finds, and a fit that is no better than a constant or misfits a kind of junction.
    Chains that have not converged give a `ConvergenceWarning` with advice.

    Args:
        junctions: at most 250,000; or a grain map, an `EBSDMap`, orix's `CrystalMap`, a DataFrame
            or a file; or a list of these, all of one material.
        model: 'symmetric'; 'misorientation', which ignores the planes; or 'additive', the
            published one. By default the first, or the second if no input shows the planes.
        gauge: how the scale is fixed while sampling: 'mean' (the symmetric model's default) or
            'shell' (the additive model's).
        symmetry: the Laue group, in place of the one that the junctions carry; or each phase's,
            as in 'alpha=6/mmm,beta=m-3m,melt=none' or as a mapping.
        chains: how many chains to run.
        warmup: sweeps that each chain discards; the model has a default.
        draws: sweeps that each chain keeps. By default the model's number, which is doubled, at
            most twice, while the chains have not converged.
        seed: equal seeds give equal draws.
        map: find the posterior mode, as one draw of one chain, and do not sample.
        num_basis: B-splines for each parameter of the additive model.
        full_gibbs: sample the weights, the locks and the local scales too, which are
            otherwise pinned at their estimates. It takes minutes for hundreds of junctions.
        columnar: whether the triple lines stand upright in the sections, as in a thin film.
        known: a file or a DataFrame of energies in J/m², with `energy`, optionally `error`, and
            `name` or a boundary's columns. They are fitted too, and the result is in J/m².
        mean: a law γ(M, n_a) for the main phase, as a JAX function of any scale. The prior is
            centred on it, times the `law_weight` that the junctions call for.
        c_over_a: the axial ratio that the names in `known` need.
        device: 'auto', 'cpu', 'gpu', or one device such as 'gpu:1'.
        progress: whether to show a progress bar on standard error.
        checkpoint: a folder in which to save the chains as they run.
        resume: go on from that folder's checkpoint, if it has one.
        options: how to read the input, named as the flags are: `radians`, `phase='all'` and so on.

    Returns:
        The installed ArviZ's InferenceData. It holds all that `predict` needs.

    Examples:
        >>> fit = gbe_jax.fit("triples.dat", progress=False)
        >>> fit.posterior["noise_degrees"].dims
        ('chain', 'draw')
    """
    lengths = chains, warmup, draws, seed, map
    settings = Settings(model, gauge, *lengths, num_basis, full_gibbs, columnar)
    if resume and checkpoint is None:
        raise InputError("there is nothing to resume from: pass the folder as checkpoint=")
    options |= {"symmetry": symmetry}
    running: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint, "resume": resume}
    told: dict[str, Any] = {"known": known, "mean": mean, "c_over_a": c_over_a}
    command = python_call("fit", junctions, **vars(settings), **told, **options)
    outcome = read_and_fit(junctions, options, settings, device, command, **told, **running)
    for doubt in doubts(outcome.fit):
        warn(doubt)
    return outcome.fit.to_inference_data()


def read_and_fit(
    inputs: Any,
    options: dict[str, Any],
    settings: Settings,
    device: str,
    command: str,
    *,
    known: Any = None,
    mean: BoundaryFunction | None = None,
    c_over_a: float | None = None,
    name: str = "the input",
    require: Callable[[Material], None] = lambda phases: None,
    say: Callable[[str], None] = lambda line: None,
    **running: Any,
) -> Outcome:
    """The work of `fit` and of `gbe-jax fit`.

    Args:
        inputs, options: as `read_sources` takes them.
        settings, device: how to fit, and where.
        command: for the record.
        known, mean, c_over_a: as for `fit`.
        name: of the inputs, for messages.
        require: sees the phases before the long work, and may refuse them.
        say: hears what is being done.
        running: `progress`, `checkpoint` and `resume`.
    """
    devices, timings = find_devices(device), dict[str, float]()
    with running_on(devices):
        with timed(timings, "read"):
            sources = read_sources(inputs, **options)
            (junctions, settings), maps = choose(sources, settings), outline_of(sources)
        require_fittable(junctions, name)
        require(junctions.material)
        energies = None if known is None else read_known(known, junctions.material, c_over_a)
        with timed(timings, "check"):
            checks = screen_sources(sources, junctions)
        for line in describe_maps(maps):
            say(line)
        count = f"{len(junctions):,} junction{'s' * (len(junctions) > 1)}"
        say(f"fitting the {settings.model} model to {count} ({junctions.material.describe()})")
        outcome = run_fit(
            junctions, settings, maps, devices=devices, known=energies, mean=mean, **running
        )
    told = {"known": known, "mean": mean, "c_over_a": c_over_a, "device": device}
    record = {
        "command": command,
        "input": name,
        "inputs": record_inputs(sources),
        **({"known_sha256": sha256(known)} if is_path(known) and Path(known).is_file() else {}),
        "options": record_options(options, **told),
        "choices": record_choices(sources, junctions),
        "versions": versions(),
        "devices": [str(found) for found in devices],
        **checks,
    }
    recorded = replace(outcome.fit, record=plain(record) | outcome.fit.record)
    return outcome._replace(fit=recorded, timings=timings | outcome.timings)
