"""Cross-validation: which model best balances the forces at junctions that it has not seen."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from gbe_jax.basis.field import Field
from gbe_jax.cusps.locking import Locks
from gbe_jax.cusps.search import find_cusps
from gbe_jax.data.comparison import Comparison
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.screening import require_fittable, require_one_phase, screen
from gbe_jax.errors import InputError, require_choice, whole_number
from gbe_jax.evaluation.checks import check
from gbe_jax.herring import Herring
from gbe_jax.inference.assembly import Choices, assemble
from gbe_jax.inference.held_out import gain_over_constant, held_out
from gbe_jax.inference.learning import Learned, learn
from gbe_jax.inference.preparing import region_of
from gbe_jax.inference.prior import Prior
from gbe_jax.io.loading import read_sources
from gbe_jax.io.sources import join_dihedrals, join_junctions
from gbe_jax.observations.source import line_weights
from gbe_jax.paper.additive import model as additive
from gbe_jax.paper.aggregation import aggregate
from gbe_jax.posterior.basis import combine

MODELS = ("symmetric", "additive", "aggregation", "constant")
ANGLE_MODELS = ("misorientation", "constant")
_PUBLISHED = "additive", "aggregation"
_MOST_LOSS = 10  # or one wild prediction could hide a gain at thousands of junctions
_MOST_ENERGY = 5  # times the median, that one boundary adds to the mean

# ξ·n and ξ·t at the boundaries of some junctions.
Forces = tuple[Float[np.ndarray, "junction 3"], Float[np.ndarray, "junction 3"]]


def validate(
    junctions: Any,
    *,
    folds: int = 5,
    models: Sequence[str] | None = None,
    num_basis: int | None = None,
    columnar: bool = False,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> xr.Dataset:
    """Compare models by their held-out Herring residual. It needs no true energies.

    Each model is fitted, by its mode, to all folds but one. It is then scaled to a mean energy of
    1 on that fold, so that none wins by shrinking. Records that share their three grains stay in
    one fold and count as one. The torque of a boundary that is locked in a cusp is not scored. No
    line counts for more than ten times the mean residual of a constant, or than its own.
    Sections and tables of angles have no Herring residual, so theirs is the angles', in degrees.

    Args:
        junctions: the data; those that a fit would leave out are left out here too.
        folds: how many parts to split them into.
        models: among 'symmetric', 'additive', 'aggregation' (`block_aggregation`) and 'constant'.
            The constant is always included. 'misorientation' may be added, and is the only other
            one for sections and tables of angles.
        num_basis: B-splines for each parameter of the additive model.
        columnar: as for `fit`.
        seed: decides the folds.
        progress: called with a line of text before each fit, such as `print`.

    Returns:
        Along `model`: `mse`, the mean squared residual of an equation; `ratio`, that over a
        constant energy's; the ratio's `standard_error`; and `beats_constant`, by three of those.
        With the symmetric model, the attributes `log_density_gain` and `log_density_error` say by
        how much a line its own density of the held-out angles exceeds a constant energy's.

    Examples:
        >>> scores = gbe_jax.validate(junctions, folds=3, models=["aggregation"])
        >>> list(scores.to_dataframe().index)
        ['aggregation', 'constant']
    """
    sources = read_sources(junctions)
    has_planes = not columnar and all(source.has_planes for source in sources)
    if models is None:
        models = MODELS if has_planes else ANGLE_MODELS
        if any(source.data.has_phases for source in sources):
            models = [model for model in models if model not in _PUBLISHED]
    models = list(dict.fromkeys([*([models] if isinstance(models, str) else models), "constant"]))
    for model in models:
        require_choice("model", model, (*MODELS, "misorientation"))
    if num_basis is not None:
        additive.require_basis(num_basis)
    by_angles = not has_planes and set(models) <= set(ANGLE_MODELS)
    if columnar and not by_angles:
        raise InputError("--columnar is for sections, which only the misorientation model can use")
    junctions = join_dihedrals(sources) if by_angles else join_junctions(sources)
    require_fittable(junctions)
    for model in set(models) & set(_PUBLISHED):
        require_one_phase(junctions, f"the model {model}")
    if isinstance(junctions, Junctions):
        check(junctions).warn()
    junctions = junctions[screen(junctions)]
    lines = junctions.triplets()
    assignment = assign_folds(lines, folds, seed)
    while not (is_kept := _is_predictable(junctions.interfaces, assignment)).all():
        junctions, assignment = junctions[is_kept], assignment[is_kept]
        lines = np.unique(lines[is_kept], return_inverse=True)[1]

    losses = {model: np.empty(len(junctions)) for model in models}
    gains = np.empty(len(junctions))
    with jax.enable_x64(True):
        if isinstance(junctions, Dihedrals):
            expected = _held_out_angles(junctions, assignment, columnar, progress)
            for model, angles in zip(ANGLE_MODELS, (expected, 120), strict=True):
                losses[model] = np.mean((junctions.angles - angles) ** 2, axis=1)
        else:
            locks = Locks.of(junctions, find_cusps(junctions, line_weights(lines))[1])
            for fold, (training, rows) in enumerate(_splits(assignment)):
                tested = junctions[rows]
                herring = locks[rows].herring(tested)
                for model in models:
                    if progress and model != "constant":
                        progress(f"fold {fold + 1} of {folds}: {model}")
                    if model == "symmetric":
                        learned = learn(junctions[training], Choices())
                        gains[rows] = gain_over_constant(learned, tested)
                        forces = _at_mode(learned, herring, tested)
                        del learned  # with its tables
                    else:
                        forces = _predict(model, junctions[training], tested, herring, num_basis)
                    losses[model][rows] = scaled_losses(
                        herring, locks.is_indeterminate[rows], forces
                    )

    by_line = [np.bincount(lines, losses[model]) / np.bincount(lines) for model in models]
    constant = by_line[models.index("constant")]
    by_line = [
        np.minimum(loss, np.maximum(_MOST_LOSS * constant.mean(), constant)) for loss in by_line
    ]
    comparisons = [Comparison.of(loss, constant) for loss in by_line]
    table = {
        "mse": [loss.mean() for loss in by_line],
        "ratio": [comparison.ratio for comparison in comparisons],
        "standard_error": [comparison.standard_error for comparison in comparisons],
        "beats_constant": [comparison.is_better() for comparison in comparisons],
    }
    scores = xr.Dataset(
        {name: ("model", column) for name, column in table.items()},
        coords={"model": models},
        attrs={
            "folds": folds,
            "junctions": len(junctions),
            "lines": len(constant),
            "residual": "angle" if by_angles else "Herring",
        },
    )
    if "symmetric" in models:
        gains = np.bincount(lines, gains) / np.bincount(lines)
        error = gains.std(ddof=1) / np.sqrt(len(gains))
        scores.attrs |= {"log_density_gain": gains.mean(), "log_density_error": error}
    return scores


def assign_folds(lines: Int[np.ndarray, "junction"], folds: int, seed: int) -> np.ndarray:
    """A fold for each record. Lines go in random order, long ones first, to the emptiest fold."""
    sizes = np.bincount(lines)
    if len(sizes) < whole_number("folds", folds, least=2):
        raise InputError(
            f"{folds} folds need as many junctions with different grains, but there are "
            f"{len(sizes)}: use fewer folds or more junctions"
        )
    shuffled = np.random.default_rng(whole_number("seed", seed, least=0)).permutation(len(sizes))
    filled, chosen = np.zeros(folds, int), np.empty(len(sizes), int)
    for line in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        chosen[line] = filled.argmin()
        filled[chosen[line]] += sizes[line]
    return chosen[lines]


def _is_predictable(interfaces: Int[np.ndarray, "junction 3"], folds: np.ndarray) -> np.ndarray:
    """Whether another fold has each of a junction's interfaces."""
    shared = [x for x in np.unique(interfaces) if np.ptp(folds[(interfaces == x).any(axis=1)])]
    if not (is_kept := np.isin(interfaces, shared).all(axis=1)).any():
        raise InputError("no two folds have the same phases: use more junctions, or one --phase")
    return np.asarray(is_kept)


