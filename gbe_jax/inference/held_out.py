"""Cross-validation of one model, whose table then serves every fold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Int

from gbe_jax._compilation import quick_jit
from gbe_jax.inference.estimation import converge, values_at
from gbe_jax.inference.model import Gauge, Model, Part
from gbe_jax.inference.prior import Prior
from gbe_jax.observations.observation import Observation, Values
from gbe_jax.threads import single_threaded_blas

Score = Callable[[Observation, Values, Array], Array]
"""(observation, values, noise) → a row for each junction."""


@single_threaded_blas()
def held_out(
    model: Model,
    folds: Int[np.ndarray, "junction"],
    score: Score,
    priors: Sequence[Prior],
    progress: Callable[[int], None] = lambda fold: None,
) -> list[np.ndarray]:
    """Under each prior, each junction's score as the other folds predict it. Needs float64.

    A junction that several sources observe has the score of the last.
    """
    batches = model.batches()
    tables = [model.tabulate(batch) for batch in batches]
    places = [model.sources[batch.source].places[batch.rows] for batch in batches]
    gauge, found = Gauge.of(model.field, tables), [dict[int, np.ndarray]() for _ in priors]
    for fold in range(folds.max() + 1):
        progress(fold)
        # Weights of zero leave a fold out, and the shapes, and so the compiled code, as they are.
        parts = [_without(x.part, folds[at] == fold) for x, at in zip(tables, places, strict=True)]
        for scores, prior in zip(found, priors, strict=True):
            estimate, noises, *_ = converge(parts, gauge, jax.device_put(prior))
            for part, noise, at in zip(parts, noises, places, strict=True):
                values = values_at(part.design, gauge, estimate.contrasts)
                rows = np.flatnonzero(folds[at] == fold)
                own = np.asarray(
                    _score(part.observation, values, noise, estimate.inflation, score)
                )[rows]
                scores.update(zip(at[rows].tolist(), own, strict=True))
    return [np.array([scores[place] for place in range(len(folds))]) for scores in found]


def _without(part: Part, is_left_out: np.ndarray) -> Part:
    weights = np.array(part.observation.weights)
    weights[np.flatnonzero(is_left_out)] = 0
    return part._replace(observation=replace(part.observation, weights=jax.device_put(weights)))


@partial(quick_jit, static_argnames="score")
def _score(
    observation: Observation, values: Values, noise: Array, inflation: Array, score: Score
) -> Array:
    return score(observation.about(values, inflation), values, noise)
