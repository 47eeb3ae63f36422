"""How often `check` names the right option for a mis-written file, and how often it cries wolf.

python -m benchmarks.readings [--trials 10]
"""

import argparse
import re
from pathlib import Path

import numpy as np

import gbe_jax
from gbe_jax.data.junctions import Junctions
from tests.mistakes import MISTAKES, join, named_options

SHARED = Path(__file__).parents[2] / "shared" / "data"
SIZES = (300, 1000, 3000)
JOINED, BLOCKS = 3000, (300, 1500)


def data_sets() -> dict[str, Junctions]:
    """A simulated hexagonal set, and the reference sets where they are present."""
    sets = {"hexagonal, 5°": gbe_jax.simulate(6000, symmetry="6/mmm", noise=5.0, seed=0)[0]}
    if not SHARED.is_dir():
        print(f"{SHARED} is absent, so only simulated junctions are used\n")
    for path in [*sorted(SHARED.glob("junctions/*.dat.gz")), *SHARED.glob("measured/*/*.dat")]:
        sets[path.name.partition(".")[0]] = gbe_jax.read_junctions(path)
    return {name: junctions[junctions.usable()] for name, junctions in sets.items()}


def named_block(junctions: Junctions) -> str:
    """What the check says of parts of a set; empty if it takes them for alike."""
    warnings = gbe_jax.check(junctions).warnings
    return "".join(each for each in warnings if re.search(r"junctions .*\d to \d", each))


def joined_files(sets: dict[str, Junctions], trials: int, rng: np.random.Generator) -> None:
    options = [option for option in MISTAKES if option != "--symmetry"]
    shares = " / ".join(map(str, BLOCKS))
    print(f"\nRight option named, of {trials} sets of {JOINED} whose last {shares} differ\n")
    print(f"| set | {' | '.join(options)} |\n{'| --- ' * (len(options) + 1)}|")
    false_alarms = total = 0
    for name, junctions in sets.items():
        right = np.zeros((len(options), len(BLOCKS)), int)
        for _ in range(trials):
            subset = junctions[rng.permutation(len(junctions))[:JOINED]]
            false_alarms, total = false_alarms + bool(gbe_jax.check(subset).warnings), total + 1
            for row, column in np.ndindex(right.shape):
                cut = len(subset) - min(BLOCKS[column], len(subset) // 2)
                advice = named_block(join(subset[:cut], MISTAKES[options[row]](subset[cut:])))
                right[row, column] += options[row] in advice
        cells = (" / ".join(map(str, counts)) for counts in right)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"\nfalse alarms: {false_alarms} of {total} correct files")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10, help="random subsets of each size")
    trials = parser.parse_args().trials
    rng = np.random.default_rng(0)
    sets, false_alarms, wrong, total = data_sets(), 0, 0, 0
    print(f"Right option named, of {trials} subsets of {' / '.join(map(str, SIZES))} junctions\n")
    print(f"| set | {' | '.join(MISTAKES)} |\n{'| --- ' * (len(MISTAKES) + 1)}|")
    for name, junctions in sets.items():
        right = np.zeros((len(MISTAKES), len(SIZES)), int)
        for column, size in enumerate(SIZES):
            for _ in range(trials):
                subset = junctions[rng.permutation(len(junctions))[:size]]
                false_alarms, total = false_alarms + bool(named_options(subset)), total + 1
                for row, (option, miswrite) in enumerate(MISTAKES.items()):
                    named = named_options(miswrite(subset))
                    is_right = named in (option, f"{option} {subset.symmetry}")
                    right[row, column] += is_right
                    wrong += bool(named) and not is_right
        cells = (" / ".join(map(str, counts)) for counts in right)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"\nfalse alarms: {false_alarms} of {total} correct files")
    print(f"wrong option named: {wrong} of {total * len(MISTAKES)} mis-written files")
    joined_files(sets, trials, rng)


if __name__ == "__main__":
    main()
