"""Whether the draws of a posterior can be trusted, and what to do if they cannot."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gbe_jax.mcmc.diagnostics import rhat_and_ess

MOST_RHAT = 1.01
LEAST_ESS = 400
RHAT_APART = 1.1  # above this the chains lie in different places, and more draws will not do
MOST_REJECTED = 0.05
_MOSTLY_REJECTED = 0.5  # a block that hardly moves could otherwise pass for a constant


class Convergence(NamedTuple):
    """The worst diagnostics among all that was sampled; NaN where the draws cannot tell.

    Attributes:
        worst: the entry that is furthest from passing, such as 'beta[12]'.
        symptoms: each way in which the chains fail, as a clause.
        advice: the symptoms and their remedy. Chains that have converged get some too, if many
            of their trajectories were rejected.
    """

    max_rhat: float
    min_ess_bulk: float
    worst: str | None
    rejected_share: float
    symptoms: tuple[str, ...]
    advice: str | None

    @property
    def converged(self) -> bool:
        return not self.symptoms


def assess(
    variables: Mapping[Any, ArrayLike],
    sample_stats: Mapping[Any, ArrayLike],
    warmup: int,
) -> Convergence:
    """Judge every sampled variable, each of shape (chain, draw, ...), by R-hat and bulk ESS.

    An entry that is constant, as when an equality pins it, says nothing and is passed over.
    """
    arrays = {str(name): np.asarray(draws) for name, draws in variables.items()}
    names, rhats, sizes = _diagnose(arrays)
    rejected = float(np.mean(np.asarray(sample_stats.get("rejected", 0))))
    rejections = _describe_rejections(sample_stats, rejected)

    rhat, ess, worst, shortfall = math.nan, math.nan, None, 0.0
    symptoms = [f"{name} is not finite" for name in arrays if not np.isfinite(arrays[name]).all()]
    if names:
        # Both the shortfall in ESS and R-hat's excess over 1 shrink in proportion to the draws.
        shortfalls = np.maximum(LEAST_ESS / sizes, (rhats - 1) / (MOST_RHAT - 1))
        rhat, ess = float(rhats.max()), float(sizes.min())
        worst, shortfall = names[shortfalls.argmax()], shortfalls.max()
    else:
        symptoms.append("the chains are too short to judge, or never moved")
    if rhat > MOST_RHAT:
        where = names[rhats.argmax()]
        symptoms.append(f"R-hat is {rhat:.4g} for {where} (it should be at most {MOST_RHAT})")
    if ess < LEAST_ESS:
        where = names[sizes.argmin()]
        symptoms.append(f"bulk ESS is {int(ess)} for {where} (it should reach {LEAST_ESS})")
    if rejected > _MOSTLY_REJECTED:
        symptoms.append("most trajectories were rejected")

    if symptoms:
        num_draws = max((draws.shape[1] for draws in arrays.values()), default=0)
        enough = max(500, 100 * math.ceil(num_draws * np.clip(1.5 * shortfall, 2, 10) / 100))
        if rhat > RHAT_APART:
            remedy = f"Fit again with warmup {max(200, 2 * warmup)} and draws {enough}."
        else:
            remedy = f"Fit again with draws {enough}; resuming keeps the draws made so far."
        advice = f"the chains have not converged: {' and '.join(symptoms)}. {remedy}"
        advice += rejections and f" The {rejections}"
    else:
        # Chains can agree with each other and yet all be kept out of the same corner.
        advice = rejections and f"R-hat and ESS pass, but the {rejections}"
    return Convergence(rhat, ess, worst, rejected, tuple(symptoms), advice or None)


def _diagnose(arrays: dict[str, np.ndarray]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The name, R-hat and ESS of each entry that has them."""
    names, columns = [], []
    for name, draws in arrays.items():
        varies = _varies(draws)
        names += [f"{name}{index.tolist() or ''}" for index in np.argwhere(varies)]
        columns.append(draws[:, :, varies])
    if not names:
        return [], np.empty(0), np.empty(0)
    rhats, sizes = rhat_and_ess(np.concatenate(columns, axis=2))
    (known,) = np.nonzero(~np.isnan(rhats))
    return [names[index] for index in known], rhats[known], sizes[known]


def _varies(draws: np.ndarray) -> np.ndarray:
    """Which entries change by more than their own rounding, and than that of their neighbours."""
    least, most = (np.asarray(end, float) for end in (draws.min((0, 1)), draws.max((0, 1))))
    sizes = np.maximum(most, -least)
    epsilon = np.finfo(draws.dtype).eps if draws.dtype.kind == "f" else 0
    with np.errstate(invalid="ignore"):
        return most - least > np.maximum(8 * epsilon * sizes, 1e-12 * sizes.max(initial=0))


def _describe_rejections(sample_stats: Mapping[Any, ArrayLike], rejected: float) -> str:
    """A clause about the rejections and their chief cause, if they are many."""
    if rejected <= MOST_REJECTED:
        return ""
    capped, diverging = (
        np.mean(np.asarray(sample_stats.get(cause, 0))) for cause in ("capped", "diverging")
    )
    causes = {
        "ran out of bounces, as when the posterior presses against a wall": capped,
        "met a number that is not finite": diverging,
        "ended beyond a wall, as when the posterior presses against one": (
            rejected - capped - diverging
        ),
    }
    return (
        f"sampler rejected {rejected:.0%} of its trajectories. Most "
        f"{max(causes, key=causes.__getitem__)}: check the input, and prefer the gauge 'mean'."
    )
