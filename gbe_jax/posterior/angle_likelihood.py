"""The likelihood of a saved misorientation fit, rebuilt."""

import jax
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.inference.misorientation.likelihood import AngleLikelihood, AngleNoise, twin_errors
from gbe_jax.inference.results import Fit

_DRAWS = 64  # in one product


def likelihood_of(fit: Fit, rows: np.ndarray | slice = slice(None)) -> AngleLikelihood:
    """At some of the used junctions."""
    seen, is_twin = fit.dihedrals, fit.fixed["twin_kind"].to_numpy() > 0
    heights = fit.fixed["twin_height"].to_numpy()[rows]
    likelihood = AngleLikelihood.of(seen[rows], is_twin[rows], heights, fit.settings["columnar"])
    # With z = 1, the pulls of release 0.2 act as contrast errors do.
    errors = twin_errors(seen, is_twin) + fit.pulls[:, None]
    return likelihood._replace(contrast_errors=jax.device_put(errors[rows]))


def pointwise(fit: Fit, rows: np.ndarray) -> Float[np.ndarray, "draw row"]:
    """The weighted terms that were sampled. Needs float64."""
    draws, boundaries = fit.coefficients, fit.dihedrals[rows].boundaries
    # The parts of the noise that the data had no use for were not kept.
    unused = dict.fromkeys(AngleNoise._fields, 1.0) | {"stray_share": 0.0}
    noise = [np.resize(fit.posterior.get(name, unused[name]), len(draws)) for name in unused]
    values = fit.field.values(boundaries.misorientations, boundaries.normals_crystal)
    terms = _at_draws(likelihood_of(fit, rows), values, draws, AngleNoise(*jax.device_put(noise)))
    return fit.fixed["weight"].to_numpy()[rows] * np.asarray(terms)


@jax.jit
def _at_draws(likelihood: AngleLikelihood, values: Array, beta: Array, noise: AngleNoise) -> Array:
    def at_draw(draw: tuple[Array, AngleNoise]) -> Array:
        return likelihood((values @ draw[0]).reshape(-1, 3), draw[1])

    return jax.lax.map(at_draw, (beta, noise), batch_size=_DRAWS)
