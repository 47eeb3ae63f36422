"""The likelihood of a saved misorientation fit, rebuilt."""

import jax
import numpy as np
from jaxtyping import Array, Float

from gbe_jax.inference.misorientation.likelihood import AngleLikelihood, AngleNoise
from gbe_jax.inference.results import Fit

_DRAWS = 64  # in one product


def likelihood_of(fit: Fit) -> AngleLikelihood:
    kinds, heights = (fit.fixed[name].to_numpy() for name in ("twin_kind", "twin_height"))
    likelihood = AngleLikelihood.of(fit.dihedrals, kinds > 0, heights, fit.settings["columnar"])
    # With z = 1, the pulls of release 0.2 act as contrast errors do.
    errors = np.asarray(likelihood.contrast_errors) + fit.pulls[:, None]
    return likelihood._replace(contrast_errors=jax.device_put(errors))


def pointwise(fit: Fit, rows: np.ndarray) -> Float[np.ndarray, "draw row"]:
    """The weighted terms that were sampled. Needs float64."""
    draws, boundaries = fit.coefficients, fit.dihedrals.boundaries
    # The parts of the noise that the data had no use for were not kept.
    unused = dict.fromkeys(AngleNoise._fields, 1.0) | {"stray_share": 0.0}
    noise = [np.resize(fit.posterior.get(name, unused[name]), len(draws)) for name in unused]
    values = fit.field.values(boundaries.misorientations, boundaries.normals_crystal)
    terms = _at_draws(likelihood_of(fit), rows, values, draws, AngleNoise(*jax.device_put(noise)))
    return fit.fixed["weight"].to_numpy()[rows] * np.asarray(terms)


@jax.jit
def _at_draws(
    likelihood: AngleLikelihood, rows: Array, values: Array, beta: Array, noise: AngleNoise
) -> Array:
    def at_draw(draw: tuple[Array, AngleNoise]) -> Array:
        return likelihood((values @ draw[0]).reshape(-1, 3), draw[1])[rows]

    return jax.lax.map(at_draw, (beta, noise), batch_size=_DRAWS)
