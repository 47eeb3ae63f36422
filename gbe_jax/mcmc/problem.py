"""What a model hands to `fit`."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

Draw = dict[str, Any]


class Problem(NamedTuple):
    """A posterior that is ready to sample.

    `init` and `sweep` are pure functions for one chain. The large arrays reach them through
    `data`, which the chains share, and never through a closure.

    Attributes:
        field: the field whose coefficients are drawn.
        data: a pytree of arrays.
        init: (key, data) → a feasible, dispersed state.
        sweep: (key, state, data) → (state, (draw, sample stats)).
        mode: the draw at the mode.
        dims: the names of each variable's dimensions, after chain and draw.
        warmup: sweeps to discard, unless the user says otherwise.
        draws: sweeps to keep, likewise.
        fixed: what the model fixed or learned before sampling; saved with the draws.
        labels: for those dimensions that are not just numbered.
        read: (all the draws, the seed) → the posterior's variables. They hold `beta`, scaled so
            that the mean observed energy is 1.
        log_posterior: (all the draws, their `beta`) → `lp`, unless the sweep gives that.
    """

    field: Any
    data: PyTree
    init: Callable[[PRNGKeyArray, PyTree], Any]
    sweep: Callable[[PRNGKeyArray, Any, PyTree], tuple[Any, tuple[Draw, Draw]]]
    mode: Callable[[], dict[str, np.ndarray]]
    dims: dict[str, tuple[str, ...]]
    warmup: int
    draws: int
    fixed: xr.Dataset
    labels: Mapping[str, Sequence[str]] = MappingProxyType({})
    read: Callable[[Draw, int], dict[str, np.ndarray]] = lambda draws, seed: draws
    log_posterior: Callable[[Draw, np.ndarray], ArrayLike] | None = None


def label_draws(arrays: dict[str, np.ndarray], dims: dict[str, tuple[str, ...]]) -> xr.Dataset:
    """Name the dimensions of (chain, draw, ...) arrays and number them, as ArviZ expects."""

    def names(name: str) -> tuple[str, ...]:
        return dims.get(name) or tuple(f"{name}_dim_{i}" for i in range(arrays[name].ndim - 2))

    dataset = xr.Dataset({name: (("chain", "draw", *names(name)), arrays[name]) for name in arrays})
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})
