"""Several samples in one model: a shared energy, and differences that vanish if nothing changed.

    βₛ = shared + Σ_c H[s, c]·difference_c

The columns of H are orthonormal and sum to zero, so no sample is special. Each level of the
differences has a τ of its own. Every sample keeps its noise, its locks and its microscope: its
likelihood is taken to second order about its own estimate, as in a fit of it alone. Junctions
cannot see a factor on all energies, so every βₛ has the same mean over one set of boundaries.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from scipy import linalg

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.terms import Bias, Level
from gbe_jax.crystal.phases import Located
from gbe_jax.cusps.twinning import Twinning
from gbe_jax.data.mixed import AnyJunctions, split
from gbe_jax.errors import InputError
from gbe_jax.inference import discrepancy, estimation, gibbs
from gbe_jax.inference.assembly import Choices, assemble
from gbe_jax.inference.estimation import Equations, Estimate
from gbe_jax.inference.learning import Learned, learn
from gbe_jax.inference.marginals import Marginal
from gbe_jax.inference.model import Gauge, Model
from gbe_jax.inference.preparing import level_name
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.inference.quantities import SAMPLE, sample_of
from gbe_jax.inference.walls import confine
from gbe_jax.mcmc.problem import Draw, Problem
from gbe_jax.mcmc.walls import Walls
from gbe_jax.observations.source import GENERAL, line_weights
from gbe_jax.threads import single_threaded_blas

MOST_COEFFICIENTS = 9000
"""Over all samples. Their factorisation takes 3 GB."""

_CHANGE = 0.25  # a difference's prior scale, over that of the level which it changes


class Joint(NamedTuple):
    """A posterior that is ready to sample.

    Attributes:
        named: the kinds of boundary in all samples together.
        samples: for each, what `Discrepancy.of` reads, and what its own fit found.
    """

    problem: Problem
    named: dict[str, Located]
    samples: list[xr.Dataset]


@single_threaded_blas()
def join_samples(samples: list[AnyJunctions], pooled: AnyJunctions, choices: Choices) -> Joint:
    """For usable junctions of one material. `pooled` chooses the terms. Needs float64."""
    model = assemble(pooled, choices._replace(tells_coherent=all(map(_tells_coherent, samples))))
    field, count = model.field, len(samples)
    _require_comparable(model, count)
    each = []
    for junctions in samples:
        each.append(learn(junctions, choices._replace(field=field)))
        each[-1].parts.clear()  # their tables are most of the memory

    general = _general(model)
    unit = (at_general := sample_of(field, general, 2 * SAMPLE)).mean(axis=0)
    gauge = _gauge(field, unit)
    mixing = np.column_stack([np.ones(count), linalg.helmert(count).T])
    levels = _levels(field, count)
    equations = _stacked([_regauged(x.equations, x.solution, x.gauge, gauge) for x in each], mixing)
    estimate, moves = estimation.settle(Estimate.start(Prior.of_levels(levels)), [equations])
    posterior, origins, factors, response = _solve(equations, estimate.prior, gauge, mixing)

    candidates = linalg.block_diag(*(field.at(x.lowest) for x in each))
    region = confine(candidates, origins.ravel(), factors.reshape(-1, factors.shape[-1]))
    rows = np.asarray(region.rows)
    origins, factors = jax.device_get((origins, factors))
    walls = Walls(jax.device_put((rows @ np.vstack(factors), rows @ origins.ravel())))
    marginal = Marginal.of_scales(estimate.prior, posterior, tuple(x.size for x in levels))
    scale = unit @ origins[0]
    origins, factors = origins / scale, factors / scale
    learned = dict.fromkeys(level for level in levels if level.is_learned)
    last_move = max(moves[-1], *(x.moves[-1] for x in each))
    problem = Problem(
        field=field,
        data=gibbs.Target(marginal, response, walls, region.anchor),
        init=gibbs.init,
        sweep=gibbs.sweep,
        mode=dict,
        dims={"beta": ("sample", "coefficient"), "level_scale": ("level",)},
        warmup=100,
        draws=500,
        fixed=xr.Dataset({"is_settled": np.int8(last_move < estimation.TOLERANCE)}),
        labels={"level": [level_name(level, field.material) for level in learned]},
        read=partial(_read, origins, factors),
    )
    bases, shares = discrepancy.samples_of(model), _changed_shares(at_general, origins, factors)
    described = [_describe(*own, bases, unit) for own in zip(each, shares, origins, strict=True)]
    return Joint(problem, model.named() | {GENERAL: general}, described)


def _tells_coherent(junctions: AnyJunctions) -> bool:
    """If one sample cannot, its "other" twins would differ from the others' with no change."""
    if (dihedrals := split(junctions)[1]) is None:
        return True
    twinning = Twinning.find(dihedrals, line_weights(dihedrals.triplets()))
    return bool(twinning.is_coherent.any() or not twinning.is_twin.any())


def _require_comparable(model: Model, count: int) -> None:
    if model.ties().any():
        raise InputError("no junction ties some phases to the rest: compare each with --phase")
    if (size := count * model.field.num_coefficients) > MOST_COEFFICIENTS:
        raise InputError(
            f"{count} samples need {size:,} coefficients, more than the limit of "
            f"{MOST_COEFFICIENTS:,}: compare fewer at a time, or one --phase"
        )


