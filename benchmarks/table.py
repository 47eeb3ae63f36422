"""How well the exported table stands for a fit, at several steps.

python -m benchmarks.table DIR [--steps 6 3]
"""

import argparse
import tempfile
import time
from pathlib import Path

import gbe_jax
from gbe_jax.io.writers.energy_archive import read_about


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="what `gbe-jax fit` wrote")
    parser.add_argument("--steps", type=float, nargs="+", default=[6, 3], help="in degrees")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "energy.npz"
        for step in arguments.steps:
            start = time.process_time()
            count = gbe_jax.export(arguments.folder, path, step=step)
            seconds, megabytes = time.process_time() - start, path.stat().st_size / 1e6
            print(
                f"step {step:g}°: {count:,} entries, {megabytes:.1f} MB, {seconds:.0f} CPU seconds"
            )
            for sample in ("random", "fitted"):
                figures = (
                    f"{name} {value:.3g}" for name, value in read_about(path)[sample].items()
                )
                print(f"  {sample}: {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
