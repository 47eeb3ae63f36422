"""Compare a fit with the truth: python benchmarks/demo_score.py energies.csv NAME.truth.csv"""

import sys

import numpy as np


def main(energies_path: str, truth_path: str) -> None:
    fitted = np.genfromtxt(energies_path, delimiter=",", names=True)
    used = np.isfinite(fitted["energy"])
    fitted, truth = fitted[used], np.loadtxt(truth_path, delimiter=",", skiprows=1).ravel()[used]
    truth /= truth.mean()
    print(f"Against the true energies of {len(truth):,} boundaries, scaled to mean 1:")
    print(f"  root mean square error    {np.sqrt(np.mean((fitted['energy'] - truth) ** 2)):.4f}")
    print(f"  the same for a constant   {truth.std():.4f}")
    if np.isfinite(fitted["lower"]).all():
        covered = (fitted["lower"] <= truth) & (truth <= fitted["upper"])
        print(f"  inside the 95% intervals  {covered.mean():.1%}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
