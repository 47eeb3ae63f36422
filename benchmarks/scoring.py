"""Score energies against the truth: python -m benchmarks.scoring energies.csv NAME.truth.csv"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Score(NamedTuple):
    """On the scale where the mean energy is 1. Low coverage is for the lowest tenth of truths."""

    error: float
    slope: float
    coverage: float
    low_coverage: float
    half_width: float


def score(predicted: np.ndarray, truth: np.ndarray) -> Score:
    """For a table with the columns energy, lower and upper, and truths on the same scale."""
    energy, lower, upper = (predicted[name] for name in ("energy", "lower", "upper"))
    covered = np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
    return Score(
        np.sqrt(np.mean((energy - truth) ** 2)),
        np.polyfit(truth, energy, 1)[0],
        covered.mean(),
        covered[truth <= np.quantile(truth, 0.1)].mean(),
        np.mean(upper - lower) / 2,
    )


def read_energies(path: str | Path) -> np.ndarray:
    return np.genfromtxt(path, delimiter=",", names=True)


def read_truth(path: str | Path) -> np.ndarray:
    """A row a junction."""
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def score_fit(energies_path: str | Path, truth: np.ndarray) -> Score:
    """For the `energies.csv` of a fit, over the junctions that it used."""
    fitted = read_energies(energies_path)
    used = np.isfinite(fitted["energy"])
    return score(fitted[used], truth.ravel()[used] / truth.ravel()[used].mean())


def main(energies_path: str, truth_path: str) -> None:
    truth = read_truth(truth_path)
    result = score_fit(energies_path, truth)
    print(f"Against the true energies of {truth.size:,} boundaries, scaled to mean 1:")
    print(f"  root mean square error    {result.error:.4f}")
    print(f"  the same for a constant   {truth.std() / truth.mean():.4f}")
    if np.isfinite(result.coverage):
        print(f"  inside the 95% intervals  {result.coverage:.1%}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
