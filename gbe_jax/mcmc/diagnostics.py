"""R-hat and effective sample size for thousands of variables at once.

The definitions are those of Vehtari et al. (2021), as in ArviZ, which takes one variable at a time.
BlackJAX's take ten times as long on a CPU, where XLA sorts slowly: see benchmarks/diagnostics.py.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import Float
from scipy import fft, special

_VALUES_AT_ONCE = 100_000  # small enough to stay in the processor's cache


def rhat_and_ess(
    draws: Float[np.ndarray, "chain draw ..."],
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Rank-normalised split R-hat and bulk effective sample size.

    Both are NaN for fewer than four draws, and R-hat is NaN for a variable that never changes.
    One chain is compared half against half.
    """
    num_chains, num_draws, *shape = draws.shape
    if num_draws < 4 or not draws.size:
        return np.full(shape, np.nan), np.full(shape, np.nan)
    half = num_draws // 2
    size = 2 * num_chains * half
    scores = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))

    def diagnose(columns: np.ndarray) -> np.ndarray:
        halves = np.concatenate([columns[:, :half], columns[:, -half:]], dtype=float)
        values = np.ascontiguousarray(halves.reshape(size, -1).T)
        bulk, median = _normal_scores(values, scores)
        tail, _ = _normal_scores(np.abs(values - median), scores)
        bulk, tail = (ranked.reshape(len(values), -1, half) for ranked in (bulk, tail))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.stack([np.fmax(_rhat(bulk), _rhat(tail)), _ess(bulk)])

    columns = draws.reshape(num_chains, num_draws, -1)
    parts = min(columns.shape[2], 1 + draws.size // _VALUES_AT_ONCE)
    with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
        rhat, ess = np.hstack(list(pool.map(diagnose, np.array_split(columns, parts, axis=2))))
    return rhat.reshape(shape), ess.reshape(shape)


def _normal_scores(values: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's normal scores, and its median. `scores` steps by half a rank, for ties."""
    count, size = values.shape
    order = (np.argsort(values) + size * np.arange(count)[:, None]).ravel()
    ordered = values.take(order)
    is_new = np.append(True, ordered[1:] != ordered[:-1])
    is_new[::size] = True
    starts = np.flatnonzero(is_new)
    ties = np.diff(starts, append=len(ordered))
    ranked = np.empty(values.size)
    ranked[order] = scores.take(2 * (starts % size) + ties - 1).repeat(ties)
    middle = ordered.reshape(count, size)[:, size // 2 - 1 : size // 2 + 1]
    return ranked.reshape(count, size), middle.mean(axis=1, keepdims=True)


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate of the whole variance."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / chains.shape[2]) + chains.mean(axis=2).var(axis=1, ddof=1)


def _rhat(chains: np.ndarray) -> np.ndarray:
    within, whole = _variances(chains)
    return np.sqrt(whole / within)


def _ess(chains: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations in pairs while those are positive, never letting them rise."""
    count, num_chains, length = chains.shape
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    within, whole = _variances(chains)
    correlations = 1 - (within[:, None] - fft.irfft(power, padded) / length) / whole[:, None]
    correlations[:, 0] = 1

    pairs = correlations[:, : 2 * max(1, (length - 1) // 2)].reshape(count, -1, 2)
    sums = pairs.sum(axis=2)
    counted = np.logical_and.accumulate(sums[:, :-1] > 0, axis=1)
    even, odd = pairs[np.arange(count), counted.sum(axis=1)].T
    time = 2 * np.sum(np.minimum.accumulate(sums[:, :-1], axis=1), axis=1, where=counted) - 1
    time += np.where((even > 0) | (even + odd >= 0), even, 0)
    size = num_chains * length
    return np.where(whole > 0, size / np.maximum(time, 1 / np.log10(size)), size)
