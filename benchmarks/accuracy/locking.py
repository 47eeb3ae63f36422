"""Materials whose boundaries lock in cusps, scored kind by kind."""

from collections.abc import Iterator

from benchmarks import reference, scoring, unseen_energies
from benchmarks.accuracy.commands import run_rival
from benchmarks.accuracy.figure import plot_against_truth
from benchmarks.accuracy.study import Row, Study, findings
from benchmarks.reference import Microstructure

_HEXAGONAL = {"num_junctions": 10_000, "symmetry": "6/mmm", "noise": 5.0, "seed": 11}
_UNSEEN = {"num_junctions": 5000, "energy": unseen_energies.broken_bonds, "noise": 4.0}


def microstructures(study: Study) -> Iterator[Row]:
    """At the true boundaries, with a mean energy of 1 over the general ones.

    `hexagonal` is an annealed metal from `gbe_jax.simulate`.
    """
    for name in study.chosen(reference.microstructure_names(study.data)):
        yield from _by_kind(study, study.label(name), study.microstructure(name), name)
    for name in study.chosen(["hexagonal"]):
        options = reference.capped(_HEXAGONAL, study.junctions)
        yield from _by_kind(
            study, name, Microstructure.simulate(microstructure="annealed", **options), name
        )


def unseen_cubic(study: Study) -> Iterator[Row]:
    """An annealed metal with five coincidence cusps and with grooves. Nothing was tuned on it."""
    options = reference.capped(_UNSEEN, study.junctions)
    material = Microstructure.simulate(microstructure="annealed", **options)
    return _by_kind(study, "broken bonds", material, "broken_bonds")


def _by_kind(study: Study, label: str, material: Microstructure, name: str) -> Iterator[Row]:
    fit, is_general = study.fit(material.source), material.kinds == "general"
    table = scoring.estimate(fit, material.boundaries, is_general)
    truth = material.energies / material.energies[is_general].mean()
    for kind in sorted(set(material.kinds), key=lambda kind: (kind != "general", kind)):
        rows = material.kinds == kind
        score = scoring.score(table[:, rows], truth[rows])
        row = {
            "input": label,
            "kind": kind.replace("_", " "),
            "boundaries": f"{rows.sum():,}",
            "true mean": f"{truth[rows].mean():.3f}",
            "fitted mean": f"{table[0, rows].mean():.3f}",
            "error": f"{score.error:.4f}",
            "coverage": f"{score.coverage:.1%}",
            "half-width / error": f"{score.half_width / score.error:.2f}",
        }
        overall = {"slope": f"{score.slope:.3f}", "a constant's error": f"{truth[rows].std():.3f}"}
        overall |= findings(fit)
        yield row | (overall if kind == "general" else dict.fromkeys(overall, ""))

    if name == "ni_annealed":
        estimates = {"gbe-jax": table[0]}
        if study.rival:
            estimates["TJ2GBE"] = run_rival(study, study.file(name, material.source))[1]
        path = study.output / "estimate-against-truth.png"
        plot_against_truth(truth, material.kinds, estimates, path)
