"""Accuracy, coverage, speed and memory of `gbe-jax fit`, as whole commands from a cold start.

    python -m benchmarks.accuracy [--rival 'COMMAND {input} {output}'] [PART ...]

The rival reads the plain triples file {input} and writes to {output} one energy a line, three a
junction. Results are printed as Markdown tables. Peak memory needs a POSIX system.
"""

import argparse
import gzip
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gbe_jax
from benchmarks.scoring import Score, read_energies, read_truth, score, score_fit

REFERENCE_SETS = ("ni_exact", "ni_noisy", "ni_rough", "ni_twinned", "morawiec")
SIMULATED_SETS: dict[str, dict[str, Any]] = {
    "hexagonal, 5°": {"num_junctions": 10_000, "symmetry": "6/mmm", "noise": 5.0, "seed": 11},
    "cubic, 3°, twins": {"num_junctions": 10_000, "noise": 3.0, "twins": 0.1, "seed": 12},
    "cubic, 3°, textured": {"num_junctions": 5000, "noise": 3.0, "texture": 10.0, "seed": 13},
}
SCORE_COLUMNS = ("error", "slope", "coverage", "low coverage", "half-width / error")

Row = dict[str, str]


class Cost(NamedTuple):
    seconds: float
    gigabytes: float

    def cells(self) -> Row:
        return {"seconds": f"{self.seconds:.1f}", "GB": f"{self.gigabytes:.1f}"}


class Bench(NamedTuple):
    data: Path
    scratch: Path
    output: Path
    rival: str | None

    def reference(self, name: str) -> tuple[Path, np.ndarray]:
        plain = self.scratch / f"{name}.dat"
        plain.write_bytes(gzip.decompress((self.data / f"{name}.dat.gz").read_bytes()))
        return plain, read_truth(self.data / f"{name}.truth.csv.gz")

    def write(self, junctions: Any) -> Path:
        gbe_jax.write_junctions(junctions, path := self.scratch / "junctions.dat")
        return path

    def run(self, *command: object) -> Cost:
        """Run a command with an empty compilation cache."""
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as log:
            began = time.perf_counter()
            process = subprocess.Popen(
                [str(part) for part in command],
                env=os.environ | {"XDG_CACHE_HOME": cache},
                stdout=log,
                stderr=log,
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds, process.returncode = time.perf_counter() - began, status
            if status:
                log.seek(0)
                sys.exit(f"{command} failed:\n{log.read()}")
        return Cost(seconds, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))

    def gbe_jax(self, *arguments: object) -> Cost:
        return self.run(sys.executable, "-m", "gbe_jax", *arguments)

    def fit(self, path: Path, *options: str) -> tuple[Cost, dict[str, Any]]:
        cost = self.gbe_jax("fit", path, "-o", self.scratch, *options)
        return cost, json.loads((self.scratch / "summary.json").read_text())

    def scored_fit(self, path: Path, truth: np.ndarray) -> Row:
        _, summary = self.fit(path)
        return _cells(score_fit(self.scratch / "energies.csv", truth)) | {
            "noise": f"{summary['noise_degrees']:.1f}°",
            "R-hat": f"{summary['max_rhat']:.3f}",
            "ESS": f"{summary['min_ess_bulk']:,.0f}",
        }

    def run_rival(self, path: Path) -> tuple[Cost, np.ndarray]:
        assert self.rival is not None
        result = self.scratch / "rival.txt"
        cost = self.run(
            *(part.format(input=path, output=result) for part in shlex.split(self.rival))
        )
        energies = np.loadtxt(result).ravel()
        return cost, energies / energies.mean()


def accuracy(bench: Bench) -> Iterator[Row]:
    """At the fitted boundaries of the reference sets."""
    for name in REFERENCE_SETS:
        path, truth = bench.reference(name)
        row = {"set": name} | bench.scored_fit(path, truth)
        truth = truth.ravel() / truth.mean()
        estimates = {"gbe-jax": read_energies(bench.scratch / "energies.csv")["energy"]}
        if bench.rival:
            estimates["rival"] = bench.run_rival(path)[1]
            row["rival's error"] = f"{np.std(estimates['rival'] - truth):.4f}"
        if name == "ni_noisy":
            _plot(truth, estimates, bench.output / "estimate-against-truth.png")
        yield row


