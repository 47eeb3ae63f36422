"""Table 1: `fit_homogeneous` and block aggregation on the simulated cases."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

import gbe_jax
from benchmarks.paper.cases import CASES, Case
from gbe_jax.errors import ConvergenceWarning
from gbe_jax.mcmc.diagnostics import rhat_and_ess
from gbe_jax.paper.aggregation import bin_points

_DATA_SETS_AT_ONCE = 5  # under vmap, every data set waits for the longest trajectory


class Recovery(NamedTuple):
    """Both methods' answers for one data set, with the truth's norm and sign."""

    case: Case
    draws: np.ndarray  # (chain, draw, point, component)
    aggregated: np.ndarray


def recover(number: int, data_sets: int, share: float = 1.0) -> Iterator[Recovery]:
    """Simulate and fit one case. Only the common factor is taken from the truth."""
    rng = np.random.default_rng(number)
    # Case 1 runs on the defaults; the others are larger, and make do with fewer draws.
    options: dict[str, Any] = {"draws": 250, "warmup": 50} if number > 1 and share == 1 else {}
    for first in range(0, data_sets, _DATA_SETS_AT_ONCE):
        cases = [CASES[number](rng) for _ in range(min(_DATA_SETS_AT_ONCE, data_sets - first))]
        matrices = np.stack([case.equations(rng, share) for case in cases])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the table reports R-hat
            idata = gbe_jax.fit_homogeneous(
                matrices,
                np.stack([case.points for case in cases]),
                positive=cases[0].positive,
                constraints=cases[0].constraints,
                seed=first,
                **options,
            )
        fields = np.moveaxis(idata.posterior["field"].to_numpy(), 2, 0)
        for case, matrix, draws in zip(cases, matrices, fields, strict=True):
            binned = aggregate(matrix, case.points)
            draws = draws * _factor(draws.mean(axis=(0, 1)), case.truth)
            yield Recovery(case, draws, binned * _factor(binned, case.truth))


def aggregate(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The field of unit norm, constant on bins of three to five points, with the least ‖Aξ‖."""
    labels = bin_points(points)
    members = sparse.csr_array((np.bincount(labels)[labels] ** -0.5, (range(len(labels)), labels)))
    spreading = sparse.kron(members, sparse.eye(matrix.shape[1] // len(points)), format="csr")
    binned = matrix @ spreading
    _, vector = eigsh(binned.T @ binned, k=1, sigma=-1e-9, v0=np.ones(binned.shape[1]))
    return (spreading @ vector).reshape(len(points), -1)


def table_1_row(number: int, data_sets: int, share: float = 1.0) -> dict[str, Any]:
    """Means over the data sets, and the worst R-hat among them."""
    scores = [_score(recovery) for recovery in recover(number, data_sets, share)]
    means = {name: float(np.mean([score[name] for score in scores])) for name in scores[0]}
    worst = {"R-hat": max(score["R-hat"] for score in scores)}
    return {"case": number, "rows/columns": share, "data sets": data_sets} | means | worst


def _score(recovery: Recovery) -> dict[str, float]:
    truth, mean = recovery.case.truth, recovery.draws.mean(axis=(0, 1))
    lower, upper = np.quantile(recovery.draws, [0.025, 0.975], axis=(0, 1))
    to_maximum, baseline_to_maximum = (truth.max() / at.max() for at in (mean, recovery.aggregated))
    scores: dict[str, Any] = {}
    for scaling, ours, theirs in [("maxima", to_maximum, baseline_to_maximum), ("norms", 1, 1)]:
        scores |= {
            f"MSE, {scaling}": np.mean((ours * mean - truth) ** 2),
            f"coverage, {scaling}": np.mean((ours * lower <= truth) & (truth <= ours * upper)),
            f"baseline MSE, {scaling}": np.mean((theirs * recovery.aggregated - truth) ** 2),
        }
    return scores | {"R-hat": float(rhat_and_ess(recovery.draws)[0].max())}


def _factor(estimate: np.ndarray, truth: np.ndarray) -> float:
    """What takes a draw of unit norm to the truth's norm, on the truth's side."""
    return float(np.copysign(np.linalg.norm(truth), np.sum(estimate * truth)))
