"""Accuracy and speed of `extract` on voxelised shapes whose normals are known exactly.

If ../shared/data is there, a grown map is also compared with Young's equation.

python -m benchmarks.extract [--quick]
"""

import argparse
import resource
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbe_jax.io.readers.grain_maps import read_grain_map
from tests.shapes import (
    Score,
    compare_with_young,
    polycrystal,
    roughen,
    score,
    smooth,
    tricrystal,
    twinned,
    unindex,
)

GROWN = Path(__file__).parents[2] / "shared/data/microstructures"


def _print_table(header: str, rows: Iterable[str]) -> None:
    print(f"\n| {header} |\n" + "| --- " * (header.count("|") + 1) + "|")
    for row in rows:
        print(f"| {row} |", flush=True)


def _shape_rows(quick: bool) -> Iterator[str]:
    rng = np.random.default_rng(1)
    side, count, angles = (70, 20, (90, 115, 155)) if quick else (100, 100, (90, 115, 155))
    flat, curved = polycrystal(rng, side), polycrystal(rng, side, bend=0.15)
    coarse = polycrystal(rng, 0.7 * side, 13, 0.15)
    pinned = [tricrystal(rng, angles, pin=15) for _ in range(2 * count)]
    cases: dict[str, Callable[[], Score]] = {
        "tricrystals, flat": lambda: score([tricrystal(rng, angles) for _ in range(count)]),
        "tricrystals, curved": lambda: score([tricrystal(rng, angles, 15) for _ in range(count)]),
        "tricrystals, pinned": lambda: score(pinned[:count]),
        "pinned, voxels twice as wide": lambda: score(pinned, (2, 2, 2)),
        "polycrystal, flat": lambda: score([flat]),
        "polycrystal, curved": lambda: score([curved]),
        "curved, voxels 0.8×0.8×1.6": lambda: score([curved], (0.8, 0.8, 1.6)),
        "curved, unindexed voxels": lambda: score([curved], spoil=unindex),
        "curved, rough": lambda: score([curved], spoil=roughen),
        "curved, smoothed": lambda: score([curved], spoil=smooth),
        "curved, grains 13 across": lambda: score([coarse]),
        "13 across, smoothed": lambda: score([coarse], spoil=smooth),
        "curved, grains 8 across": lambda: score([polycrystal(rng, 0.4 * side, 8, 0.15)]),
    }
    for name, run in cases.items():
        result = run()
        median, high = np.percentile(result.normals, [50, 90])
        yield (
            f"{name} | {len(result.lines)} of {result.found} | {median:.1f}° | {high:.1f}° "
            f"| {np.median(result.lines):.1f}° | {result.slope:.3f} | {result.z_scores.std():.2f}"
        )


def _twin_rows(quick: bool) -> Iterator[str]:
    parents = polycrystal(np.random.default_rng(2), 70 if quick else 110, 35, 0.1)
    thick = twinned(parents, 10, 25)
    cases: dict[str, Callable[[], Score]] = {
        "2 voxels thick": lambda: score([twinned(parents, 2)]),
        "3 voxels thick": lambda: score([twinned(parents, 3)]),
        "10 voxels thick": lambda: score([thick]),
        "10, voxels 0.8×0.8×1.6": lambda: score([thick], (0.8, 0.8, 1.6)),
        "10, unindexed voxels": lambda: score([thick], spoil=unindex),
        "10, rough": lambda: score([thick], spoil=roughen),
        "10, smoothed": lambda: score([thick], spoil=smooth),
    }
    for name, run in cases.items():
        result = run()
        twins = result.is_twin
        yield (
            f"{name} | {twins.sum()} | {result.is_flat[twins].mean():.0%} "
            f"| {result.is_flat[~twins].mean():.1%} | {np.median(result.normals[twins]):.2f}° "
            f"| {result.twin_bias:+.1f}° | {result.z_scores[twins].std():.2f}"
        )


def _grown_rows(quick: bool) -> Iterator[str]:
    start = time.process_time()
    whole = read_grain_map(GROWN / "grown.dream3d")
    reading = time.process_time() - start
    for steps in [(1, 1, 1), (2, 2, 2), (1, 1, 3), (3, 3, 3)][quick:]:
        ids = whole.grain_ids[tuple(slice(None, None, step) for step in steps)]
        start = time.process_time()
        grain_map = replace(whole, grain_ids=ids, spacing=whole.spacing * steps)
        result = compare_with_young(grain_map, GROWN / "grown.boundaries.csv.gz")
        yield (
            f"{'×'.join(map(str, ids.shape))} | {result.segments} | {result.slope:.3f} "
            f"| {result.low_angle_slope:.3f} | {result.scatter:.1f}° | {result.z_score:.2f} "
            f"| {result.twin_energy:.3f} | {time.process_time() - start:.1f}"
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"\nReading the map took {reading:.1f} s. Memory peaked at {peak:.1f} GB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller maps")
    quick = parser.parse_args().quick
    _print_table(
        "shape | segments kept | normals, median | 90% | lines, median | slope | z",
        _shape_rows(quick),
    )
    _print_table(
        "lamellae | twin segments | found flat | others found flat | twin normals, median "
        "| bias opposite | z",
        _twin_rows(quick),
    )
    if not GROWN.is_dir():
        print("\nThe grown map is skipped: ../shared/data is not there.")
        return
    _print_table(
        "voxels | segments | slope | at low-angle boundaries | median misfit | z | twin energy "
        "| CPU seconds",
        _grown_rows(quick),
    )


if __name__ == "__main__":
    main()