def _general(model: Model) -> Located:
    if not len((general := model.sources[0].general()).normals):
        raise InputError(
            "the samples have no general boundary to set the scale: measure more junctions"
        )
    return general


def _gauge(field: Expansion, unit: Float[np.ndarray, "coefficient"]) -> Gauge:
    if not unit[0]:
        raise InputError("the commonest interface has no general boundary: compare one --phase")
    seen, centres = 1 - field.is_hidden, field.by_coefficient(lambda level: float(level.centre))
    sets = np.zeros(len(unit), int)
    return Gauge(*jax.device_put(((unit * seen / unit[0])[None], sets[:1], sets, centres, seen)))


def _levels(field: Expansion, count: int) -> list[Level]:
    """The shared ones, and then those of each difference. A bias is each sample's own."""
    biases = [level for term in field.terms if isinstance(term, Bias) for level in term.levels]
    shared, changes = [], []
    for level in field.levels[1:]:
        is_own = level in biases
        shared.append(level._replace(scale=level.scale / count**0.5) if is_own else level)
        is_learned = not (is_own or level.is_hidden)
        scale = level.scale * (1 if is_own else _CHANGE)
        changes.append(
            level._replace(name=f"change in {level.name}", scale=scale, is_learned=is_learned)
        )
    return shared + changes * (count - 1)


@partial(quick_jit, effort="loops")
@full_precision()
def _regauged(equations: Equations, solution: Any, own: Gauge, common: Gauge) -> Equations:
    """In the common gauge's contrasts. The likelihood sees β less its part along the estimate."""
    estimate, contrasts = solution.origin, solution.contrasts.mean
    ratio = (common.means[0] @ estimate) / (1 + common.means[0] @ common.centres)

    def seen(beta: Float[Array, "coefficient n"]) -> Float[Array, "contrast n"]:
        along = (own.means @ beta / (own.means @ estimate)[:, None])[own.sets]
        return ratio * (beta - estimate[:, None] * along)[1:]

    moves = seen(common.change(jnp.eye(len(contrasts))))
    start = seen(common.coefficients(0 * contrasts)[:, None])[:, 0]
    slope = equations.moment - equations.gram @ (contrasts + start)
    return Equations(moves.T @ equations.gram @ moves, slope @ moves, equations.num_equations)


@quick_jit
def _stacked(equations: list[Equations], mixing: Float[Array, "sample part"]) -> Equations:
    pairs = zip(equations, mixing, strict=True)
    return estimation.total(
        [
            Equations(jnp.kron(jnp.outer(row, row), gram), jnp.kron(row, moment), count)
            for (gram, moment, count), row in pairs
        ]
    )


@partial(quick_jit, effort="loops")
@full_precision()
def _solve(
    equations: Equations, prior: Prior, gauge: Gauge, mixing: Float[Array, "sample part"]
) -> tuple[
    Gaussian, Float[Array, "sample coefficient"], Float[Array, "sample coefficient white"], Array
]:
    """The posterior, each sample's β = origin + factor·z, and the response of z to each τ."""
    posterior = Gaussian.of(equations.gram, equations.moment, prior.variances)
    mean, factor = (
        jnp.tensordot(mixing, x.reshape(len(mixing), -1, *x.shape[1:]), 1) for x in posterior
    )
    return (
        posterior,
        jax.vmap(gauge.coefficients)(mean),
        jax.vmap(gauge.change)(factor),
        prior.response(posterior),
    )


def _changed_shares(
    basis: np.ndarray, origins: np.ndarray, factors: np.ndarray
) -> Float[np.ndarray, "sample"]:
    """How much of the energy's variation each sample does not share with the first.

    What is too fine for the basis is taken to have changed by as much.
    """
    squares = np.mean(((origins[1:] - origins[0]) @ basis.T) ** 2, axis=1)
    squares += np.mean(np.sum((basis[::8] @ (factors[1:] - factors[0])) ** 2, axis=2), axis=1)
    shares = np.minimum(np.sqrt(squares) / (np.std(basis @ origins[0]) + 1e-9), 1)
    return np.append(shares.max(), shares) / 2**0.5  # a difference has one from each side


def _describe(
    learned: Learned, share: float, estimate: np.ndarray, bases: list[np.ndarray], unit: np.ndarray
) -> xr.Dataset:
    """With the discrepancy on the scale of general boundaries."""
    origin, found = np.asarray(learned.solution.origin), learned.findings[0].fixed or xr.Dataset()
    factor = (learned.mean_basis @ origin) / (unit @ origin)
    unresolved = factor * discrepancy.describe(learned, bases, share)
    group, readings = next((n, x) for n, x in learned.findings[0].readings.items())
    return unresolved.assign_coords(energy=factor * unresolved["energy"]).assign(
        **{name: found[name] for name in ("held_out_ratio", "held_out_error") if name in found},
        estimate=("coefficient", estimate),
        noise_degrees=readings["noise_degrees"](np.asarray(learned.groups[group].marginal.origin)),
    )


def _read(
    origins: np.ndarray, factors: np.ndarray, draws: Draw, stream: int
) -> dict[str, np.ndarray]:
    beta = origins + np.tensordot(draws["position"], factors, (-1, -1))
    return {"beta": beta, "level_scale": np.exp(draws["parameters"])}
