"""Materials with several phases: error and coverage kind by kind, and the ratios of mean energies.

python -m benchmarks.phases [reference] [speed] [simulated] [sections] [split] [--count 8]
"""

import sys
import tempfile
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import gbe_jax
from benchmarks import scoring
from benchmarks.accuracy.commands import run
from benchmarks.microscopes import draw_microscope
from benchmarks.parts import DATA, SHORT, needs_data, run_parts
from gbe_jax.evaluation.phases import summarise_phases
from gbe_jax.inference.results import Fit
from gbe_jax.simulation.junctions import simulate_with_truth
from gbe_jax.simulation.specimen import Specimen

_CONSTANTS = {"alpha": 1.0, "beta": 0.8, "alpha/beta": 0.7}


@needs_data
def reference(count: int) -> None:
    path = DATA / "microstructures" / "two_phase.boundaries.csv.gz"
    fit = gbe_jax.fit(DATA / "microstructures" / "two_phase.csv.gz", **SHORT)
    table = pd.read_csv(path)
    truth, kinds = table["true_energy"].to_numpy(), table["kind"].to_numpy()
    _print_kinds("two_phase", fit, gbe_jax.read_boundaries(path), truth, kinds)


@needs_data
def speed(count: int) -> None:
    for path in ("junctions/ni_noisy.dat.gz", "microstructures/two_phase.csv.gz"):
        with tempfile.TemporaryDirectory() as scratch:
            cost = run(
                sys.executable, "-m", "gbe_jax", "fit", DATA / path, "-o", scratch, cache=scratch
            )
        print(f"{path}: {cost.seconds:.0f} s, {cost.gigabytes:.1f} GB", flush=True)


def simulated(count: int) -> None:
    for symmetry, size in [
        ("alpha=6/mmm,beta=m-3m", 12_000),
        ("alpha=6/mmm,beta=m-3m", 300),
        ("olivine=mmm,melt=none", 4000),
    ]:
        microstructure = "annealed" if "6/mmm" in symmetry else None
        made = simulate_with_truth(
            size, symmetry=symmetry, noise=3.0, microstructure=microstructure
        )
        fit = gbe_jax.fit(made.measured, **SHORT)
        at = made.exact if microstructure else made.measured
        truth, kinds = made.energies.ravel(), made.kinds.ravel()
        _print_kinds(f"{symmetry}, {size:,} junctions", fit, at.boundaries, truth, kinds)


def sections(count: int) -> None:
    """Three known energies, through the microscopes of `benchmarks.microscopes`."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        symmetry = f"alpha={['m-3m', '6/mmm'][seed % 2]},beta=m-3m"
        twins = 0.5 * (seed % 4 < 2)
        specimen = Specimen.of(
            3000, symmetry=symmetry, twins=twins, seed=seed, constants=_CONSTANTS
        )
        microscope, steps = draw_microscope(rng), rng.uniform(18, 30)
        scan, phases = specimen.scan_phases(microscope, steps, seed)
        names = specimen.material.names[phases]
        fit = gbe_jax.fit(
            gbe_jax.EBSDMap.from_arrays(*scan, symmetry=symmetry, phases=names), **SHORT
        )
        ratios, cells = fit.posterior["interface_ratio"], []
        draws = {
            "/".join(sorted(set(x.split("/")))): ratios.sel(interface=x)
            for x in ratios["interface"].values
        }
        for name in ("beta", "alpha/beta"):
            own = draws[name] / draws["alpha"]
            lower, upper = np.quantile(own, [0.025, 0.975])
            verdict = "holds" if lower <= _CONSTANTS[name] <= upper else "MISSES"
            error, reach = np.divide([own.mean(), (upper - lower) / 2], _CONSTANTS[name])
            cells.append(f"{name} {error - 1:+.1%} ±{reach:.1%} {verdict}")
        radius = fit.maps["rounding"].item()
        print(
            f"{seed}: {symmetry}, twins {twins}, {steps:.0f} steps, radius {radius:.1f}:",
            "; ".join(cells),
            flush=True,
        )


@needs_data
def split(count: int) -> None:
    """One phase, whose grains are given to two at random."""
    from gbe_jax.io.loading import load_dihedrals

    rng, folder = np.random.default_rng(0), DATA / "microstructures"
    for name, whole in {
        "ni_noisy": gbe_jax.read_junctions(DATA / "junctions" / "ni_noisy.dat.gz")[:8000],
        "ni_annealed": gbe_jax.read_junctions(folder / "ni_annealed.dat.gz")[:8000],
        "sections": load_dihedrals(folder / "sections"),
    }.items():
        ids = whole.filled("grain_ids") + 10**5 * whole.filled("sources")[:, None]
        ids = (
            np.unique(ids, return_inverse=True)[1]
            if ids.max() > 0
            else np.arange(ids.size).reshape(-1, 3)
        )
        phases = rng.choice(["one", "other"], ids.max() + 1)[ids]
        _print_ratios(
            name, gbe_jax.fit(replace(whole, phases=()).labelled(phases, "m-3m"), **SHORT)
        )


def _print_kinds(
    label: str, fit: Any, boundaries: gbe_jax.Boundaries, truth: np.ndarray, kinds: np.ndarray
) -> None:
    _print_ratios(label, fit)
    table = scoring.estimate(fit, boundaries, kinds == "general")
    truth = truth / truth[kinds == "general"].mean()
    for kind in np.unique(kinds):
        own = table[:, kinds == kind], truth[kinds == kind]
        error, _, coverage, reach = scoring.score(*own)
        bias = np.mean(own[0][0] - own[1])
        print(
            f"  {kind}: error {error:.4f}, bias {bias:+.4f}, {coverage:.0%} within ±{reach:.3f}",
            flush=True,
        )


def _print_ratios(label: str, fit: Any) -> None:
    summary = summarise_phases(Fit.open(fit))
    ratios = (
        "{name} {general[ratio]:.3f} ({general[lower]:.3f} to {general[upper]:.3f})".format(**row)
        for row in summary["interfaces"][1:]
    )
    related = [f"{each['name']} {each['habit'] or ''}".strip() for each in summary["relationships"]]
    print(
        f"{label}: {'; '.join(ratios)}; relationships: {', '.join(related) or 'none'}", flush=True
    )


if __name__ == "__main__":
    run_parts(__doc__, [reference, speed, simulated, sections, split], count=8)
