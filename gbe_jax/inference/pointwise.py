"""The model of a saved fit, learned again, and its terms at the saved draws."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.basis.expansion import Expansion
from gbe_jax.cusps.saving import load_cusps, load_traps
from gbe_jax.inference.assembly import Choices, assemble
from gbe_jax.inference.learning import learn_model
from gbe_jax.inference.likelihood import Likelihood
from gbe_jax.inference.model import Model
from gbe_jax.inference.results import Fit
from gbe_jax.observations.source import Rows
from gbe_jax.paper.additive import model as additive

_DRAWS = 32  # in one product


def model_of(fit: Fit) -> Model:
    """With the fit's own field and cusps."""
    assert isinstance(fit.field, Expansion)
    cusps, columnar = (load_cusps(fit.fixed), load_traps(fit.fixed)), fit.settings.get("columnar")
    return assemble(fit.junctions[fit.used], Choices(False, bool(columnar), fit.field, cusps))


def pointwise(fit: Fit) -> Iterator[tuple[Rows, Float[np.ndarray, "draw junction"]]]:
    """Some used junctions at a time, with their terms. A junction's terms add. Needs float64."""
    draws = fit.coefficients
    if not isinstance(fit.field, Expansion):
        yield np.arange(fit.used.sum()), additive.pointwise(fit.triples, fit.field, fit.posterior)
        return
    learned = learn_model(model_of(fit))
    for batch, likelihood in learned.likelihoods():
        # Earlier formats kept no draws of some noises, and had other parameters for others.
        group = learned.groups[batch.group]
        saved: Any = fit.posterior.get(f"{group.prefix}noise_parameter")
        if saved is None or saved.shape[-1] != len(group.names):
            saved = group.marginal.origin
        terms = _at_draws(likelihood, draws, np.resize(saved, (len(draws), len(group.names))))
        places = learned.model.sources[batch.source].places[batch.rows]
        yield places, np.asarray(terms)[:, : len(places)]


@jax.jit
def _at_draws(likelihood: Likelihood, beta: Array, noises: Array) -> Array:
    def at_draw(draw: tuple[Array, Array]) -> Array:
        return likelihood(likelihood.values(draw[0]), draw[1])

    return jax.lax.map(at_draw, (beta, noises), batch_size=_DRAWS)
