"""Comparisons of samples: a real change, no change, and what they cost.

python -m benchmarks.compare [reference] [speed] [unchanged] [microscopes] [--count 20]
"""

import sys
import tempfile
from typing import Any

import numpy as np
import pandas as pd

import gbe_jax
from benchmarks import scoring
from benchmarks.accuracy.commands import run
from benchmarks.microscopes import draw_microscope
from benchmarks.parts import DATA, SHORT, needs_data, run_parts
from gbe_jax.inference.comparison import Compared
from gbe_jax.simulation.specimen import Specimen

_FOLDER = DATA / "microstructures"


@needs_data
def reference(count: int) -> None:
    for first, later, table in [
        ("pure.dat.gz", "doped.dat.gz", "pure"),
        ("pure.dat.gz", "pure_again.dat.gz", "pure"),
        ("sections", "cleaned", "grown"),
        ("sections", "blurred", "grown"),
        ("sections", "distorted", "grown"),
    ]:
        path = _FOLDER / f"{table}.boundaries.csv.gz"
        result = gbe_jax.compare([_FOLDER / first, _FOLDER / later], at=path, **SHORT)
        print(f"{later} less {first}: {_answer(result)}", flush=True)
        truths = pd.read_csv(path)
        energies = truths[["true_energy", "true_energy" + "_doped" * ("doped" in later)]].to_numpy()
        truth = np.diff(energies / energies[truths["kind"] == "general"].mean(axis=0))[:, 0]
        found = np.stack([result.differences[x][0] for x in ("difference", "lower", "upper")])
        for kind, rows in {"all": truths.index, **truths.groupby("kind").groups}.items():
            error, _, coverage, reach = scoring.score(found[:, rows], truth[rows])
            print(
                f"  {kind}: {found[0, rows].mean():+.4f}, truly {truth[rows].mean():+.4f}; "
                f"error {error:.4f}, {coverage:.1%} within ±{reach:.4f}"
            )


@needs_data
def speed(count: int) -> None:
    paths = _FOLDER / "pure.dat.gz", _FOLDER / "doped.dat.gz"
    for arguments in [("fit", paths[0]), ("fit", paths[1]), ("compare", *paths)]:
        with tempfile.TemporaryDirectory() as scratch:
            cost = run(sys.executable, "-m", "gbe_jax", *arguments, "-o", scratch, cache=scratch)
        print(f"{arguments[0]}: {cost.seconds:.0f} s, {cost.gigabytes:.1f} GB", flush=True)


def unchanged(count: int) -> None:
    """Junctions of one material, with unlike noise, texture, number and share of twins."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        material = {
            "microstructure": [None, "annealed", "annealed", "faceted"][seed % 4],
            "symmetry": "6/mmm" if seed % 5 == 4 else "m-3m",
        }
        noises, textures = rng.permutation([[1, 3], [4, 8]]), rng.permutation([0, 25])
        samples = {}
        for at in range(2):
            noise, size = rng.uniform(*noises[at]), int(rng.choice([1000, 3000]))
            twins = 0.0 if seed % 4 == 3 else rng.uniform(0.15, 0.5)
            own = {"noise": noise, "twins": twins, "texture": textures[at] or None}
            made = gbe_jax.simulate(size, seed=2 * seed + at, **own, **material)
            samples[f"{size} at {noise:.1f}°"] = made[0]
        result = gbe_jax.compare(samples, **SHORT)
        print(f"{seed}: {[*material.values()]}, {[*samples]}: {_answer(result)}", flush=True)


def microscopes(count: int) -> None:
    """Maps of one material, through two of the microscopes of `benchmarks.microscopes`."""
    for seed in range(count):
        rng, maps = np.random.default_rng(seed), []
        for at in range(2):
            specimen = Specimen.of(2500, twins=rng.uniform(0.3, 0.6), seed=2 * seed + at)
            scan = specimen.scan(draw_microscope(rng), rng.uniform(15, 30), seed)
            maps.append(gbe_jax.EBSDMap.from_arrays(*scan))
        print(f"{seed}: {_answer(gbe_jax.compare(maps, **SHORT))}", flush=True)


def _answer(result: Any) -> str:
    record = Compared.open(result).record
    most = max(record["changes"], key=lambda row: abs(row["score"]))
    return (
        f"{'DIFFERS' if record['differs'] else 'no difference'}; most at {most['name']}, "
        f"{most['difference']:+.3f}, {most['score']:+.1f} of {record['limits']['kinds']:.1f} "
        f"deviations; {record['general'][0]['share_changed']:.1%} of general boundaries"
    )


if __name__ == "__main__":
    run_parts(__doc__, [reference, speed, unchanged, microscopes], count=20)
