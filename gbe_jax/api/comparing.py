"""`gbe_jax.compare`: read several samples, fit them together, and say whether they differ."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.phases import Material, Symmetries
from gbe_jax.data.mixed import AnyJunctions, in_phases, split
from gbe_jax.data.screening import require_fittable, screen
from gbe_jax.errors import ConvergenceWarning, InputError, warn
from gbe_jax.evaluation.changes import familiar_kinds, judge_comparison, summarise_changes
from gbe_jax.evaluation.checking import screen_sources
from gbe_jax.evaluation.findings import Grade
from gbe_jax.evaluation.map_findings import summarise_maps, summarise_volumes
from gbe_jax.evaluation.record import (
    python_call,
    record_choices,
    record_inputs,
    record_options,
    versions,
)
from gbe_jax.evaluation.summary import convergence_entries, plain
from gbe_jax.inference.assembly import Choices
from gbe_jax.inference.choosing import choose
from gbe_jax.inference.comparison import Compared
from gbe_jax.inference.fitting import sample, stream_of
from gbe_jax.inference.joint import Joint, join_samples
from gbe_jax.inference.results import FORMAT_VERSION, POSTERIOR_FILE, Fit
from gbe_jax.inference.settings import Settings
from gbe_jax.io.loading import read_groups
from gbe_jax.io.naming import naming
from gbe_jax.io.netcdf import InferenceData, to_inference_data
from gbe_jax.io.paths import is_path
from gbe_jax.io.readers.boundaries import read_boundaries
from gbe_jax.io.readers.ebsd.maps import is_ebsd
from gbe_jax.io.sources import Source, outline_of
from gbe_jax.mcmc.devices import find_devices, running_on
from gbe_jax.mcmc.problem import label_draws
from gbe_jax.posterior.basis import as_names
from gbe_jax.posterior.differences import changes_of_kinds, predict_differences

_KEPT = 1024  # boundaries of each kind


class _Sample(NamedTuple):
    sources: list[Source]
    maps: xr.Dataset


def compare(
    samples: Mapping[str, Any] | Sequence[Any],
    *,
    at: Any = None,
    symmetry: Symmetries | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    columnar: bool = False,
    device: str = "auto",
    progress: bool = True,
    **options: Any,
) -> InferenceData:
    """Infer how the energy differs between two or more samples of one material.

    A difference is a later sample's energy less the first's, each relative to its own mean over
    the general boundaries of all. A change of all energies by one factor cannot be seen. If some
    sample has no boundary planes, all are compared by their dihedral angles.

    Args:
        samples: by name, or in a list. Each is anything that `fit` takes, a folder of files, or a
            finished fit.
        at: the boundaries whose differences to give, as for `predict` or as a file. By default
            they are the samples' kinds of boundary and the familiar ones.
        options: how to read the samples. These and the other arguments are those of `fit`.

    Returns:
        InferenceData. Its group `differences` has `difference`, `lower` and `upper`, and the
        attribute `differs`. `predict` gives more of them, and `verdict` and `write_report` take it.

    Examples:
        >>> result = gbe_jax.compare({"odd": junctions[::2], "even": junctions[1::2]})
        >>> gbe_jax.verdict(result).headline
        'No difference was found'
    """
    settings = Settings(None, None, chains, warmup, draws, seed, columnar=columnar)
    options |= {"symmetry": symmetry}
    given = {"at": at, "chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
    command = python_call("compare", samples, **given, columnar=columnar, **options)
    compared = read_and_compare(samples, options, settings, device, command, at, progress)
    for finding in judge_comparison(compared.record).findings[1:]:
        if finding.grade == Grade.PROBLEM:
            warn(f"{finding.topic}: {finding.text}")
    return to_inference_data(compared.to_tree())


def read_and_compare(
    given: Mapping[str, Any] | Sequence[Any],
    options: dict[str, Any],
    settings: Settings,
    device: str,
    command: str,
    at: Any,
    progress: bool,
    say: Callable[[str], None] = lambda line: None,
) -> Compared:
    """The work of `compare` and of `gbe-jax compare`."""
    devices, named = find_devices(device), _named(given)
    with running_on(devices):
        samples = _read(named, options)
        has_planes = all(any(x.has_planes for x in each.sources) for each in samples.values())
        settings = replace(settings, model="symmetric" if has_planes else "misorientation")
        pooled = choose([x for each in samples.values() for x in each.sources], settings)[0]
        material, sets, entries = pooled.material, [], []
        asked = _asked(at, material)
        for name, each in samples.items():
            with naming(name):
                junctions = in_phases(choose(each.sources, settings)[0], material)
                require_fittable(junctions, "the sample")
                entries.append(_entry(name, each, junctions))
                sets.append(junctions[screen(junctions)])
        counts = " and ".join(f"{len(each):,}" for each in sets)
        say(f"comparing {counts} junctions ({material.describe()}) by the {settings.model} model")
        with jax.enable_x64(True):
            choices = Choices(columnar=settings.columnar)
            joint = join_samples(sets, pooled[pooled.usable()], choices)
            stream = stream_of(sets, settings)
            draws, settings = sample(joint.problem, settings, stream, devices, progress, None)
        compared = _compared(joint, [*samples], draws.variables, draws.stats)
        if draws.convergence and draws.convergence.advice:
            advice = draws.convergence.advice.partition("; resuming")[0].removesuffix(".") + "."
            warn(advice, ConvergenceWarning)
        for entry, own in zip(entries, joint.samples, strict=True):
            entry["noise_degrees"] = own["noise_degrees"].item()
            if "held_out_ratio" in own:
                ratio, error = own["held_out_ratio"].item(), own["held_out_error"].item()
                entry["held_out"] = {"ratio": ratio, "standard_error": error}
        record = plain(
            {
                **summarise_changes(compared),
                "format_version": FORMAT_VERSION,
                "command": command,
                "samples": entries,
                "inputs": [each for entry in entries for each in entry["inputs"]],
                "options": record_options(options, at=at, device=device),
                "settings": asdict(settings) | {"symmetry": material.describe()},
                "versions": versions(),
                "devices": [str(each) for each in devices],
                "coefficients": len(sets) * compared.field.num_coefficients,
                "settled": bool(joint.problem.fixed["is_settled"]),
                **convergence_entries(draws.convergence),
            }
        )
        if asked is None:
            kinds = familiar_kinds(compared)
            table = changes_of_kinds(compared, [*kinds.values()]).to_dataset(compared.names)
            table = table.assign_coords(name=("boundary", [*kinds]))
        else:
            found = predict_differences(compared, asked)
            table = xr.Dataset(found.data_vars, found.coords, found.attrs)
    return replace(
        compared, differences=table.assign_attrs(differs=int(record["differs"])), record=record
    )


def _asked(at: Any, material: Material) -> Any:
    """Read and checked before the long work."""
    if is_path(at) and (Path(at).exists() or not str(at).rstrip().endswith((")", "}"))):
        at = read_boundaries(at, symmetry=material if material[1:] else material[0].symmetry)
    if at is not None and (names := as_names(at)):
        Boundaries.from_names(names, symmetry=material)
    elif isinstance(at, Boundaries):
        at.ordered(material)
    return at


def _named(given: Any) -> dict[str, Any]:
    """In a list, a file is called by its name alone if that tells it from the others."""
    if isinstance(given, Mapping):
        named = {str(name): each for name, each in given.items()}
    else:
        listed = list(given) if isinstance(given, list | tuple) else [given]
        paths = [str(x) if is_path(x) else f"sample {at}" for at, x in enumerate(listed, start=1)]
        if len({Path(each).resolve() for each in paths}) < len(paths):
            raise InputError("a sample is given twice: give each once")
        short = [Path(each).resolve().name.partition(".")[0] for each in paths]
        named = dict(
            zip(short if len(set(short) - {""}) == len(short) else paths, listed, strict=True)
        )
    if len(named) < 2:
        raise InputError("a comparison takes two or more samples: give the reference first")
    return named


def _read(named: dict[str, Any], options: dict[str, Any]) -> dict[str, _Sample]:
    fits = {name: Fit.open(each) for name, each in named.items() if _is_fit(each)}
    groups = [
        [part for part in split(fits[name].junctions)[:2] if part] if name in fits else _files(each)
        for name, each in named.items()
    ]
    samples = {}
    for (name, given), sources in zip(named.items(), read_groups(groups, **options), strict=True):
        if name in fits:
            path = Path(given) if is_path(given) else None
            files = () if path is None else (path / POSTERIOR_FILE if path.is_dir() else path,)
            sources = [each._replace(name=str(path or name), files=files) for each in sources]
        samples[name] = _Sample(sources, fits[name].maps if name in fits else outline_of(sources))
    return samples


def _is_fit(given: Any) -> bool:
    if is_path(given):
        return Path(given).suffix == ".nc" or (Path(given) / POSTERIOR_FILE).is_file()
    return isinstance(given, Fit | xr.DataTree) or hasattr(given, "to_datatree")


def _files(given: Any) -> Any:
    """A folder of EBSD maps is read as such. Any other stands for all its files."""
    if not (is_path(given) and Path(given).is_dir()):
        return given
    files = sorted(x for x in Path(given).iterdir() if x.is_file() and not x.name.startswith("."))
    files = [each for each in files if not each.name.endswith(".truth.csv")]
    return given if not files or any(map(is_ebsd, files)) else files


def _entry(name: str, sample: _Sample, junctions: AnyJunctions) -> dict[str, Any]:
    return {
        "name": name,
        "junctions_total": len(junctions),
        "junctions_used": junctions.usable().sum(),
        "held_out": None,
        "inputs": record_inputs(sample.sources),
        "choices": record_choices(sample.sources, junctions),
        **screen_sources(sample.sources, junctions),
        "maps": summarise_maps(sample.maps),
        "volumes": summarise_volumes(sample.maps),
    }


def _compared(
    joint: Joint, names: list[str], variables: dict[str, Any], stats: dict[str, Any]
) -> Compared:
    problem, rng = joint.problem, np.random.default_rng(0)
    labels = {dim: np.array(each, str) for dim, each in {**problem.labels, "sample": names}.items()}
    return Compared(
        field=problem.field,
        posterior=label_draws(variables, problem.dims).assign_coords(labels),
        sample_stats=label_draws(stats, problem.dims),
        samples=joint.samples,
        kinds={
            name: at.take(rng.permutation(len(at.normals))[:_KEPT])
            for name, at in joint.named.items()
        },
        differences=xr.Dataset(),
        record={},
    )