def scaled_losses(
    herring: Herring, is_indeterminate: Bool[np.ndarray, "junction 3"], forces: Forces
) -> Float[np.ndarray, "junction"]:
    """Half of each junction's squared residual, once the mean energy is 1."""
    most = _MOST_ENERGY * np.median(np.abs(forces[0]))
    residuals = np.asarray(herring.residuals(*forces)) / np.clip(forces[0], -most, most).mean()
    count = is_indeterminate.sum(axis=1)
    along = np.vecdot(np.vecmat(1.0 * is_indeterminate, herring.normals_plane), residuals)
    return np.select([count == 0, count == 1], [np.vecdot(residuals, residuals), along**2]) / 2


def _splits(assignment: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Training and held-out records. Training sets of one size spare each fold a compilation."""
    sizes = np.bincount(assignment)
    common = len(assignment) - sizes.max()
    is_nearly_even = np.ptp(sizes) <= 0.02 * common
    for fold in range(len(sizes)):
        training = np.flatnonzero(assignment != fold)
        yield training[: common if is_nearly_even else None], np.flatnonzero(assignment == fold)


def _held_out_angles(
    junctions: Dihedrals, folds: np.ndarray, columnar: bool, progress: Callable[[str], None] | None
) -> Float[np.ndarray, "junction 3"]:
    def announce(fold: int) -> None:
        if progress:
            progress(f"fold {fold + 1} of {folds.max() + 1}: misorientation")

    model = assemble(junctions, Choices(columnar=columnar))
    return held_out(model, folds, _expected_degrees, [Prior.of(model.field)], announce)[0]


def _expected_degrees(angles: Any, values: jax.Array, noise: jax.Array) -> jax.Array:
    return angles.expected_degrees(values)


def _predict(
    model: str, training: Junctions, tested: Junctions, herring: Herring, num_basis: int | None
) -> Forces:
    if model == "misorientation":
        return _at_mode(learn(Dihedrals.from_junctions(training), Choices()), herring, tested)
    if model == "additive":
        field, _, found = additive.fit_mode(training, gauge="shell", num_basis=num_basis)
        return _forces(field, np.ravel(found.coefficients), herring)
    if model == "aggregation":
        boundaries, baseline = tested.boundaries, aggregate(training, np.ones(len(training), bool))
        vectors = boundaries.to_crystal(baseline.capillarity(boundaries)).reshape(-1, 3, 3)
        return np.vecdot(vectors, herring.normals), np.vecdot(vectors, herring.tangents)
    return np.ones((len(tested), 3)), np.zeros((len(tested), 3))


def _at_mode(learned: Learned, herring: Herring, tested: Junctions) -> Forces:
    origin, factor = jax.device_get((learned.solution.origin, learned.solution.factor))
    return _forces(
        learned.model.field,
        origin + factor @ region_of(learned).anchor,
        herring,
        tested.interfaces.ravel(),
    )


def _forces(
    field: Field, coefficients: np.ndarray, herring: Herring, interfaces: Any = 0
) -> Forces:
    at = herring.misorientations.reshape(-1, 3, 3), herring.normals.reshape(-1, 3)
    torques = combine(field, coefficients, *at, herring.tangents.reshape(-1, 3), interfaces)
    return combine(field, coefficients, *at, None, interfaces).reshape(-1, 3), torques.reshape(
        -1, 3
    )
