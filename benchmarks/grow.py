"""Grow a 3-D grain map with a known energy: python -m benchmarks.grow map.npz [--score FIT]

Boundaries move by threshold dynamics (Esedoḡlu and Otto, 2015). Each step blurs every grain, and
gives each voxel to the grain i with the least Σⱼ γᵢⱼ · (blurred grain j). No force balance is
solved: the angles at the junctions come from lowering the energy alone.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.rotations import from_bunge, to_bunge
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle
from gbe_jax.io.writers.atomic import atomic_path

_BLUR = 2.5  # voxels
_RIVALS = 4  # the grains that compete for a voxel
_TEXTURE = 14.0  # degrees about each axis, so that many boundaries have low angles
_PLATEAU = 35.0  # degrees


def energy(degrees: np.ndarray) -> np.ndarray:
    """Read and Shockley's law, of the disorientation angle."""
    share = np.clip(degrees / _PLATEAU, 1e-9, 1)
    return share * (1 - np.log(share))


def grow(side: int, grains: int, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Grain ids from 1 on a cube of voxels, and Bunge angles in a row for each id from 0."""
    rng = np.random.default_rng(seed)
    turns = Rotation.from_rotvec(rng.normal(0, _TEXTURE, (grains + 1, 3)), degrees=True).as_matrix()
    energies = energy(disorientation_angle(turns[:, None] @ turns.mT, CUBIC)).astype(np.float32)
    voxels = np.indices((side,) * 3).reshape(3, -1).T
    _, nearest = KDTree(rng.uniform(0, side, (grains, 3))).query(voxels)
    ids = (1 + nearest).astype(np.int32).reshape((side,) * 3)
    for _ in range(steps):
        rivals, shares = blur(ids, _BLUR)
        costs = [np.sum(energies[rival, rivals] * shares, axis=0) for rival in rivals]
        cheapest = np.argmin(np.where(shares > 0, costs, np.inf), axis=0)
        ids = np.take_along_axis(rivals, cheapest[None], axis=0)[0]
    return ids, to_bunge(turns)


def blur(
    ids: Int[np.ndarray, "z y x"], deviation: float
) -> tuple[Int[np.ndarray, "rival z y x"], Float[np.ndarray, "rival z y x"]]:
    """The grains with the largest blurred shares of each voxel, and those shares."""
    rivals = np.zeros((_RIVALS, *ids.shape), np.int32)
    shares = np.zeros(rivals.shape, np.float32)
    reach = round(3 * deviation)
    for grain, bounds in enumerate(ndimage.find_objects(ids), 1):
        if bounds is None:
            continue
        box = tuple(slice(max(span.start - reach, 0), span.stop + reach) for span in bounds)
        blurred = ndimage.gaussian_filter(np.float32(ids[box] == grain), deviation, radius=reach)
        near = np.nonzero(blurred > 1e-3)
        held_by, held = rivals[:, *box], shares[:, *box]
        weakest = (held[:, *near].argmin(axis=0), *near)
        held_by[weakest] = np.where(blurred[near] > held[weakest], grain, held_by[weakest])
        held[weakest] = np.maximum(blurred[near], held[weakest])
    return rivals, shares


def score(map_path: Path, folder: Path) -> None:
    """Print the error of the fit in `folder`, and draw it there as truth.png."""
    fitted = pd.read_csv(folder / "energies.csv").dropna(subset="energy")
    grains = from_bunge(np.load(map_path)["orientations"])
    degrees = disorientation_angle(grains[fitted.grain_a] @ grains[fitted.grain_b].mT, CUBIC)
    mean = energy(degrees).mean()
    truth = energy(degrees) / mean
    covered = np.mean((fitted.lower <= truth) & (truth <= fitted.upper))
    print(f"error {np.std(fitted.energy - truth):.3f}, where a constant has {truth.std():.3f}")
    print(f"true energies inside the 95% intervals: {covered:.0%}")

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes, line = figure.subplots(), np.linspace(0, degrees.max(), 200)
    axes.plot(degrees, fitted.energy, ".", markersize=3, label="fitted boundaries")
    axes.plot(line, energy(line) / mean, color="black", linewidth=0.8, label="truth")
    axes.set(xlabel="disorientation (°)", ylabel="relative energy", xlim=0, ylim=0)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(folder / "truth.png", dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("map", type=Path)
    parser.add_argument("--score", type=Path, metavar="FIT", help="compare a fit with the truth")
    parser.add_argument("--side", type=int, default=128, help="voxels along each edge")
    parser.add_argument("--grains", type=int, default=400, help="at the start")
    parser.add_argument("--steps", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.score:
        return score(options.map, options.score)
    ids, angles = grow(options.side, options.grains, options.steps, options.seed)
    with atomic_path(options.map) as scratch:
        known = {"spacing": (1.0, 1.0, 1.0), "axes": "zyx", "symmetry": CUBIC}
        np.savez_compressed(scratch, grain_ids=ids, orientations=angles, **known)
    print(f"wrote {len(np.unique(ids))} grains to {options.map}")


if __name__ == "__main__":
    main()
