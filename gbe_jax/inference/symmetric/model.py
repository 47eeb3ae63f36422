"""The symmetric model's posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import linalg

from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.inference.problem import Draw, Problem
from gbe_jax.inference.symmetric import regression
from gbe_jax.inference.symmetric.batch import uncentre
from gbe_jax.inference.symmetric.detail import unresolved_detail
from gbe_jax.inference.symmetric.learning import Learned, learn
from gbe_jax.inference.symmetric.noise import IMAGINED_NOISE
from gbe_jax.inference.symmetric.regression import Regression
from gbe_jax.mcmc.walls import Walls
from gbe_jax.threads import single_threaded_blas

_LEAST_ENERGY = 1e-3  # of the mode, so that it is strictly inside the walls
_MEAN_ENERGY_VARIANCE = 100.0  # the prior's, under the shell gauge
_OUTLIER_CHANCE = 1e-3  # that the noise alone marks a junction
_LEAST_NOISE = 2e-4  # radians; less is the rounding of a file


class Data(NamedTuple):
    regression: Regression
    mean_basis: Float[Array, "coefficient"]
    noise_degrees: Float[Array, ""]


@single_threaded_blas()
def prepare(junctions: Junctions, *, gauge: str) -> Problem:
    """Learn the basis, the noise and the prior from usable `junctions`. Needs float64."""
    field = SymmetricField.from_boundaries(junctions.boundaries, junctions.symmetry)
    learned = learn(field, junctions, with_energy_gram=gauge == "shell")

    posterior, mode = _mean_gauge(learned)
    if gauge == "shell":
        posterior = _shell_gauge(learned, posterior, mode)
    fixed = _describe(field, learned, junctions)
    noise_degrees = fixed["noise_degrees"].to_numpy()
    variables = {"beta": mode / (learned.mean_basis @ mode), "noise_degrees": noise_degrees}
    return Problem(
        field=field,
        data=Data(posterior, *jax.device_put((learned.mean_basis, noise_degrees))),
        init=_init,
        sweep=_sweep,
        mode=lambda: variables,
        dims={"beta": ("coefficient",)},
        warmup=100,
        draws=1000,
        fixed=fixed,
    )


def _init(key: PRNGKeyArray, data: Data) -> regression.State:
    return regression.init(key, data.regression)


def _sweep(
    key: PRNGKeyArray, state: regression.State, data: Data
) -> tuple[regression.State, tuple[Draw, Draw]]:
    state, info = regression.sweep(key, state, data.regression)
    beta = data.regression.coefficients(state.position)
    variables = {
        "beta": beta / (data.mean_basis @ beta),
        "noise_degrees": data.noise_degrees * jnp.sqrt(state.noise_variance),
    }
    return state, (variables, {"bounces": info.num_bounces, "rejected": ~info.is_accepted})


def _mean_gauge(learned: Learned) -> tuple[Regression, np.ndarray]:
    """The posterior with the mean energy fixed at 1, and the field's coefficients at its mode."""
    origin = uncentre(np.append(1, learned.mode), learned.centring)
    transform = uncentre(np.pad(learned.factor, ((1, 0), (0, 0))), learned.centring)
    normals, offsets = learned.walls @ transform, learned.walls @ origin

    anchor = np.zeros(transform.shape[1])
    if offsets.min() < _LEAST_ENERGY:
        anchor = np.asarray(regression.nearest_point(normals, offsets - _LEAST_ENERGY))
        # A constant energy is deep inside, so a step toward it mends what the iteration left.
        constant = -linalg.solve_triangular(learned.factor, learned.mode)
        lowest = min((normals @ anchor + offsets).min(), _LEAST_ENERGY)
        anchor = anchor + (constant - anchor) * (_LEAST_ENERGY - lowest) / (1 - lowest)

    # Counting the misfit as the number of equations centres s² on the noise that was learned.
    misfit = np.float64(
        learned.equations.misfit + np.sum(learned.mode**2 / learned.prior.variances)
    )
    walls = Walls(linear=(normals, offsets))
    parts = origin, transform, walls, anchor, misfit, misfit
    return Regression(*jax.device_put(parts)), origin + transform @ anchor


def _shell_gauge(learned: Learned, mean_gauge: Regression, mode: np.ndarray) -> Regression:
    """The posterior outside the shell through the mode, on which the mean square energy is fixed.

    In the basis that diagonalises both the precision and the shell, a bounce costs no matrix.
    """
    squares = learned.energy_gram
    assert squares is not None
    variances = np.append(_MEAN_ENERGY_VARIANCE, learned.prior.variances)
    precision = learned.equations.gram + np.diag(1 / variances)
    curvatures, axes = linalg.eigh(squares, precision)
    origin = axes @ (learned.equations.moment @ axes)
    centred = np.append(mode[0] + learned.centring @ mode, mode[1:])
    radius_squared = centred @ squares @ centred
    anchor = ((1 + 1e-6) * centred - origin) @ precision @ axes
    shell = curvatures, 2 * origin @ squares @ axes, origin @ squares @ origin - radius_squared

    origin, transform = uncentre(origin, learned.centring), uncentre(axes, learned.centring)
    walls = Walls.create((learned.walls @ transform, learned.walls @ origin), [shell])
    misfit = np.maximum(float(mean_gauge.misfit) - anchor @ anchor, 0)
    parts = origin, transform, walls, anchor, misfit, misfit + anchor @ anchor
    return Regression(*jax.device_put(parts))


def _describe(field: SymmetricField, learned: Learned, junctions: Junctions) -> xr.Dataset:
    """What was fixed before sampling, and what it says of the junctions."""
    weighing = learned.weighing
    noise = max(weighing.noise, IMAGINED_NOISE / learned.shares.sum(), _LEAST_NOISE)
    limit = noise * np.sqrt(-2 * np.log(_OUTLIER_CHANCE))
    ratio, error = _held_out_ratio(learned, junctions)
    energies, deviations = unresolved_detail(field, learned)
    return xr.Dataset(
        {
            "weight": ("junction", weighing.weights),
            "outlier": ("junction", (weighing.angles > limit).astype(np.int8)),
            "residual_degrees": ("junction", np.degrees(weighing.angles)),
            "whitening": (("junction", "whitened", "equation"), weighing.whitening),
            "degrees_of_freedom": learned.noise.degrees_of_freedom,
            "noise_degrees": np.degrees(noise),
            "held_out_ratio": ratio,
            "held_out_error": error,
            "level_scale": ("level", np.sqrt(learned.prior.level_variances)),
            "unresolved_detail": ("energy", deviations),
        },
        coords={"level": np.arange(1, len(field.level_names)), "energy": energies},
    )


def _held_out_ratio(learned: Learned, junctions: Junctions) -> tuple[float, float]:
    """The held-out mean square residual over a constant energy's, and its standard error."""
    cosines = np.cos(np.radians(junctions.dihedral_angles))
    constant = 3 + 2 * cosines.sum(axis=1) + _LEAST_NOISE**2  # |n₁ + n₂ + n₃|²
    fitted, shares = learned.weighing.held_out + _LEAST_NOISE**2, learned.shares
    ratio = shares @ fitted / (shares @ constant)
    scatter = np.sqrt(shares @ (fitted - ratio * constant) ** 2) / (shares @ constant)
    return ratio, np.hypot(scatter, 2 / shares.sum())  # a handful cannot show their own scatter
