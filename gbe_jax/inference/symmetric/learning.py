"""From junctions to an estimate, a batch at a time."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.inference.symmetric import estimation, unseen
from gbe_jax.inference.symmetric.batch import Batch, Forces
from gbe_jax.inference.symmetric.constraints import nearest_to_zero
from gbe_jax.inference.symmetric.equations import Equations, damping, uncentre
from gbe_jax.inference.symmetric.estimation import Estimate
from gbe_jax.inference.symmetric.locking import Locks, Trap, blurs
from gbe_jax.inference.symmetric.residuals import Residuals
from gbe_jax.inference.symmetric.search import find_cusps, too_wide, usual_cusps
from gbe_jax.threads import inheriting, single_threaded_blas

BATCH = 24_000
"""The most junctions whose basis is in memory at once."""

_NUM_PROBES = 16  # draws that the checks, and the choice of walls, look at
_SAMPLE = 2048  # boundaries


class Learned(NamedTuple):
    """An estimate, with all that sampling from it and describing it need.

    Attributes:
        cusps, traps: those that the junctions show, and those of them that hold boundaries.
        moves: of each round of the iteration, in posterior deviations.
        origin, factor: β = origin + factor·z for white z, with the scales fixed and no walls.
        deviations: a few draws of factor·z.
        mean_basis: takes β to the mean observed energy.
        noise: the typical error of a normal, in radians.
        candidates: the basis at the boundaries whose energy could reach zero.
        sample: the basis at some boundaries whose plane the likelihood sees.
        batch: the junctions with their basis, unless they took several batches.
    """

    field: SymmetricField
    cusps: list[Cusp]
    traps: list[Trap]
    locks: Locks
    weights: Float[np.ndarray, "junction"]
    estimate: Estimate
    moves: list[float]
    equations: Equations
    posterior: Gaussian
    origin: Float[Array, "coefficient"]
    factor: Float[Array, "coefficient contrast"]
    deviations: Float[Array, "coefficient draw"]
    mean_basis: Float[np.ndarray, "coefficient"]
    residuals: Residuals
    noise: float
    candidates: Float[Array, "candidate coefficient"]
    sample: Float[Array, "boundary coefficient"]
    batch: Batch | None


def line_weights(junctions: Junctions) -> Float[np.ndarray, "junction"]:
    """The records of one triple line share one vote."""
    lines = junctions.triplets()
    return 1 / np.bincount(lines)[lines]


def choose_field(
    junctions: Junctions, cusps: list[Cusp], locks: Locks, size: int | None = None
) -> SymmetricField:
    """With cones at these cusps, and at those that cannot be ruled out."""
    offered = {cusp.name: cusp for cusp in usual_cusps(junctions.symmetry) + cusps}
    return SymmetricField.from_boundaries(
        junctions.boundaries,
        junctions.symmetry,
        list(offered.values()),
        unknown=unseen.twins(junctions, cusps),
        size=size,
        is_seen=locks.is_seen.ravel(),
    )


@single_threaded_blas()
def learn(junctions: Junctions, field: SymmetricField | None = None) -> Learned:
    """Find the cusps of usable junctions and fit, again if that disproves one. Needs float64."""
    weights = line_weights(junctions)
    cusps, traps = find_cusps(junctions, weights)
    while True:
        locks = Locks.of(junctions, traps)
        chosen = field or choose_field(junctions, cusps, locks)
        with ThreadPoolExecutor(1) as pool:
            # Every caller goes on to predict, so a spare core compiles that meanwhile.
            pool.submit(inheriting(chosen.values), np.eye(3)[None], np.eye(3)[:1])
            learned = _learn_with(chosen, cusps, traps, locks, junctions, weights)
        if not (false := too_wide(traps, learned.noise)):
            return learned
        del learned  # with its basis
        cusps = [cusp for cusp in cusps if cusp.name not in false]
        traps = [trap for trap in traps if trap.cusp.name not in false]


def _learn_with(
    field: SymmetricField,
    cusps: list[Cusp],
    traps: list[Trap],
    locks: Locks,
    junctions: Junctions,
    weights: Float[np.ndarray, "junction"],
) -> Learned:
    """Iterate on the first batch, weigh every batch by the result, and iterate on their sums."""
    num_batches = -(-len(junctions) // BATCH)
    parts = [np.arange(first, len(junctions), num_batches) for first in range(num_batches)]
    white = np.random.default_rng(0).normal(size=(field.num_coefficients - 1, _NUM_PROBES))
    sums, findings, candidates = [], [], []
    for number, rows in enumerate(parts):
        batch = Batch.build(field, junctions[rows], locks[rows], traps, weights[rows])
        if number == 0:
            estimate, moves, gram = estimation.converge(batch, Prior.of(field))
        # The other batches are new to the estimate, so their residuals are errors already.
        judge = (
            estimate._replace(inflation=jnp.ones_like(estimate.inflation)) if number else estimate
        )
        weighing = estimation.weigh(batch, judge)
        equations = estimation.normal_equations(batch, judge, weighing, None if number else gram)
        if number == 0:
            posterior, origin, factor = _solve(estimate, equations)
            deviations, sample = _probe(batch, factor, white, _some_seen(locks[rows]))
        sums.append((equations, _total(batch, locks[rows].is_locked)))
        findings.append(Residuals.of(batch, judge, weighing, origin, deviations))
        candidates.append(nearest_to_zero(batch.entries, origin, deviations))
        kept = batch if num_batches == 1 else None
        del batch  # before the next is built

    equations, total = jax.tree.map(lambda first, *rest: sum(rest, first), *sums)
    if num_batches > 1:
        more: list[float] = []
        while estimation.is_moving(more):
            estimate, move = estimation.refit(estimate, equations)
            more.append(float(move))
        moves += more
        posterior, origin, factor = _solve(estimate, equations)
        deviations = factor @ white
    total = np.asarray(total) + unseen.total(field, locks, junctions)
    order = np.argsort(np.concatenate(parts))
    residuals = jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *findings)
    noise = residuals.noise(locks, weights)
    fading = damping(field, noise, np.median(blurs(junctions, traps)))
    depths = unseen.expected_depths(field)
    correction, origin = _correct(equations, fading, depths, origin, factor, posterior)
    return Learned(
        field=field,
        cusps=cusps,
        traps=traps,
        locks=locks,
        weights=weights,
        estimate=estimate._replace(correction=correction),
        moves=moves,
        equations=equations,
        posterior=posterior,
        origin=origin,
        factor=factor,
        deviations=deviations,
        mean_basis=total / (3 * len(junctions)),
        residuals=residuals,
        noise=noise,
        candidates=jnp.concatenate(candidates),
        sample=sample,
        batch=kept,
    )


def _some_seen(locks: Locks) -> np.ndarray:
    seen = np.flatnonzero(locks.is_seen | ~locks.is_seen.any())
    return np.resize(np.random.default_rng(0).permutation(seen), _SAMPLE)


@quick_jit
@full_precision()
def _solve(estimate: Estimate, equations: Equations) -> tuple[Gaussian, Array, Array]:
    """The contrasts' posterior, and its mean and factor for the field's own coefficients."""
    posterior = Gaussian.of(*equations.for_contrasts(), estimate.prior.variances)
    origin = uncentre(jnp.append(1.0, posterior.mean), estimate.centring)
    return (
        posterior,
        origin,
        uncentre(jnp.pad(posterior.factor, ((1, 0), (0, 0))), estimate.centring),
    )


@quick_jit
@full_precision()
def _probe(batch: Batch, factor: Array, white: Array, boundaries: Array) -> tuple[Array, Array]:
    return factor @ white, batch.entries[batch.measured.ravel()[boundaries], 0]


@quick_jit
def _total(batch: Batch, is_locked: Array) -> Float[Array, "coefficient"]:
    """The sum of the basis over the boundaries, each where it probably lies."""
    locked = is_locked[None].astype(batch.locks.dtype)
    return batch.pull_back(Forces(1 - locked, 0 * locked, 0 * locked, locked))[0]


@quick_jit
@full_precision()
def _correct(
    equations: Equations,
    fading: Array,
    depths: Array,
    origin: Array,
    factor: Array,
    posterior: Gaussian,
) -> tuple[Array, Array]:
    """Δ, and the mean that it moves: by the derivatives' tilts, and down in unseen cusps."""
    correction = factor @ ((fading * equations.tilts[1])[1:] @ posterior.factor) - depths
    return correction, origin + correction
