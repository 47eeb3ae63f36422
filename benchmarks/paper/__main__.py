"""Reproduce the studies of Wang, Patala and Reich (2020).

    python -m benchmarks.paper [--quick] [STUDY ...]

Each table is printed, and saved as JSON beside the figures, as its rows come in.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import reference
from benchmarks.paper import figures
from benchmarks.paper.cases import CASES
from benchmarks.paper.junction_studies import (
    KNOWN_TRUTH,
    Row,
    Source,
    known_truth_row,
    line_noise,
    posterior_row,
    table_2_rows,
)
from benchmarks.paper.simulations import recover, table_1_row
from gbe_jax.io.writers.atomic import atomic_path


class Run(NamedTuple):
    quick: bool
    source: Source
    output: Path


def table_1(run: Run) -> Iterator[Row]:
    for number in CASES:
        yield table_1_row(number, 2 if run.quick else 100)


def fewer_equations(run: Run) -> Iterator[Row]:
    """Cases 1 and 4 with a third as many equations as unknowns, like the paper's 3n × 9n."""
    for number in [1] if run.quick else [1, 4]:
        yield table_1_row(number, 2 if run.quick else 20, share=1 / 3)


def examples(run: Run) -> Iterator[Row]:
    first, second, third = (next(recover(number, 1)) for number in (1, 2, 3))
    figures.save(figures.curves([first, second]), run.output / "paper-curves.png")
    figures.save(figures.surfaces(third), run.output / "paper-surfaces.png")
    yield from ()


def table_2(run: Run) -> Iterator[Row]:
    sizes = (10,) if run.quick else (5, 10, 20, 30)
    models = [("aggregation", None), *(("additive", size) for size in sizes), ("symmetric", None)]
    measured = [] if run.quick or not run.source.folder.is_dir() else ["SrTiO3"]
    for name in [*measured, "ni_noisy"]:
        baseline = None
        for row in table_2_rows(run.source, name, models):
            baseline = baseline or row["MSE"]
            yield row | {"relative to aggregation": row["MSE"] / baseline}


def table_3(run: Run) -> Iterator[Row]:
    rows, changes = line_noise(run.source.junctions("ni_noisy"), 100)
    figures.save(figures.histograms(changes), run.output / "paper-residuals.png")
    yield from rows


def known_truth(run: Run) -> Iterator[Row]:
    for name in ["ni_twinned"] if run.quick else KNOWN_TRUTH:
        yield known_truth_row(run.source, name)


def twin(run: Run) -> Iterator[Row]:
    row, fit = posterior_row(run.source, "ni_twinned", draws=100)
    figures.save(figures.twin(fit), run.output / "paper-sigma3.png")
    yield row


STUDIES: dict[str, Callable[[Run], Iterator[Row]]] = {
    study.__name__: study
    for study in (table_1, fewer_equations, examples, table_2, table_3, known_truth, twin)
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--quick", action="store_true", help="two data sets, 1,000 junctions")
    parser.add_argument("--data", type=Path, default=reference.FOLDER)
    parser.add_argument("--output", "-o", type=Path, default=Path("out/paper"))
    options = parser.parse_args(arguments)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(unknown)}: choose among {', '.join(STUDIES)}")
    run = Run(options.quick, Source(options.data, 1000 if options.quick else None), options.output)

    for name in options.studies or STUDIES:
        print(f"\n## {name}\n", flush=True)
        rows: list[Row] = []
        for row in STUDIES[name](run):
            if not rows:
                print(f"| {' | '.join(row)} |\n{'| --- ' * len(row)}|")
            cells = (
                f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row.values()
            )
            print(f"| {' | '.join(cells)} |", flush=True)
            rows.append(row)
            with atomic_path(run.output / f"{name}.json") as scratch:
                scratch.write_text(json.dumps(rows, indent=2), encoding="utf-8")
    print(f"\nthe tables and figures are in {run.output}")


if __name__ == "__main__":
    main()
