"""Simulation-based calibration of the default fit: python -m benchmarks.calibration [--trials N]

Each trial draws an energy from the prior, makes junctions with the simulator's own balance of
forces, and fits them. If the fit is the posterior, an interval of any level holds the truth that
often. ε is not drawn, so only the last column includes it. The prior is broad, so each draw is
shrunk until few of its planes are unstable, with γ + γ″ < 0.
"""

import argparse

import numpy as np

from tests.calibration import trial

# Junctions, their noise in degrees, and the share of planes that may be unstable.
_CASES = (300, 2.0, 0.01), (300, 6.0, 0.01), (1500, 4.0, 0.01), (300, 2.0, 0.2)
_LEVELS = 0.5, 0.8, 0.95


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="for each row")
    count = parser.parse_args().trials
    names = [
        "junctions",
        "noise",
        "unstable",
        "error over a constant's",
        *(f"{x:.0%}" for x in _LEVELS),
    ]
    print(f"| {' | '.join(names)} | 95% with ε |\n{'| --- ' * (len(names) + 1)}|")
    for number, case in enumerate(_CASES, start=1):
        trials = [trial(1000 * number + seed, *case) for seed in range(count)]
        shares = [[np.mean(abs(x.ranks - 0.5) < level / 2) for x in trials] for level in _LEVELS]
        shares.append([x.is_covered.mean() for x in trials])
        cells = [f"{np.mean(x):.1%} ± {100 * np.std(x) / count**0.5:.1f}" for x in shares]
        shrinkage = np.median([x.shrinkage for x in trials])
        label = "{} | {:.0f}° | {:.0%}".format(*case)
        print(f"| {label} | {shrinkage:.2f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
