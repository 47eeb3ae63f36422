"""Mistakes in sections and tables of angles. Each finder yields its warnings.

A twin or a low-angle boundary pulls weakly, so the angle opposite it is the widest of the three.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np
from jaxtyping import Bool
from scipy import special

from gbe_jax.crystal.conventions import PAIRINGS
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.errors import name_junctions

_WEAK_DEGREES = 8.0
_FEWEST, _DOUBT = 20, 1e-3
_LEAST_WIDEST = 0.5  # the share of twins opposite the widest angle, even on a smoothed mesh
_LEAST_TWIN_SHARE = 0.02  # of boundaries; ten times that of chance
_UNLIKE_SHARES = 5.0


def repeated(dihedrals: Dihedrals, numbers: np.ndarray) -> Iterator[str]:
    if len(rows := np.flatnonzero(dihedrals.originals != np.arange(len(dihedrals)))):
        yield (
            f"{name_junctions(numbers[rows])}: a repeat of an earlier junction, which counts once. "
            "Check whether a file was given or joined twice."
        )


def misordered(dihedrals: Dihedrals, is_twin: Bool[np.ndarray, "junction 3"]) -> Iterator[str]:
    is_low = (dihedrals.disorientations < _WEAK_DEGREES) & (dihedrals.interfaces == 0)
    has_twins = is_twin.mean() > _LEAST_TWIN_SHARE
    is_weak = is_twin if has_twins else is_low
    if (count := (rows := is_weak.sum(axis=1) == 1).sum()) < _FEWEST:
        return
    weak, widest = is_weak[rows].argmax(axis=1), dihedrals.angles[rows].argmax(axis=1)
    hits = {order: np.sum(np.take(order, weak) == widest) for order in permutations(range(3))}
    own = hits[0, 1, 2]
    best = max(hits, key=hits.__getitem__)
    kind = "twins" if has_twins else "low angles"
    symptom = (
        f"the wide angles do not lie opposite the {kind}: only {own / count:.0%} of the widest do"
    )
    if special.bdtr(own, own + hits[best], 0.5) < _DOUBT / 5:
        shifts = {
            tuple((k + _sense(dihedrals) * n) % 3 for k in range(3)): x for x, n in PAIRINGS.items()
        }
        remedy = (
            f"Read it with --pairing {shifts[best]}, or leave out the --pairing that was given"
            if best in shifts
            else "Put the angles' columns in the order " + ", ".join(str(k + 1) for k in best)
        )
        yield f"{symptom}, but {hits[best] / count:.0%} would in another order. {remedy}."
    elif has_twins and special.bdtr(own, count, _LEAST_WIDEST) < _DOUBT and own < 0.42 * count:
        yield (
            f"{symptom}, as by chance. angle_k must be the angle inside grain k, opposite boundary "
            "k; MTEX's triplePoints.angles are in another order. Give the map itself instead."
        )


def _sense(dihedrals: Dihedrals) -> int:
    """A pairing moves the angles in a table of grains, and otherwise the boundaries."""
    return 1 if np.isfinite(dihedrals.orientations).any() else -1


def unlike(names: list[str], twins: list[Bool[np.ndarray, "junction 3"]]) -> Iterator[str]:
    """Inputs whose shares of twins are far apart."""
    counts = [(each.any(axis=1).sum(), len(each)) for each in twins]
    shares = [count / max(size, 1) for count, size in counts]
    low, high = np.argmin(shares), np.argmax(shares)
    if (
        counts[high][0] >= _FEWEST
        and special.bdtr(*counts[low], shares[high] / _UNLIKE_SHARES) < _DOUBT
    ):
        yield (
            f"{shares[high]:.0%} of the junctions of {names[high]} have a twin, but only "
            f"{shares[low]:.0%} of {names[low]}'s. If they are unlike materials or states, fit "
            "each apart, or use `compare`."
        )
