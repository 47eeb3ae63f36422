"""The time and the peak memory of `gbe-jax fit`, as a whole command from a cold start."""

import json
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import gbe_jax
from benchmarks import reference
from benchmarks.accuracy.commands import Cost, run, run_rival
from benchmarks.accuracy.study import Row, Study

_STAGES = {
    "reading": ("read", "check"),
    "learning": ("prepare", "mode"),
    "sampling": ("sample",),
    "writing": ("predict", "write", "report"),
}


def speed(study: Study) -> Iterator[Row]:
    """On ni_noisy. Times are in seconds, and relative to the first row's."""
    path, rival = _noisy(study), None
    if study.rival:
        runs = sorted((run_rival(study, path) for _ in range(study.repeats)), key=lambda r: r[0])
        (rival, energies), truth = runs[len(runs) // 2], study.load("ni_noisy")[1].ravel()
        error = (energies / energies.mean() - truth / truth.mean()).std()
        yield _row(f"rival, with an error of {error:.4f}", rival, {}, rival)
    mode = _fit(study, path, "--map")
    yield _row("fit --map", *mode, rival or mode[0])
    yield _row("fit", *_fit(study, path), rival or mode[0])
    junctions = study.load("ni_noisy")[0]
    fewer = study.file("fewer", junctions[len(junctions) // 100 :])
    yield _row(
        "fit of 1% fewer, with that cache", *_fit(study, fewer, after=path), rival or mode[0]
    )


def inputs(study: Study) -> Iterator[Row]:
    """On each microstructure, relative to ni_noisy. Reading a grain map includes extraction."""
    baseline = _fit(study, _noisy(study))
    yield _row(study.label("ni_noisy"), *baseline, baseline[0])
    for name in study.chosen(reference.microstructure_names(study.data)):
        path = study.file(name, study.microstructure(name).source)
        yield _row(study.label(name), *_fit(study, path), baseline[0])


def tenfold(study: Study) -> Iterator[Row]:
    """On ten times as many junctions as ni_noisy, simulated with its noise."""
    baseline, count = _fit(study, _noisy(study)), 10 * len(study.load("ni_noisy")[0])
    yield _row(study.label("ni_noisy"), *baseline, baseline[0])
    path = study.output / f"simulated-{count}.dat"
    if not path.exists():  # kept, since it is slow to make
        gbe_jax.write_junctions(gbe_jax.simulate(count, noise=5.0, seed=14)[0], path)
    yield _row(f"{count:,} junctions", *_fit(study, path), baseline[0])


@cache
def _noisy(study: Study) -> Path:
    return study.file("ni_noisy", study.load("ni_noisy")[0])


@cache
def _fit(
    study: Study, path: Path, *options: str, after: Path | None = None
) -> tuple[Cost, dict[str, Any]]:
    """The median run, and its summary. It has the cache of a fit that it comes `after`."""
    folder, runs = study.scratch / "fit", []
    for _ in range(study.repeats):
        command = sys.executable, "-m", "gbe_jax", "fit", "-o", folder, *options
        with tempfile.TemporaryDirectory() as kept:
            if after:
                run(*command, after, cache=kept)
            cost = run(*command, path, cache=kept)
        runs.append((cost, json.loads((folder / "summary.json").read_text())))
    return sorted(runs, key=lambda each: each[0])[len(runs) // 2]


def _row(label: str, cost: Cost, summary: dict[str, Any], baseline: Cost) -> Row:
    details = dict.fromkeys(["start-up", *_STAGES, "R-hat", "ESS"], "")
    if timings := summary.get("timings"):
        details["start-up"] = f"{cost.seconds - timings['total']:.1f}"
        for stage, names in _STAGES.items():
            details[stage] = f"{sum(timings.get(name, 0) for name in names):.1f}"
    if summary.get("max_rhat"):
        details |= {"R-hat": f"{summary['max_rhat']:.3f}", "ESS": f"{summary['min_ess_bulk']:,.0f}"}
    return {
        "run": label,
        "seconds": f"{cost.seconds:.1f}",
        "relative": f"{cost.seconds / baseline.seconds:.2f}",
        "GB": f"{cost.gigabytes:.1f}",
    } | details
