"""What a model hands to `fit`."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Array, PRNGKeyArray, PyTree

from gbe_jax.fields.base import Field

Draw = dict[str, Array]


class Problem(NamedTuple):
    """A posterior that is ready to sample.

    `init` and `sweep` are pure functions for one chain. The large arrays reach them through
    `data`, which the chains share, and never through a closure.

    Attributes:
        field: the field whose coefficients are drawn.
        data: a pytree of arrays.
        init: (key, data) → a feasible, dispersed state.
        sweep: (key, state, data) → (state, (posterior variables, sample stats)). The variables
            hold `beta`, scaled so that the mean observed energy is 1.
        mode: the posterior variables at the mode, on the same scale.
        dims: the names of each variable's dimensions, after chain and draw.
        warmup: sweeps to discard, unless the user says otherwise.
        draws: sweeps to keep, likewise.
        fixed: what the model fixed or learned before sampling; saved with the draws.
        labels: for those dimensions that are not just numbered.
        latent: variables that are judged for convergence, but too many to keep.
        derive: (all the draws, the seed) → further variables, which are functions of them.
        planes: for junctions that were given without normals, those that stand in for them.
    """

    field: Field
    data: PyTree
    init: Callable[[PRNGKeyArray, PyTree], Any]
    sweep: Callable[[PRNGKeyArray, Any, PyTree], tuple[Any, tuple[Draw, Draw]]]
    mode: Callable[[], dict[str, np.ndarray]]
    dims: dict[str, tuple[str, ...]]
    warmup: int
    draws: int
    fixed: xr.Dataset
    labels: Mapping[str, Sequence[str]] = MappingProxyType({})
    latent: tuple[str, ...] = ()
    derive: Callable[[dict[str, np.ndarray], int], dict[str, np.ndarray]] = lambda draws, seed: {}
    planes: np.ndarray | None = None
