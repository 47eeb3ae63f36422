"""Whether the intervals hold on maps from many simulated microscopes.

python -m benchmarks.microscopes [--count 24] [--seed 100]

Each map has its own specimen, grain size and mixture of artefacts. One in four has no twins, and
one in four is hexagonal.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import gbe_jax
from benchmarks.misorientation import fit, scored
from gbe_jax.simulation.microscope import Microscope
from gbe_jax.simulation.specimen import Specimen

_GRAINS = 900
_LEAST_LOW_ANGLES = 0.85  # that must be covered, for a fit's intervals to hold there


def draw_microscope(rng: np.random.Generator) -> Microscope:
    width, is_distorted = rng.uniform(0, 2.5), rng.random() < 0.4
    return Microscope(
        probe=(width, width * rng.uniform(1, 2)),
        unindexed=rng.uniform(0, 0.2) * (rng.random() < 0.7),
        clean_up=rng.random() < 0.5,
        noise=rng.uniform(0.1, 0.6),
        specks=rng.uniform(0, 0.005),
        jitter=rng.uniform(0, 0.25),
        stretch=is_distorted * rng.uniform(-0.15, 0.15),
        shear=is_distorted * rng.uniform(-0.1, 0.1),
        turn=is_distorted * rng.uniform(-5, 5),
        hexagonal=rng.random() < 0.5,
    )


def run(seed: int) -> dict[str, float | str]:
    rng = np.random.default_rng(seed)
    symmetry, twins = "6/mmm" if seed % 4 == 1 else "m-3m", 0.6 * (seed % 4 != 2)
    specimen = Specimen.of(_GRAINS, symmetry=symmetry, twins=twins, seed=seed)
    microscope, steps = draw_microscope(rng), rng.uniform(18, 36)
    scan = specimen.scan(microscope, steps, seed)
    found = fit(gbe_jax.EBSDMap.from_arrays(*scan, symmetry=symmetry))
    table = scored(found, *specimen.truth())
    kinds = table.groupby("kind")
    general, covered = kinds.get_group("general"), kinds["covered"].mean()
    twin, other = (table[table["kind"] == kind] for kind in ("coherent_twin", "other_twin"))
    return {
        "symmetry": symmetry,
        "steps": steps,
        "probe": np.sqrt(np.prod(microscope.probe)),
        "lost": microscope.unindexed,
        "radius": found.maps["rounding"].item(),
        "error": np.mean((general["energy"] - general["true"]) ** 2) ** 0.5,
        "slope": np.polyfit(general["true"], general["energy"], 1)[0],
        "general": covered["general"],
        "low": covered["low_angle"],
        "twin": covered.get("coherent_twin", np.nan),
        "bias": (twin["energy"] - twin["true"]).median(),
        "reach": (twin["upper"] - twin["lower"]).median() / 2,
        "other": covered.get("other_twin", np.nan),
        "other_ratio": (other["energy"] / other["true"]).median(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=24)
    parser.add_argument("--seed", type=int, default=100, help="of the first map")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", gbe_jax.ConvergenceWarning)
    warnings.simplefilter("ignore", gbe_jax.DataWarning)
    for seed in range(options.seed, options.seed + options.count):
        rows.append(run(seed))
        cells = (f"{n} {x if isinstance(x, str) else f'{x:.3g}'}" for n, x in rows[-1].items())
        print(f"{seed}: {', '.join(cells)}", flush=True)
    table = pd.DataFrame(rows)
    twinned = table.dropna(subset="twin")
    print(
        f"the coherent twin's interval holds in {(twinned['twin'] > 0.5).sum()} of {len(twinned)} "
        f"fits, and the other twins' in {(twinned['other'] > 0.5).sum()}; the first's error is "
        f"{np.mean(twinned['bias'] ** 2) ** 0.5:.3f}, and its median interval "
        f"±{twinned['reach'].median():.3f}; the others come out at "
        f"{twinned['other_ratio'].median():.0%} of their energy\nthose of low angles hold in "
        f"{(table['low'] >= _LEAST_LOW_ANGLES).sum()} of {len(table)}\ngeneral boundaries: error "
        f"{table['error'].mean():.3f}, slope {table['slope'].mean():.2f}, coverage "
        f"{table['general'].mean():.0%} and at least {table['general'].min():.0%}"
    )


if __name__ == "__main__":
    main()
