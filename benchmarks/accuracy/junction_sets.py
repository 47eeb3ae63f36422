"""Smooth equilibria: the error, and whether the posterior's draws hold the truth."""

import time
from collections.abc import Iterator

import numpy as np

import gbe_jax
from benchmarks import reference, scoring, unseen_energies
from benchmarks.accuracy.study import Row, Study, findings
from gbe_jax.data.junctions import Junctions
from gbe_jax.inference.results import Fit

_TEXTURED = {"num_junctions": 5000, "noise": 3.0, "texture": 10.0, "seed": 13}
_UNSEEN = {"num_junctions": 10_000, "energy": unseen_energies.tetragonal, "noise": 4.0}


def junctions(study: Study) -> Iterator[Row]:
    """At the fitted boundaries, with a mean energy of 1. Coverage is by the draws' quantiles.

    `textured` is from `gbe_jax.simulate`, with grains scattered by 10° around one orientation.
    """
    for name in study.chosen(reference.STAND_INS):
        yield _fit_first(study, study.label(name), *study.load(name))
    for name in study.chosen(["textured"]):
        options = reference.capped(_TEXTURED, study.junctions)
        yield _fit_first(study, name, *gbe_jax.simulate(**options))


def subsets(study: Study) -> Iterator[Row]:
    """The same from the first 300 junctions. A near partner may be any boundary of the set."""
    for name in study.chosen(reference.STAND_INS):
        yield _fit_first(study, study.label(name), *study.load(name), count=300)


def held_out(study: Study) -> Iterator[Row]:
    """At the last fifth of each set, from a fit to the rest."""
    for name in study.chosen(reference.STAND_INS):
        whole, truth = study.load(name)
        split = len(whole) * 4 // 5
        fit, rows = study.fit(whole[:split]), np.arange(3 * split, truth.size)
        yield {"set": study.label(name)} | _scores(fit, whole, truth, rows)


def unseen_tetragonal(study: Study) -> Iterator[Row]:
    """A smooth tetragonal energy that nothing was tuned on."""
    made = gbe_jax.simulate(symmetry="4/mmm", **reference.capped(_UNSEEN, study.junctions))
    for count in (None, 300):
        yield _fit_first(study, "tetragonal", *made, count=count)


def samplers(study: Study) -> Iterator[Row]:
    """The default sampler and `full_gibbs`, with two chains each, on the first 1,000 junctions.

    Gaps and widths are of the field without its discrepancy, at every boundary. The gap between
    the means is in the full sampler's deviations, and `chance` is what its own chains' gap implies.
    """
    for name in study.chosen(reference.STAND_INS) if study.sets else ["ni_noisy"]:
        whole, truth = study.load(name)
        first, energies = whole[:1000], []
        for sampler, is_full in [("default", False), ("full Gibbs", True)]:
            began = time.perf_counter()
            fit = study.fit(first, chains=2, full_gibbs=is_full)
            row = {"set": study.label(name), "sampler": sampler}
            row["seconds"] = f"{time.perf_counter() - began:.0f}"
            yield row | _scores(fit, whole, truth, np.arange(3 * len(first)))
            at = first.boundaries.misorientations, first.boundaries.normals_crystal
            energies.append(fit.coefficients @ np.asarray(fit.field.values(*at)).T)

        default, full = energies
        gaps = (default.mean(axis=0) - full.mean(axis=0)) / full.std(axis=0)
        one, other = (chain.mean(axis=0) / full.std(axis=0) for chain in np.split(full, 2))
        low, median, high = np.quantile(default.std(axis=0) / full.std(axis=0), [0.05, 0.5, 0.95])
        yield {
            "set": study.label(name),
            "root mean square gap": f"{np.sqrt(np.mean(gaps**2)):.2f}",
            "chance": f"{np.sqrt(np.mean((one - other) ** 2)) / 2:.2f}",
            "largest gap": f"{np.abs(gaps).max():.2f}",
            "default width / full width": f"{median:.2f}",
            "its 5% to 95%": f"{low:.2f} to {high:.2f}",
        }


def _fit_first(
    study: Study, label: str, whole: Junctions, truth: np.ndarray, count: int | None = None
) -> Row:
    fit = study.fit(whole[:count])
    rows = np.flatnonzero(fit.used.repeat(3))
    return {"set": label} | _scores(fit, whole, truth, rows) | findings(fit)


def _scores(fit: Fit, whole: Junctions, truth: np.ndarray, rows: np.ndarray) -> Row:
    """At some boundaries of a set whose first junctions were fitted."""
    fitted, boundaries = np.flatnonzero(fit.used.repeat(3)), whole.boundaries
    truth = truth.ravel() / truth.ravel()[fitted].mean()
    table = scoring.estimate(fit, boundaries[: max(rows[-1], fitted[-1]) + 1], fitted)
    score = scoring.score(table[:, rows], truth[rows])
    coverage = scoring.cover(fit, boundaries, truth, rows, whole.symmetry)
    return {
        "junctions": f"{fit.used.sum():,}",
        "error": f"{score.error:.4f}",
        "a constant's": f"{truth[rows].std():.3f}",
        "slope": f"{score.slope:.3f}",
        "half-width / error": f"{score.half_width / score.error:.2f}",
        "coverage": f"{coverage.energies:.1%}",
        "lowest tenth": f"{coverage.lowest_tenth:.1%}",
        "near differences": f"{coverage.near:.1%}",
        "far differences": f"{coverage.far:.1%}",
        "near is": f"{coverage.near_degrees:.1f}°",
    }
