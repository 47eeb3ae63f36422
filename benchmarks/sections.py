"""Time, memory and accuracy of junctions from EBSD maps.

python -m benchmarks.sections speed --points 1e6
python -m benchmarks.sections accuracy
python -m benchmarks.sections grown        # needs ../shared/data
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

from gbe_jax.crystal.rotations import from_bunge
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.section import measure_section
from gbe_jax.errors import DataWarning
from gbe_jax.io.loading import load_dihedrals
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
    dihedrals = load_dihedrals(path)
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


def grown() -> None:
    """Angles in sections of a simulated material, against those of Young's equation."""
    folder = Path(__file__).parents[2] / "shared" / "data" / "microstructures"
    if not folder.is_dir():
        print("skipped: the reference data (../shared/data) are not beside this checkout")
        return
    found = load_dihedrals(folder / "sections")
    table = np.loadtxt(folder / "grown.boundaries.csv.gz", str, delimiter=",", skiprows=1)
    table = table[np.isin(table[:, 10], ["general", "low_angle"])]  # twins exert torques
    bunge, sides = np.unique(table[:, :6].astype(float).reshape(-1, 3), axis=0, return_inverse=True)
    energies = np.full((len(bunge) + 1,) * 2, np.nan)
    a, b = sides.reshape(-1, 2).T
    energies[a, b] = energies[b, a] = table[:, 9].astype(float)

    known, ids = from_bunge(bunge), []
    for orientation in found.orientations.reshape(-1, 3, 3):
        apart = disorientation_angle(orientation @ known.mT, CUBIC)
        ids.append(apart.argmin() if apart.min() < 1 else -1)
    grains = np.reshape(ids, (-1, 3))
    own = energies[np.roll(grains, 1, axis=1), np.roll(grains, 2, axis=1)]
    rows = np.isfinite(own).all(axis=1)
    own, left, right = (np.roll(own[rows], shift, axis=1) for shift in range(3))
    cosines = np.clip((own**2 - left**2 - right**2) / (2 * left * right), -1, 1)
    true, seen = np.degrees(np.arccos(cosines)) - 120, found.angles[rows] - 120
    slope = np.sum(true * seen) / np.sum(true**2)
    residuals = seen - slope * true
    error = np.linalg.norm(np.vecdot(true, residuals)) / np.sum(true**2)
    print(
        f"{len(found):,} junctions in {found.sources.max() + 1} sections, {rows.sum():,} with no "
        f"Σ3: slope {slope:.2f} ± {error:.2f}, scatter {residuals.std():.1f}°"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "accuracy", "grown"])
    parser.add_argument("--points", type=float, default=1e6)
    parser.add_argument("--grid", choices=["square", "hexagonal"])
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    chosen = [arguments.grid] if arguments.grid else ["square", "hexagonal"]
    if arguments.what == "speed":
        speed(arguments.points, chosen)
    elif arguments.what == "grown":
        grown()
    else:
        accuracy(chosen, arguments.seed)
