"""Time, memory and accuracy of junctions from EBSD maps, on maps that this script makes.

python benchmarks/sections.py speed --points 1e6
python benchmarks/sections.py accuracy
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.section import measure_section
from gbe_jax.errors import DataWarning
from gbe_jax.io.dihedrals import load_dihedrals
from gbe_jax.simulation.mosaics import make_mosaic

# Grain size in steps, ripple, and the share of points beside boundaries that are unindexed.
CASES = [(10, 0, 0), (15, 0, 0), (20, 0, 0), (40, 0, 0), (80, 0, 0), (20, 0.04, 0), (40, 0.04, 0)]
CASES += [(20, 0, 0.3), (40, 0, 0.3)]


def write_map(path: Path, points: float, hexagonal: bool) -> None:
    mosaic = make_mosaic(round(points**0.5), 20, hexagonal=hexagonal)
    x, y, angles = mosaic.scan(unindexed=0.2, wild=0.005)
    radians, ones = np.nan_to_num(np.radians(angles), nan=4 * np.pi), np.ones(len(x))
    rows = np.column_stack([radians, x, y, 100 * ones, ones, 0 * ones, ones, ones])
    np.savetxt(path, rows, "%.5f", header="MaterialName Nickel\nSymmetry 43")


def time_loading(path: Path) -> str:
    start = time.process_time()
    dihedrals, _ = load_dihedrals(path)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
    return f"{len(dihedrals):,} junctions in {seconds:.1f} s of CPU, {gigabytes:.2f} GB"


def speed(points: float, grids: list[str]) -> None:
    """From an .ang file to angles, in a fresh process so that the peak memory is its own."""
    for grid in grids:
        pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
        with tempfile.TemporaryDirectory() as folder, pool:
            path = Path(folder) / "map.ang"
            pool.submit(write_map, path, points, grid == "hexagonal").result()
            print(f"{points:,.0f} points, {grid}: {pool.submit(time_loading, path).result()}")


def accuracy(grids: list[str], seed: int) -> None:
    """The slope is of measured on true angles, and the coverage that of ±1.96 standard errors."""
    warnings.simplefilter("ignore", DataWarning)
    print("| grid | steps | ripple | unindexed | measured | slope | error | stated | coverage |")
    print("| --- " * 9 + "|")
    for grid in grids:
        for size, ripple, unindexed in CASES:
            side = min(25 * size, 1200)
            mosaic = make_mosaic(
                side, size, hexagonal=grid == "hexagonal", ripple=ripple, seed=seed
            )
            scan = mosaic.scan(unindexed=unindexed, wild=unindexed / 30, seed=seed)
            section = measure_section(EBSDMap.from_arrays(*scan))
            found = section.dihedrals
            true = mosaic.angles_at(found)
            misses, excess = found.angles - true, true - 120
            print(
                f"| {grid} | {size} | {'yes' if ripple else 'no'} | {unindexed:.0%} "
                f"| {len(found) / section.quality.num_found:.0%} "
                f"| {1 + np.sum(misses * excess) / np.sum(excess**2):.2f} "
                f"| {np.mean(misses**2) ** 0.5:.1f}° "
                f"| {np.mean(found.standard_errors**2) ** 0.5:.1f}° "
                f"| {np.mean(np.abs(misses) < 1.96 * found.standard_errors):.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "accuracy"])
    parser.add_argument("--points", type=float, default=1e6)
    parser.add_argument("--grid", choices=["square", "hexagonal"])
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    chosen = [arguments.grid] if arguments.grid else ["square", "hexagonal"]
    if arguments.what == "speed":
        speed(arguments.points, chosen)
    else:
        accuracy(chosen, arguments.seed)
