"""`gbe_jax.fit`: read, check, sample and judge."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.evaluation.checks import check
from gbe_jax.evaluation.verdict import doubts
from gbe_jax.inference.choosing import choose
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.screening import require_fittable
from gbe_jax.inference.settings import Settings
from gbe_jax.io.loading import read_sources
from gbe_jax.io.netcdf import InferenceData
from gbe_jax.mcmc.devices import find_devices

Input = Junctions | GrainMap | EBSDMap | str | os.PathLike[str]


def fit(
    junctions: Input | Sequence[Input],
    *,
    model: str | None = None,
    gauge: str | None = None,
    symmetry: str | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    map: bool = False,
    num_basis: int | None = None,
    full_gibbs: bool = False,
    columnar: bool = False,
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
            published one. By default the first, or the second for sections and tables of angles.
        gauge: how the scale is fixed while sampling: 'mean' (the symmetric model's default) or
            'shell' (the additive model's).
        symmetry: the Laue group, in place of the one that the junctions carry.
        chains: how many chains to run.
        warmup: sweeps that each chain discards; the model has a default.
        draws: sweeps that each chain keeps. By default the model's number, which is doubled, at
            most twice, while the chains have not converged.
        seed: equal seeds give equal draws.
        map: find the posterior mode, as one draw of one chain, and do not sample.
        num_basis: B-splines for each parameter of the additive model.
        full_gibbs: sample the weights, the locks and the local scales too, which the symmetric
            model otherwise pins at their estimates. It takes minutes for hundreds of junctions.
        columnar: whether the triple lines stand upright in the sections, as in a thin film.
        device: 'auto', 'cpu', 'gpu', or one device such as 'gpu:1'.
        progress: whether to show a progress bar on standard error.
        checkpoint: a folder in which to save the chains as they run.
        resume: go on from that folder's checkpoint, if it has one.
        options: how to read the input, named as the flags are: `radians`, `phase` and so on.

    Returns:
        The installed ArviZ's InferenceData. It holds all that `predict` needs.

    Examples:
        >>> fit = gbe_jax.fit("triples.dat", progress=False)
        >>> fit.posterior["noise_degrees"].dims
        ('chain', 'draw')
    """
    settings = Settings.of(
        model, gauge, chains, warmup, draws, seed, map, num_basis, full_gibbs, columnar=columnar
    )
    if resume and checkpoint is None:
        raise InputError("there is nothing to resume from: pass the folder as checkpoint=")
    devices = find_devices(device)
    sources = read_sources(junctions, symmetry=symmetry, **options)
    choice = choose(sources, settings, is_open=model is None)
    require_fittable(choice.junctions)
    if isinstance(choice.junctions, Junctions):
        check(choice.junctions).warn()
    outcome = run_fit(
        *choice,
        devices=devices,
        progress=progress,
        checkpoint=checkpoint,
        resume=resume,
    )
    for doubt in doubts(outcome.fit):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return outcome.fit.to_inference_data()
