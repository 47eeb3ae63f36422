"""Stretches of a set that were written in another way than the rest: people join files."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gbe_jax.data.comparison import Comparison
from gbe_jax.data.junctions import Junctions
from gbe_jax.evaluation.checks.quick_fit import (
    QuickModel,
    crystal_features,
    line_means,
    sample_features,
)
from gbe_jax.evaluation.checks.readings import (
    FEWEST_LINES,
    LEAST_GAIN,
    compare_readings,
    name_options,
    other_readings,
    reread,
    sample_lines,
)

_MOST_SCORED, _MOST_BLOCKS = 20_000, 3
# Every stretch gets a chance, so the bar is higher than for a whole set.
_STANDARD_ERRORS = 4.5


class Block(NamedTuple):
    """Consecutive junctions, and the same as they fit best."""

    rows: slice
    reading: Junctions


def best_stretch(scores: Float[np.ndarray, "n"]) -> tuple[slice, float]:
    """The consecutive entries with the largest sum, and that sum."""
    sums = np.concatenate([[0], np.cumsum(scores)])
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    start = stop - int(sums[stop::-1].argmin())
    return slice(start, stop), float(sums[stop] - sums[start])


def find_blocks(junctions: Junctions, triplets: Int[np.ndarray, "junction"]) -> list[Block]:
    """The stretches that fit the rest of the set only if they are read in another way.

    A model of the whole set gains little or nothing at misread junctions. The stretch where it
    falls furthest short is tried under each reading, with the same model.
    """
    rows = np.arange(len(junctions))[:: len(junctions) // _MOST_SCORED + 1]
    blocks: list[Block] = []
    while len(blocks) < _MOST_BLOCKS and (found := _worst_block(junctions[rows], triplets[rows])):
        inside = rows[found.rows]
        blocks.append(Block(slice(inside[0], inside[-1] + 1), found.reading))
        rows = np.setdiff1d(rows, inside)
    return sorted(blocks, key=lambda block: block.rows.start)


def describe_blocks(
    blocks: list[Block], rest: Junctions, given: Junctions, indices: Int[np.ndarray, "usable"]
) -> str:
    """Advice for a set that was read as `given`. Its blocks count along the `indices`."""
    parts = [
        f"{name_stretch(indices[rows], given, about=True)} fit best {_way(reading, given)}"
        for rows, reading in blocks
    ]
    return (
        f"the junctions are not all written alike: {', '.join(parts)}, and the rest "
        f"{_way(rest, given)}. Check how each part was written, and convert them to one convention."
    )


def name_stretch(indices: np.ndarray, junctions: Junctions, *, about: bool = False) -> str:
    """'junctions 301 to 600', with the input that they came from if they are about all of it."""
    first, last, origin = indices[0], indices[-1], ""
    if (sources := junctions.sources) is not None:
        source = np.bincount(sources[first : last + 1]).argmax()
        members = np.flatnonzero(sources == source)
        shared = ((first <= members) & (members <= last)).sum()
        if shared > 0.7 * max(len(members), last + 1 - first):
            first, last, origin, about = members[0], members[-1], f" (input {source + 1})", False
    return f"junctions {'from about ' * bool(about and first)}{first + 1:,} to {last + 1:,}{origin}"


def name_runs(mask: Bool[np.ndarray, "junction"], junctions: Junctions) -> str:
    """The junctions in a mask, as stretches if they come in a few."""
    indices = np.flatnonzero(mask)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 3) + 1)
    if len(runs) > _MOST_BLOCKS:
        return f"{len(indices):,} junctions, from junction {indices[0] + 1:,} on"
    return " and ".join(name_stretch(run, junctions) for run in runs)


def _way(reading: Junctions, given: Junctions) -> str:
    return f"with {options}" if (options := name_options(reading, given)) else "as they were read"


def _worst_block(junctions: Junctions, triplets: np.ndarray) -> Block | None:
    if len(np.unique(triplets)) < 2 * FEWEST_LINES:
        return None
    chosen, lines = sample_lines(triplets)
    model = QuickModel.fit(junctions[chosen], lines, crystal_features, sample_features)
    losses = model.losses(junctions)
    blind = QuickModel.fit(junctions[chosen], lines, sample_features).losses(junctions)
    rows, _ = best_stretch(losses - blind + 0.7 * (blind - losses).mean())
    if len(np.unique(triplets[rows])) < FEWEST_LINES:
        return None

    suspects = junctions[rows][:: (rows.stop - rows.start) // 2000 + 1]
    others = other_readings(suspects, any_symmetry=False)
    best = min(others, key=lambda each: model.losses(each).mean())
    reading = reread(junctions, best.read_as, best.symmetry)
    other = model.losses(reading)
    sharper, _ = best_stretch(losses - other)
    lines = np.unique(triplets[sharper], return_inverse=True)[1]
    if lines.max(initial=0) + 1 >= FEWEST_LINES:
        found, *rivals = (line_means(each[sharper], lines) for each in (other, losses, blind))
        gains = [Comparison.of(found, rival) for rival in rivals]
        if all(gain.is_better(_STANDARD_ERRORS) and gain.ratio < 1 - LEAST_GAIN for gain in gains):
            return Block(sharper, reading)
    # Another crystal has energies of its own, so it takes a fit of its own.
    alone = compare_readings(junctions[rows], triplets[rows]).reading
    return Block(rows, alone) if alone and alone.symmetry != junctions.symmetry else None
