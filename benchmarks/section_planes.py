"""What `fit_planes` adds to a misorientation fit: python -m benchmarks.section_planes

Both are scored against the full energies of general boundaries.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import gbe_jax
from benchmarks import reference, scoring
from benchmarks.misorientation import AUSTENITE, SECTIONS, exact_junctions, fit, general_boundaries
from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.inference.planes import add_planes
from gbe_jax.inference.results import Fit
from gbe_jax.simulation.sections import cut

CUTS = [(2000, 5.0), (6000, 5.0), (6000, 10.0)]  # junctions, and noise in degrees
Truth = tuple[gbe_jax.Boundaries, np.ndarray]


def cases() -> Iterator[tuple[str, Fit, Truth | None]]:
    junctions, truth = exact_junctions(), general_boundaries("ni_annealed")
    for count, noise in CUTS:
        label = f"{reference.label('ni_annealed')}, cut with {noise:g}° of noise"
        yield label, fit(cut(junctions[:count], noise=noise)), truth
    # Each junction's crystals are turned together, which keeps all but the planes.
    seen = cut(junctions[:6000])
    turns = random_rotations(np.random.default_rng(0), len(seen))[:, None]
    scrambled = replace(seen, orientations=seen.orientations @ turns)
    yield "the same with 5°, and the planes scrambled", fit(scrambled), truth

    made, energies = gbe_jax.simulate(6000, symmetry="6/mmm", seed=5)
    yield "hexagonal, cut with 5° of noise", fit(cut(made)), (made.boundaries, energies.ravel())
    if SECTIONS:
        yield "twelve sections of grown", fit(SECTIONS), general_boundaries("grown")
        yield "austenite", fit(AUSTENITE), None


def describe(found: Fit, truth: Truth | None) -> str:
    if truth is None:
        return "no truth"
    boundaries, energies = truth
    table = scoring.estimate(found, boundaries, np.arange(len(energies)))
    score = scoring.score(table, energies / energies.mean())
    return f"error {score.error:.3f}, slope {score.slope:.2f}, coverage {score.coverage:.0%}"


def main() -> None:
    for label, base, truth in cases():
        print(f"{label}, {base.used.sum():,} junctions\n  without: {describe(base, truth)}")
        try:
            traced = add_planes(base)
        except gbe_jax.InputError as error:
            print(f"  refused: {error}", flush=True)
            continue
        gain = "{:.0f} ± {:.0f}".format(
            *(traced.fixed[f"held_out_gain{x}"] for x in ("", "_error"))
        )
        print(f"  with: {describe(traced, truth)}; held-out gain {gain}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gbe_jax.ConvergenceWarning)
    warnings.simplefilter("ignore", gbe_jax.DataWarning)
    main()
