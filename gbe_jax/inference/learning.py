"""From a model to a normal approximation of its posterior, a batch of junctions at a time."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.crystal.phases import Located
from gbe_jax.data.mixed import AnyJunctions
from gbe_jax.inference import estimation, placing
from gbe_jax.inference.assembly import Choices, assemble
from gbe_jax.inference.design import Design
from gbe_jax.inference.estimation import Equations, Estimate, Judged
from gbe_jax.inference.likelihood import Likelihood
from gbe_jax.inference.marginals import Marginal
from gbe_jax.inference.model import Batch, Gauge, Model, Part, Tabulated
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.inference.walls import lowest_of, nearest_to_zero
from gbe_jax.observations.observation import Changes, Values
from gbe_jax.observations.source import Findings, Fitted, Review
from gbe_jax.threads import single_threaded_blas

_NUM_PROBES = 15  # draws that the checks, and the choice of walls, look at


class Solution(NamedTuple):
    """With the prior and the noise at their estimates and no walls, β = origin + factor·z.

    Attributes:
        deviations: a few draws of factor·z.
    """

    contrasts: Gaussian
    origin: Float[Array, "coefficient"]
    factor: Float[Array, "coefficient contrast"]
    deviations: Float[Array, "coefficient draw"]


class Group(NamedTuple):
    """Junctions that share a noise.

    Attributes:
        prefix: of its variables. Those of the leading group have none.
        names, marginal: of its parameters. The marginal's origin is their estimate.
    """

    prefix: str
    names: tuple[str, ...]
    marginal: Marginal


class _Reviewed(NamedTuple):
    """What is kept of a batch once its table is gone.

    Attributes:
        lowest: as `nearest_to_zero` gives them.
        total: the sum of the basis over its boundaries.
    """

    review: Review
    lowest: tuple[Located, np.ndarray]
    total: Float[np.ndarray, "coefficient"]


class Learned(NamedTuple):
    """All that sampling a model, and describing it, need.

    Attributes:
        groups: in the order of their names, which is that of any dictionary in JAX.
        moves: of each round of the iteration, in posterior deviations.
        mean_basis: takes β to the mean observed energy.
        findings, shares: each source's, and its share in what the junctions determine.
        lowest: the boundaries whose energy could most easily reach zero.
        batches, parts: as they were placed, and those that are still on the device.
    """

    model: Model
    gauge: Gauge
    estimate: Estimate
    equations: Equations
    solution: Solution
    groups: dict[str, Group]
    moves: list[float]
    mean_basis: Float[np.ndarray, "coefficient"]
    findings: list[Findings]
    shares: Float[np.ndarray, "source"]
    lowest: Located
    batches: list[Batch]
    parts: dict[int, Part]

    def likelihoods(self) -> Iterator[tuple[Batch, Likelihood]]:
        """Each batch's, about the estimate."""
        for number, batch in enumerate(self.batches):
            part = self.parts.get(number) or self.model.tabulate(batch).part
            noise, estimate = self.groups[batch.group].marginal.origin, _for(batch, self.estimate)
            yield batch, _judge(part, noise, self.gauge, estimate.inflation, self.solution)[0]


def learn(junctions: AnyJunctions, choices: Choices) -> Learned:
    """Assemble a model and fit it, and again if that disproves a cusp. Needs float64."""
    while True:
        learned = learn_model(assemble(junctions, choices))
        if not (false := frozenset().union(*(each.disproved for each in learned.findings))):
            return learned
        del learned  # with its tables
        choices = choices._replace(without=choices.without | false)


@single_threaded_blas()
def learn_model(model: Model) -> Learned:
    """Iterate on the first batches, weigh the rest by the result, and iterate on their sum."""
    field, batches = model.field, model.batches()
    tables = {at: model.tabulate(batch) for at, batch in enumerate(batches) if batch.is_first}
    gauge = Gauge.of(model, [*tables.values()])
    estimate, own, equations, moves = placing.converge(model, tables, gauge, Prior.of(field))
    noises = {batches[at].group: noise for at, noise in zip(tables, own, strict=True)}
    white = _probes(field.num_coefficients - 1)
    solution = _solve(equations, estimate.prior, gauge, white)

    # They are kept unless they would crowd out the rest.
    parts = {at: table.part for at, table in tables.items() if len(tables) == len(batches)}
    groups, reviewed = dict[str, Group](), {}
    for at in sorted(range(len(batches)), key=lambda at: at not in tables):
        batch, judge = batches[at], _for(batches[at], estimate)
        if not batch.is_first:
            tables[at] = model.tabulate(batch)
            placing.place(model, tables, at, noises[batch.group], gauge, judge)
        table = tables.pop(at)
        batches[at] = table.batch
        likelihood, judged, changes = _judge(
            table.part, noises[batch.group], gauge, judge.inflation, solution
        )
        reviewed[at] = _keep(table, len(batch.rows), _review(judged, likelihood.anchor, changes))
        if batch.is_first:
            marginal = Marginal.of_noise(judged, likelihood.anchor, judge.inflation)
            prefix, names = f"{batch.group}_" * bool(groups), judged.observation.noise_prior.names
            groups[batch.group] = Group(prefix, names, marginal)
        else:
            _, more = estimation.weigh(table.part, noises[batch.group], gauge, judge, 0)
            equations = [estimation.total([*equations, more])]
        del table, likelihood  # before the next is made
    if not parts:
        estimate, further = estimation.settle(estimate, equations)
        moves += further

    reviews = [_gathered(at, batches, reviewed) for at in range(len(model.sources))]
    solution = _solve(equations, estimate.prior, gauge, white)
    mean_basis = np.sum([each.total for each in reviewed.values()], axis=0) / (
        3 * model.num_junctions
    )
    origin, deviations = jax.device_get((solution.origin, solution.deviations))
    scale = mean_basis @ origin
    fitted = Fitted(field, origin / scale, deviations / scale, jax.device_get(noises))
    leverages = np.array([review["leverage"].sum() + 1e-12 for review in reviews])
    return Learned(
        model=model,
        gauge=gauge,
        estimate=estimate,
        equations=estimation.total(equations),
        solution=solution,
        groups=dict(sorted(groups.items())),
        moves=moves,
        mean_basis=mean_basis,
        findings=[a.findings(b, fitted) for a, b in zip(model.sources, reviews, strict=True)],
        shares=leverages / leverages.sum(),
        lowest=lowest_of([each.lowest for each in reviewed.values()]),
        batches=batches,
        parts=parts,
    )


