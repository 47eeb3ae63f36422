"""How well a model predicts junctions that it has not seen."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from gbe_jax._compilation import quick_jit
from gbe_jax.data.junctions import Junctions
from gbe_jax.inference import placing
from gbe_jax.inference.assembly import alike
from gbe_jax.inference.estimation import values_at
from gbe_jax.inference.learning import Learned
from gbe_jax.inference.model import Gauge, Model, Tabulated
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
    whole = [model.tabulate(batch) for batch in model.batches()]
    places = [model.sources[x.batch.source].places[x.batch.rows] for x in whole]
    gauge, found = Gauge.of(model, whole), [dict[int, np.ndarray]() for _ in priors]
    for fold in range(folds.max() + 1):
        progress(fold)
        left_out = [np.flatnonzero(folds[own] == fold) for own in places]
        for scores, prior in zip(found, priors, strict=True):
            tables = dict(enumerate(map(_without, whole, left_out)))
            estimate, noises, *_ = placing.converge(model, tables, gauge, jax.device_put(prior))
            for at, ((design, observation), rows) in enumerate(
                zip((table.part for table in tables.values()), left_out, strict=True)
            ):
                values = values_at(design, gauge, estimate.contrasts)
                own = _score(observation, values, noises[at], estimate.inflation, score)
                scores.update(zip(places[at][rows].tolist(), np.asarray(own)[rows], strict=True))
    return [np.array([scores[place] for place in range(len(folds))]) for scores in found]


@single_threaded_blas()
def gain_over_constant(learned: Learned, tested: Junctions) -> Float[np.ndarray, "junction"]:
    """In the log density of new junctions. Needs float64."""
    model, gauge = alike(learned.model, tested), learned.gauge
    estimate = learned.estimate._replace(inflation=jax.device_put(np.ones(())))
    gains = np.empty(len(tested))
    for batch in model.batches():
        tables = {0: model.tabulate(batch)}
        observation, known = tables[0].part.observation, learned.groups.get(batch.group)
        noise = known.marginal.origin if known else jax.device_put(observation.noise_prior.mean)
        placing.place(model, tables, 0, noise, gauge, estimate)
        design, observation = tables[0].part
        values = values_at(design, gauge, estimate.contrasts)
        own = _score(observation, values, noise, estimate.inflation, _gain)
        gains[batch.rows] = np.asarray(own)[: len(batch.rows)]
    return gains


def _gain(observation: Any, values: Values, noise: Array) -> Array:
    return observation.gain(values, observation.for_each(noise))


def log_prob(observation: Observation, values: Values, noise: Array) -> Array:
    """A `Score`."""
    return observation.log_prob(values, observation.for_each(noise))


def _without(table: Tabulated, rows: Int[np.ndarray, "n"]) -> Tabulated:
    """Weights of zero leave the shapes, and so the compiled code, as they are."""
    weights = np.array(table.part.observation.weights)
    weights[rows] = 0
    return table.voting(jax.device_put(weights))


@partial(quick_jit, static_argnames="score")
def _score(
    observation: Observation, values: Values, noise: Array, inflation: Array, score: Score
) -> Array:
    return score(observation.about(values, observation.for_each(noise), inflation), values, noise)
