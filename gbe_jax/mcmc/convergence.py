"""Whether the draws of a posterior can be trusted, and what to do if they cannot."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from gbe_jax.mcmc.diagnostics import rhat_and_ess

MOST_RHAT = 1.01
LEAST_ESS = 400
_MOST_REJECTED = 0.05


class Convergence(NamedTuple):
    """The worst diagnostics among the coefficients; NaN where there are too few draws to tell.

    `converged` judges R-hat and ESS alone. `advice` also speaks up about many rejections.
    """

    max_rhat: float
    min_ess_bulk: float
    rejected_share: float
    advice: str | None
    converged: bool


def assess(coefficients: np.ndarray, sample_stats: xr.Dataset, warmup: int) -> Convergence:
    """Judge draws of shape (chain, draw, ...)."""
    rhats, sizes = rhat_and_ess(coefficients)
    # A coefficient that the gauge pins has no R-hat, and says nothing against the others.
    rhat, ess = float(np.fmax.reduce(rhats, axis=None)), float(sizes.min())
    rejected = float(np.mean(sample_stats.get("rejected", 0)))
    draws = coefficients.shape[1]

    symptoms = [
        symptom
        for failed, symptom in [
            (math.isnan(rhat), "the chains are too short to judge, or never moved"),
            (rhat > MOST_RHAT, f"R-hat is {rhat:.4g} (it should be at most {MOST_RHAT})"),
            (
                ess < LEAST_ESS,
                f"bulk ESS is {int(np.nan_to_num(ess))} (it should reach {LEAST_ESS})",
            ),
        ]
        if failed
    ]
    rejections = (
        f"sampler rejected {rejected:.0%} of its trajectories, as it does when the posterior "
        "presses against a wall: check the input, and prefer the gauge 'mean'."
    )
    if not symptoms:
        # Chains can agree with each other and yet all be kept out of the same corner.
        caution = f"R-hat and ESS pass, but the {rejections}" if rejected > _MOST_REJECTED else None
        return Convergence(rhat, ess, rejected, caution, converged=True)

    # Both the shortfall in ESS and R-hat's excess over 1 shrink in proportion to the draws.
    shortfall = np.fmax(LEAST_ESS / ess, (rhat - 1) / (MOST_RHAT - 1))
    factor = np.clip(1.5 * np.nan_to_num(shortfall), 2, 10)
    enough = max(500, 100 * math.ceil(draws * factor / 100))
    if rhat > 1.1:
        remedy = f"Fit again with warmup {max(200, 2 * warmup)} and draws {enough}."
    else:
        remedy = f"Fit again with draws {enough}; resuming keeps the draws made so far."
    if rejected > _MOST_REJECTED:
        remedy += f" The {rejections}"
    advice = f"the chains have not converged: {' and '.join(symptoms)}. {remedy}"
    return Convergence(rhat, ess, rejected, advice, converged=False)
