"""Can sections give the dependence on the plane too? python -m benchmarks.section_planes

Each row sets the misorientation model beside the same with `trace_fit`'s field added, against the
full energies of general boundaries.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

import gbe_jax
from benchmarks import reference
from benchmarks.misorientation import AUSTENITE, SECTIONS, exact_junctions, fit, general_boundaries
from benchmarks.trace_fit import TraceFit
from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.inference.results import Fit
from gbe_jax.io.loading import load_dihedrals
from gbe_jax.simulation.sections import cut

CUTS = [(2000, 5.0), (6000, 5.0), (6000, 10.0), (19_000, 5.0)]  # junctions, and noise in degrees


def cases() -> Iterator[tuple[str, str, Fit]]:
    """A label, the name of the truth, and a misorientation fit."""
    junctions = exact_junctions()
    for count, noise in CUTS:
        label = f"{reference.label('ni_annealed')}, cut with {noise:g}° of noise"
        yield label, "ni_annealed", fit(cut(junctions[:count], noise=noise))
    # Each junction's crystals are turned together, which keeps all but the planes.
    seen = cut(junctions[:2000])
    turns = random_rotations(np.random.default_rng(0), len(seen))[:, None]
    base = fit(replace(seen, orientations=seen.orientations @ turns))
    yield "the first, with the planes scrambled", "ni_annealed", base
    if SECTIONS:
        yield "twelve sections of grown", "grown", fit(SECTIONS)


def main() -> None:
    columns = "data", "junctions", "held-out gain", "error without", "with", "coverage with"
    print(f"| {' | '.join(columns)} |\n{'| --- ' * len(columns)}|")
    for label, name, base in cases():
        boundaries, true = general_boundaries(name)
        start = gbe_jax.predict(base, boundaries, capillarity=False).to_dataframe()
        traces = TraceFit.of(base)
        changes, deviations = traces.changes(boundaries)
        without, found = start["energy"], start["energy"] + changes
        misses = [each / each.mean() - true / true.mean() for each in (without, found)]
        reach = np.hypot(start["upper"] - without, 1.96 * deviations) / found.mean()
        print(
            f"| {label} | {base.used.sum():,} "
            f"| {traces.gain.sum():.0f} ± {traces.gain.std() * len(traces.gain) ** 0.5:.0f} "
            f"| {misses[0].std():.3f} | {misses[1].std():.3f} "
            f"| {np.mean(np.abs(misses[1]) < reach):.0%} |",
            flush=True,
        )


def halves() -> None:
    """The austenite has no truth, but its two halves must agree."""
    seen = load_dihedrals(AUSTENITE)
    is_left = seen.positions[:, 0] < np.median(seen.positions[:, 0])
    asked = general_boundaries("ni_annealed")[0]
    (one, first), (other, second) = (
        TraceFit.of(fit(seen[rows])).changes(asked) for rows in (is_left, ~is_left)
    )
    agreeing = np.abs(one - other) < 1.96 * np.hypot(first, second)
    print(
        f"\nThe austenite's halves: the plane adds {one.std():.2f} and {other.std():.2f} "
        f"(root mean square), correlated at {np.corrcoef(one, other)[0, 1]:.2f}; "
        f"{agreeing.mean():.0%} agree."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", gbe_jax.ConvergenceWarning)
    warnings.simplefilter("ignore", gbe_jax.DataWarning)
    with jax.enable_x64(True):
        main()
        if AUSTENITE.exists():
            halves()
