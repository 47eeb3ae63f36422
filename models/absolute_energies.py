"""Energies in J/m², from junctions together with a few measured or atomistic energies.

    python models/absolute_energies.py
    python models/absolute_energies.py --junctions triples.dat --energies known.csv --at others.csv

Junctions fix the shape of the energy function and the known energies fix its scale; each corrects
the other. `known.csv` is as for `gbe-jax fit --known`. With no files, the data are simulated.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

import gbe_jax


def simulate(
    num_junctions: int, mean_energy: float = 0.9
) -> tuple[gbe_jax.Junctions, pd.DataFrame, gbe_jax.Boundaries, np.ndarray]:
    """Junctions; 12 other boundaries, with energies known to 3%; and 300 more, with the truth."""
    junctions, truth = gbe_jax.simulate(num_junctions + 104, noise=2, seed=0)
    others = junctions[num_junctions:].boundaries
    energies = mean_energy * truth[num_junctions:].ravel() / truth[:num_junctions].mean()
    known = as_table(others[:12]).assign(
        energy=energies[:12] * np.random.default_rng(0).normal(1, 0.03, 12),
        error=0.03 * energies[:12],
    )
    return junctions[:num_junctions], known, others[12:], energies[12:]


def as_table(boundaries: gbe_jax.Boundaries) -> pd.DataFrame:
    a, b = (
        Rotation.from_matrix(passive.mT).as_euler("ZXZ", degrees=True)
        for passive in (boundaries.orientations_a, boundaries.orientations_b)
    )
    names = [f"{angle}_{side}" for side in "ab" for angle in ("phi1", "Phi", "phi2")]
    rows = np.hstack([a, b, boundaries.normals_sample])
    return pd.DataFrame(rows, columns=[*names, "nx", "ny", "nz"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--junctions", type=Path, help="anything that `gbe-jax fit` takes")
    parser.add_argument("--energies", type=Path, help="a CSV of boundaries with known energies")
    parser.add_argument("--at", type=Path, help="boundaries to predict; by default the known ones")
    paths = parser.parse_args()

    if not (paths.junctions or paths.energies or paths.at):
        junctions, known, others, truth = simulate(500)
        fit = gbe_jax.fit(junctions, known=known)
        mean = fit.posterior["mean_energy"]
        error = np.sqrt(np.mean((gbe_jax.predict(fit, others)["energy"].values - truth) ** 2))
        print(f"mean energy {mean.mean():.3f} ± {mean.std():.3f} J/m² (simulated 0.9)")
        print(f"error at {len(truth)} new boundaries {error:.3f} J/m² (spread {truth.std():.3f})")
        return
    if not (paths.junctions and paths.energies):
        parser.error("give both --junctions and --energies")
    try:
        wanted = gbe_jax.read_boundaries(paths.at or paths.energies)
        energies = gbe_jax.predict(gbe_jax.fit(paths.junctions, known=paths.energies), wanted)
    except gbe_jax.InputError as error:
        parser.error(str(error))
    print("energy,lower,upper")
    for row in zip(*(energies[name].values for name in ("energy", "lower", "upper")), strict=True):
        print(",".join(f"{value:.4f}" for value in row))


if __name__ == "__main__":
    main()
