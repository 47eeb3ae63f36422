"""Absolute energies of nickel: `ni_noisy` and a few of Olmsted's rows predict the other rows.

python -m benchmarks.olmsted [--known 10] [--data ../shared/data]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import numpyro

import gbe_jax
from models import absolute_energies


def read_nickel(path: Path) -> tuple[gbe_jax.Boundaries, np.ndarray]:
    """The rows of P and Q are the sample's axes in each crystal, and the normal is its x."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    axes = table[:, 4:].reshape(-1, 2, 3, 3)
    passive = (axes / np.linalg.norm(axes, axis=-1, keepdims=True)).mT
    normals = np.tile([1, 0, 0], (len(table), 1))
    return gbe_jax.Boundaries.from_arrays(passive[:, 0], passive[:, 1], normals), table[:, 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--known", type=int, default=10, help="rows to give the model")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        sys.exit(f"skipped: {arguments.data} does not exist")
    numpyro.enable_x64()

    junctions = gbe_jax.read_junctions(arguments.data / "junctions/ni_noisy.dat.gz")
    boundaries, truth = read_nickel(arguments.data / "measured/energy_tables/olmsted_388.csv")
    known, rest = np.split(np.random.default_rng(0).permutation(len(truth)), [arguments.known])
    draws = absolute_energies.fit(
        junctions[junctions.usable()], boundaries[known], truth[known], boundaries[rest]
    )

    energies, held_out = draws["energies"], truth[rest]
    noise = np.random.default_rng(1).normal(size=energies.shape)
    print(f"mean energy {draws['mean_energy'].mean():.3f} ± {draws['mean_energy'].std():.3f} J/m²")
    for name, guess in [("model", energies.mean(axis=0)), ("constant", truth[known].mean())]:
        errors = np.abs(guess - held_out)
        rms, median = np.sqrt(np.mean(errors**2)), np.median(errors)
        print(f"{name}: error {rms:.3f} (rms), {median:.3f} (median) J/m² on {len(rest)} rows")
    print(f"correlation {np.corrcoef(energies.mean(axis=0), held_out)[0, 1]:.3f}")
    scattered = energies + draws["scatter"][:, None] * noise
    for name, values in [("as printed", energies), ("with the scatter", scattered)]:
        lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
        print(
            f"95% intervals, {name}: cover {np.mean((lower <= held_out) & (held_out <= upper)):.0%}"
        )
    twin = held_out.argmin()
    print(f"lowest row: {held_out[twin]:.3f} J/m², predicted {energies[:, twin].mean():.3f}")


if __name__ == "__main__":
    main()
