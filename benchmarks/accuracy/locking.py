"""Materials whose boundaries lock in cusps, scored kind by kind."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import jax
import numpy as np

from benchmarks import reference, scoring, unseen_energies
from benchmarks.accuracy.commands import run_rival
from benchmarks.accuracy.figure import plot_against_truth
from benchmarks.accuracy.study import Row, Study, findings
from benchmarks.reference import Microstructure
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.csl import coincidences
from gbe_jax.crystal.cusps import Cusp, twins_of
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import CUBIC
from gbe_jax.inference.results import Fit

_HEXAGONAL = {"num_junctions": 10_000, "symmetry": "6/mmm", "noise": 5.0, "seed": 11}
_UNSEEN: dict[str, Any] = {"num_junctions": 5000, "noise": 4.0}
_REPEATED = {"annealed": "other_twin", "faceted": "facet"}  # the kind that noise blurs most
_REPEATED_JUNCTIONS, _REPEATED_NOISES = 4000, (3.0, 7.0)
_FIRST_SEED, _NUM_SEEDS = 100, 6  # the model was made on others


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


def mixed(study: Study) -> Iterator[Row]:
    """The coarse 3-D map, with twelve sections of the same material in one fit."""
    if study.data.is_dir():
        material = study.microstructure("grown_coarse")
        sections = study.data / "microstructures" / "sections"
        inputs: Any = [material.source, sections]
        yield from _by_kind(study, "with sections", material._replace(source=inputs), "mixed")


def unseen_cubic(study: Study) -> Iterator[Row]:
    """Two annealed metals with cusps at coincidences. The first did not set their prior.

    The coincidence boundaries are the symmetric tilts, the twist and two other planes of each Σ.
    """
    rng, matrices, normals = np.random.default_rng(0), [], []
    for each in (each for sigma in range(3, 50, 2) for each in coincidences(sigma)):
        mirrors = [twin.plane for twin in twins_of(Cusp("", each.matrix, None), CUBIC)]
        normals += (own := [*mirrors, each.axis.vector, *unit(rng.normal(size=(2, 3)))])
        matrices += [each.matrix] * len(own)
    special = Boundaries.from_crystal(np.array(matrices), np.array(normals))
    for energy in (unseen_energies.coincident_sites, unseen_energies.broken_bonds):
        options = reference.capped(_UNSEEN | {"energy": energy}, study.junctions)
        source, boundaries, energies, kinds = Microstructure.simulate(
            microstructure="annealed", **options
        )
        material = Microstructure(
            source,
            Boundaries.concatenate([boundaries, special]),
            np.append(energies, jax.vmap(energy)(special.misorientations, special.normals_crystal)),
            np.append(kinds, ["coincidence"] * len(special)),
        )
        yield from _by_kind(study, energy.__name__.replace("_", " "), material, energy.__name__)


def seeds(study: Study) -> Iterator[Row]:
    """Small materials from `gbe_jax.simulate`, with several seeds.

    The errors within one kind rise and fall together, so only many fits can test its intervals.
    """
    for (microstructure, kind), noise in product(_REPEATED.items(), _REPEATED_NOISES):
        options = {"num_junctions": _REPEATED_JUNCTIONS, "microstructure": microstructure}
        options = reference.capped(options, study.junctions)
        scores: dict[str, list[scoring.Score]] = {"general": [], "low_angle": [], kind: []}
        for seed in range(_FIRST_SEED, _FIRST_SEED + _NUM_SEEDS):
            material = Microstructure.simulate(noise=noise, seed=seed, **options)
            table, truth = on_general_scale(study.fit(material.source), material)
            for name, found in scores.items():
                rows = material.kinds == name
                found.append(scoring.score(table[:, rows], truth[rows]))
        for name, found in scores.items():
            errors, _, coverages, half_widths = np.transpose(found)
            error = np.sqrt(np.mean(errors**2))
            yield {
                "material": f"{microstructure}, {noise:.0f}°",
                "kind": name.replace("_", " "),
                "error": f"{error:.4f}",
                "coverage": f"{coverages.mean():.1%}",
                "least coverage": f"{coverages.min():.1%}",
                "half-width / error": f"{half_widths.mean() / error:.2f}",
            }


def on_general_scale(fit: Fit, material: Microstructure) -> tuple[np.ndarray, np.ndarray]:
    """`scoring.estimate` and the truth, each with a mean of 1 over the general boundaries."""
    is_general = material.kinds == "general"
    table = scoring.estimate(fit, material.boundaries, is_general)
    return table, material.energies / material.energies[is_general].mean()


def _by_kind(study: Study, label: str, material: Microstructure, name: str) -> Iterator[Row]:
    fit = study.fit(material.source)
    table, truth = on_general_scale(fit, material)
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
