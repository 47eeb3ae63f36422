"""What each mechanism and tuned constant of the likelihood and the discrepancy is there for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np

import gbe_jax
from benchmarks import scoring
from benchmarks.accuracy.locking import on_general_scale
from benchmarks.accuracy.study import Row, Study
from benchmarks.reference import STAND_INS, Microstructure
from gbe_jax.basis import tables
from gbe_jax.cusps import locking
from gbe_jax.cusps.locking import Locks
from gbe_jax.data.junctions import Junctions
from gbe_jax.inference import discrepancy, placing
from gbe_jax.observations import balance, blurring, normals, triples
from gbe_jax.observations.normals import NOISE_PRIOR, Normals


class Ablation(NamedTuple):
    """`owner.name` becomes `value`, in a fit to a set or to its first `junctions`."""

    change: str
    owner: Any
    name: str
    value: Any
    input: str
    kind: str = "general"
    junctions: int | None = None


def _without(place: int) -> Any:
    """The noise's prior, with one of its variances held at zero."""
    is_chosen = np.arange(4) == place
    mean, deviation = np.where(is_chosen, [[-30], [1e-3]], NOISE_PRIOR[1:])
    return NOISE_PRIOR._replace(mean=mean, deviation=deviation)


def _unspread(frame: list[np.ndarray], _errors: Any) -> list[list[np.ndarray]]:
    return [frame[:2]] * 2


_HARD = property(lambda locks: 1.0 * (locks.is_locked | locks.is_held))
_SOFT = property(lambda locks: np.maximum(locks.probabilities, locks.is_held))
_VAGUE = NOISE_PRIOR._replace(deviation=10 * NOISE_PRIOR.deviation)
_ROUGH, _NOISY = "ni_annealed_rough", "simulated, 15°"

ABLATIONS = [
    Ablation(*each)  # type: ignore[arg-type]
    for each in (
        ("the basis read at the measured directions", placing, "_NEAR_ENOUGH", np.inf, "faceted"),
        ("sites moved however little", placing, "_OF_NOISE", 0.0, _NOISY),
        ("one placement only", placing, "_MOST_PLACEMENTS", 1, "faceted", "facet"),
        ("bumps not averaged", tables, "_either_side", _unspread, "pure_again"),
        ("cusps not blurred", locking, "RIGID_TURN", 0.0, "faceted", "facet"),
        ("no turn in the averaging", triples, "RIGID_TURN", 0.0, "pure_again"),
        ("all locks decided", Locks, "indeterminacy", _HARD, "faceted", "facet"),
        ("no twin's lock decided", Locks, "indeterminacy", _SOFT, _ROUGH, "coherent_twin"),
        ("two twins that meet not held", locking, "_NEAR_WIDTHS", 0, _ROUGH, "sigma3"),
        ("grazing tilts locked", locking, "_GRAZING", 1e-9, _ROUGH),
        ("a lean four times as wide", normals, "_LEAN", 1.8, "faceted", "facet"),
        ("stiffnesses unbounded", balance, "_STIFFEST", 1e3, "faceted", "facet"),
        ("normal noise", normals, "FEWEST_DEGREES_OF_FREEDOM", 1e3, "ni_twinned"),
        ("no floor under the noise", normals, "_FLOOR", 0.0, "morawiec"),
        ("no imagined junction", normals, "IMAGINED_NOISE", 1e-4, "ni_noisy", "general", 5),
        ("a vague prior on the noise", Normals, "noise_prior", _VAGUE, "ni_noisy", "general", 30),
        ("no torque in the noise", Normals, "noise_prior", _without(2), "pure_again"),
        ("stated errors ignored", Normals, "noise_prior", _without(1), "grown_coarse"),
        ("no fine part of ε", discrepancy, "_THINNING", 1, "ni_twinned"),
        ("ε not growing with depth", discrepancy, "_GROWTH", 0.0, "ni_twinned"),
        ("no limit on that growth", discrepancy, "_MOST_GROWTH", np.inf, "pure", "coherent_twin"),
        ("ε not bounded by the energy", discrepancy, "_MOST_SHARE", 1e9, _ROUGH, "coherent_twin"),
        ("no ε for what noise erases", triples, "_USUAL_CONTRAST", 0.0, _NOISY),
        ("no ε at resolved cusps", blurring, "_SHARE", 0.0, _ROUGH, "sigma3"),
        ("no least unseen cusp", discrepancy, "_UNSEEN_DEPTH", 0.0, "fe_annealed", "coincidence"),
    )
]


def ablations(study: Study) -> Iterator[Row]:
    """Each cell has the figure with the change, and in brackets that of the default."""
    defaults: dict[tuple[str, int | None], dict[str, scoring.Score]] = {}
    for each in ABLATIONS if study.data.is_dir() else []:
        if not study.chosen([each.input]):
            continue
        own = replace(study, junctions=each.junctions or study.junctions)
        if (key := (each.input, each.junctions)) not in defaults:
            defaults[key] = _scores(own, each.input)
        with _changed(each):
            changed, default = _scores(own, each.input)[each.kind], defaults[key][each.kind]
        formats = {"error": ".4f", "slope": ".2f", "coverage": ".0%", "half_width": ".3f"}
        yield {
            "change": each.change,
            "input": each.input + f", {each.junctions} junctions" * bool(each.junctions),
            "kind": each.kind.replace("_", " "),
        } | {
            name.replace("_", "-"): f"{getattr(changed, name):{x}} ({getattr(default, name):{x}})"
            for name, x in formats.items()
        }


@contextmanager
def _changed(ablation: Ablation) -> Iterator[None]:
    """Compiled programs hold the constants that they were traced with."""
    jax.clear_caches()
    with patch.object(ablation.owner, ablation.name, ablation.value):
        yield
    jax.clear_caches()


def _scores(study: Study, name: str) -> dict[str, scoring.Score]:
    if name == _NOISY:
        junctions, truth = gbe_jax.simulate(3000, noise=15.0)
        material = _all_general(junctions, junctions, truth)
    elif name in STAND_INS:
        (fitted, _), (every, truth) = study.load(name), replace(study, junctions=None).load(name)
        material = _all_general(fitted, every, truth)
    else:
        material = study.microstructure(name)
    table, truth = on_general_scale(study.fit(material.source), material)
    rows = {kind: material.kinds == kind for kind in set(material.kinds)}
    return {kind: scoring.score(table[:, own], truth[own]) for kind, own in rows.items()}


def _all_general(fitted: Junctions, scored: Junctions, truth: np.ndarray) -> Microstructure:
    return Microstructure(fitted, scored.boundaries, truth.ravel(), np.full(truth.size, "general"))
