"""Accuracy, coverage, speed and memory of the default fit, as Markdown tables.

    python -m benchmarks.accuracy [PART ...] [--rival 'COMMAND {input} {output}']

The rival reads the plain triples file {input} and writes to {output} one energy a line, three a
junction. The parts that score accuracy share one process. Those that measure time run whole
commands from a cold start, and need a POSIX system and an idle machine.
"""

import argparse
import inspect
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from benchmarks import reference
from benchmarks.accuracy import ablation, junction_sets, locking, no_signal, speed
from benchmarks.accuracy.study import Row, Study

PARTS = {
    part.__name__: part
    for part in (
        locking.microstructures,
        locking.mixed,
        locking.seeds,
        junction_sets.junctions,
        junction_sets.subsets,
        junction_sets.held_out,
        locking.unseen_cubic,
        junction_sets.unseen_tetragonal,
        junction_sets.samplers,
        ablation.ablations,
        no_signal.no_signal,
        speed.speed,
        speed.inputs,
        speed.tenfold,
    )
}


def print_table(rows: Iterable[Row]) -> None:
    """A row at a time, so that an interrupted run keeps what it has measured."""
    columns = None
    for row in rows:
        if list(row) != columns:
            columns = list(row)
            print(f"\n| {' | '.join(columns)} |\n{'| --- ' * len(columns)}|")
        print(f"| {' | '.join(row.values())} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    add("--sets", nargs="+", default=[], metavar="NAME", help="leave out the other sets")
    add("--rival", help="a command line with {input} and {output}")
    add("--draws", type=int, default=250, help="a chain, where accuracy is scored")
    add("--repeats", type=int, default=1, help="of each timed command; the median is given")
    add("--junctions", type=int, help="use no more of any set, for a quick trial")
    add("--data", type=Path, default=reference.FOLDER)
    add("-o", "--output", type=Path, default=Path("out/benchmarks"))
    options = vars(parser.parse_args())
    names = options.pop("parts") or PARTS
    if unknown := set(names) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")

    options["output"].mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        study = Study(scratch=Path(scratch), **options)
        for name in names:
            began = time.perf_counter()
            print(f"\n## {name}\n\n{inspect.getdoc(PARTS[name])}", flush=True)
            print_table(PARTS[name](study))
            print(f"{name} took {time.perf_counter() - began:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