def with_equations(learned: Learned, more: Equations, prior: Prior) -> Learned:
    """With further observations that are linear in the energy. The junctions' stay as they are."""
    equations = [estimation.total([learned.equations, more])]
    estimate, moves = estimation.settle(learned.estimate._replace(prior=prior), equations)
    solution = _solve(equations, estimate.prior, learned.gauge, _probes(len(prior.levels)))
    moves = learned.moves + moves if learned.moves[-1] < estimation.TOLERANCE else learned.moves
    return learned._replace(
        estimate=estimate, equations=equations[0], solution=solution, moves=moves
    )


def _probes(count: int) -> Float[np.ndarray, "contrast draw"]:
    return np.random.default_rng(0).normal(size=(count, _NUM_PROBES))


def _for(batch: Batch, estimate: Estimate) -> Estimate:
    """Later batches are new to the estimate, so their residuals are errors already."""
    return estimate if batch.is_first else estimate._replace(inflation=jax.device_put(np.ones(())))


def _keep(table: Tabulated, count: int, padded: dict[str, Array]) -> _Reviewed:
    review = {name: np.asarray(rows)[:count] for name, rows in padded.items()}
    lowest = nearest_to_zero(table.sites, table.places, review.pop("clearance"))
    return _Reviewed(review, lowest, np.asarray(table.sums)[0])


def _gathered(source: int, batches: list[Batch], reviewed: dict[int, _Reviewed]) -> Review:
    """In the order of the source's junctions."""
    own = [number for number, batch in enumerate(batches) if batch.source == source]
    order = np.argsort(np.concatenate([batches[number].rows for number in own]))
    return jax.tree.map(
        lambda *rows: np.concatenate(rows)[order], *(reviewed[at].review for at in own)
    )


@quick_jit
@full_precision()
def _solve(equations: list[Equations], prior: Prior, gauge: Gauge, white: Array) -> Solution:
    gram, moment, _ = estimation.total(equations)
    contrasts = Gaussian.of(gram, moment, prior.variances)
    factor = gauge.change(contrasts.factor)
    return Solution(contrasts, gauge.coefficients(contrasts.mean), factor, factor @ white)


def _judge(
    part: Part, noise: Array, gauge: Gauge, inflation: Array, solution: Solution
) -> tuple[Likelihood, Judged, Changes]:
    """About a solution's origin."""
    values, changes = _probe(part.design, gauge, solution.origin, solution.deviations)
    judged = estimation.judge(part.observation, values, noise, inflation, 0)
    own = judged.observation, judged.quadratic.weights
    return Likelihood(part.design, *own, values, gauge), judged, changes


@partial(quick_jit, effort="loops")
def _probe(
    design: Design, gauge: Gauge, origin: Array, deviations: Array
) -> tuple[Values, Changes]:
    values = design(jnp.column_stack([origin, deviations]) * gauge.is_seen[:, None])
    return values[..., 0], jnp.moveaxis(values[..., 1:], -1, 0)


@quick_jit
@full_precision()
def _review(judged: Judged, values: Values, changes: Changes) -> dict[str, Array]:
    observation, noise, _, quadratic = judged
    whitened = jnp.einsum("jrk,djk->djr", quadratic.roots, changes[..., : quadratic.roots.shape[2]])
    leverages = jnp.sum(whitened**2, axis=2).mean(axis=0)
    return {
        "weight": quadratic.weights,
        "leverage": leverages,
        "clearance": values * jax.lax.rsqrt(jnp.mean(changes**2, axis=0) + 1e-30),
    } | observation.review(values, changes, observation.for_each(noise), quadratic, leverages)
