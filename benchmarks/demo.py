"""`make demo`: simulate an annealed metal, fit it, and score the fit against the truth."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import gbe_jax
from gbe_jax.simulation.junctions import simulate_with_truth
from gbe_jax.simulation.microstructures import KINDS

FOLDER = Path("out/demo")


def main() -> None:
    print("Simulating 4,000 junctions of an annealed metal, with 3° of noise", flush=True)
    metal = simulate_with_truth(4000, microstructure="annealed", noise=3.0)
    FOLDER.mkdir(parents=True, exist_ok=True)
    gbe_jax.write_junctions(metal.measured, FOLDER / "triples.dat")

    arguments = ["fit", str(FOLDER / "triples.dat"), "-o", str(FOLDER)]
    print("gbe-jax", *arguments, flush=True)
    if code := subprocess.call([sys.executable, "-m", "gbe_jax", *arguments]):
        sys.exit(code)

    predicted = gbe_jax.predict(FOLDER, metal.exact.boundaries, capillarity=False)
    kinds, truth = metal.kinds.ravel(), metal.energies.ravel()
    truth = truth / truth[kinds == "general"].mean()
    energy, lower, upper = (predicted[name].to_numpy() for name in ("energy", "lower", "upper"))
    energy, lower, upper = np.stack([energy, lower, upper]) / energy[kinds == "general"].mean()

    print("\nAt the true boundaries, relative to the mean of the general ones:\n")
    print(f"{'kind':14}{'number':>8}{'true':>8}{'fitted':>8}{'rms error':>11}{'in interval':>13}")
    for kind in KINDS:
        if (rows := kinds == kind).any():
            error = np.sqrt(np.mean((energy - truth)[rows] ** 2))
            covered = np.mean(((lower <= truth) & (truth <= upper))[rows])
            means = f"{truth[rows].mean():8.3f}{energy[rows].mean():8.3f}"
            print(f"{kind.replace('_', ' '):14}{rows.sum():8,}{means}{error:11.3f}{covered:13.0%}")
    spread = truth[kinds == "general"].std()
    print(f"\nA constant's error at general boundaries is {spread:.3f}. Open {FOLDER}/report.html")


if __name__ == "__main__":
    main()
