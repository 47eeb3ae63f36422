"""A law as the prior's mean: β ~ w·(the law's coefficients) + the usual prior, with w learned.

The law is expressed in the basis, so a fit needs it no more once it is saved.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg

from gbe_jax.basis.field import BoundaryFunction
from gbe_jax.crystal.phases import Located
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.errors import InputError
from gbe_jax.inference.model import Model

_NUM_SEEN, _NUM_RANDOM, _NUM_NEAR, _NUM_NAMED = 4096, 4096, 512, 128
_NEAR_DEGREES = 12.0
_MISFIT = 0.005  # of the mean energy, that the basis is allowed
_MOST_UNDEFINED = 0.02  # as at the tips of cusps


def express(law: BoundaryFunction, model: Model) -> Float[np.ndarray, "coefficient"]:
    """The coefficients that come nearest to a law in the main phase, at a mean energy of 1."""
    field, rng = model.field, np.random.default_rng(0)
    field.require(0)

    def some(located: Located, count: int) -> Located:
        return located.take(rng.permutation(len(located.normals))[:count])

    def anywhere(matrices: np.ndarray) -> Located:
        return Located.of(matrices, unit(rng.normal(size=(len(matrices), 3))))

    seen = some(model.seen()[0], _NUM_SEEN)
    named = [some(each, _NUM_NAMED) for each in model.named().values() if not each.interfaces[0]]
    tips = [np.eye(3), *(each.misorientations[0] for each in named if len(each.normals) == 1)]
    turns = from_axis_angle(
        rng.normal(size=(_NUM_NEAR, 3)), rng.uniform(0.5, _NEAR_DEGREES, _NUM_NEAR)
    )
    parts = [
        seen,
        *named,
        anywhere(random_rotations(rng, _NUM_RANDOM)),
        *(anywhere(turns @ x) for x in tips),
    ]
    located = Located.concatenate(parts)

    energies = _evaluate(law, located)
    is_defined, mean = np.isfinite(energies), np.nan_to_num(energies[: len(seen.normals)]).mean()
    if is_defined.mean() < 1 - _MOST_UNDEFINED or not 0 < mean < np.inf:
        raise InputError(
            "the law must be finite, with a positive mean, at the measured boundaries and at any "
            "other: look for a 0/0, or an arccos of more than 1"
        )
    deviations = field.by_coefficient(lambda x: x.scale * (x.interface == 0 and not x.is_hidden))
    basis = field.at(located.take(is_defined)) * deviations
    gram = basis.T @ basis + _MISFIT**2 * np.eye(len(deviations))
    return deviations * linalg.solve(gram, energies[is_defined] @ basis / mean, assume_a="pos")


def probe(law: BoundaryFunction) -> Float[np.ndarray, "n"]:
    """Its values at a few boundaries, by which it is known again."""
    matrices = random_rotations(np.random.default_rng(0), 256)
    return _evaluate(law, Located.of(matrices, matrices[::-1, 0]))


def _evaluate(law: BoundaryFunction, located: Located) -> Float[np.ndarray, "n"]:
    expected = "mean must be a JAX function law(M, n) of a misorientation (3, 3) and a normal (3,)"
    try:
        at = jnp.asarray(located.misorientations), jnp.asarray(located.normals)
        energies = jax.lax.map(lambda each: jnp.asarray(law(*each), float), at, batch_size=256)
    except TypeError as error:
        raise InputError(f"{expected}, written with jax.numpy, but it failed: {error}") from error
    if energies.ndim > 1:
        raise InputError(f"{expected} that returns one number, not shape {energies.shape[1:]}")
    return np.asarray(energies)