def held_out(bench: Bench) -> Iterator[Row]:
    """At the last fifth of each reference set, fitted on the rest; and on 1,000 junctions."""
    for name in REFERENCE_SETS:
        path, truth = bench.reference(name)
        junctions, split = gbe_jax.read_junctions(path), len(truth) * 4 // 5
        bench.fit(bench.write(junctions[:split]))
        result = bench.scratch / "predicted.csv"
        bench.gbe_jax("predict", bench.scratch, bench.write(junctions[split:]), "-o", result)
        new = score(read_energies(result), truth[split:].ravel() / truth[:split].mean())
        yield {"set": name, "case": "held out"} | _cells(new)
        bench.fit(bench.write(junctions[:1000]))
        few = score_fit(bench.scratch / "energies.csv", truth[:1000])
        yield {"set": name, "case": "1,000 junctions"} | _cells(few)


def simulated(bench: Bench) -> Iterator[Row]:
    """On the package's own energy function, which needs no reference data."""
    for name, options in SIMULATED_SETS.items():
        junctions, truth = gbe_jax.simulate(**options)
        yield {"set": name} | bench.scored_fit(bench.write(junctions), truth)


def speed(bench: Bench) -> Iterator[Row]:
    """The median of three runs on ni_noisy, and one run on ten times as many junctions."""
    path, truth = bench.reference("ni_noisy")
    if bench.rival:
        yield {"command": "rival"} | sorted(bench.run_rival(path)[0] for _ in range(3))[1].cells()
    large = bench.write(gbe_jax.simulate(10 * len(truth), noise=5.0, seed=14)[0])
    for label, arguments, repeats in [
        ("fit --map", (path, "--map"), 3),
        ("fit", (path,), 3),
        ("fit, ten times the junctions", (large,), 1),
    ]:
        runs = sorted((bench.fit(*arguments) for _ in range(repeats)), key=lambda run: run[0])
        cost, summary = runs[repeats // 2]
        stages = {name: f"{seconds:.1f}" for name, seconds in summary["timings"].items()}
        stages["start-up"] = f"{cost.seconds - float(stages.pop('total')):.1f}"
        yield {"command": label} | cost.cells() | stages


def arithmetic(bench: Bench) -> Iterator[Row]:
    """The large products of a fit to ni_noisy, and their time at the matrix-product rate."""
    from benchmarks.arithmetic import stages

    return stages(gbe_jax.read_junctions(bench.reference("ni_noisy")[0]))


def _cells(result: Score) -> Row:
    error, slope, coverage, low, half_width = result
    cells = (
        f"{error:#.3g}",
        f"{slope:.3f}",
        f"{coverage:.1%}",
        f"{low:.1%}",
        f"{half_width / error:.2f}",
    )
    return dict(zip(SCORE_COLUMNS, cells, strict=True))


def _plot(truth: np.ndarray, estimates: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * len(estimates), 4.0), layout="constrained")
    panels = figure.subplots(1, len(estimates), sharey=True, squeeze=False)[0]
    for axes, (name, estimate) in zip(panels, estimates.items(), strict=True):
        axes.plot(truth, estimate, ".", markersize=1.5, alpha=0.3, markeredgewidth=0)
        axes.axline((1, 1), slope=1, color="black", linewidth=0.6)
        title = f"{name}: error {np.std(estimate - truth):.4f}"
        axes.set(xlim=(0.2, 1.35), ylim=(0.2, 1.35), xlabel="true energy", title=title, aspect=1)
    panels[0].set_ylabel("estimated energy")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _table(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, held_out, simulated, speed, arithmetic)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--rival", help="a command line with {input} and {output}")
    parser.add_argument("--data", type=Path, default=Path("../shared/data/junctions"))
    parser.add_argument("-o", "--output", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(parts)}")

    for name in options.parts or parts:
        print(f"\n## {name}\n\n{parts[name].__doc__}\n", flush=True)
        if name != "simulated" and not options.data.is_dir():
            print(f"Skipped: the reference sets are not in {options.data}.")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            bench = Bench(options.data, Path(scratch), options.output, options.rival)
            print(_table(list(parts[name](bench))), flush=True)


if __name__ == "__main__":
    main()
