"""Posterior predictive checks, one kind of junction at a time.

Two statistics of the residuals are set against their distribution under the model, over posterior
draws. The *spread* is how large they are. The *magnification* is the factor on the field's
contrast, outside deep cusps, that this kind alone would choose: kinds that disagree on it are
fitted by a compromise that suits none. Both are 1 if the model holds.
"""

import numpy as np
import xarray as xr
from jaxtyping import Bool

from gbe_jax.inference.symmetric.kinds import GENERAL
from gbe_jax.inference.symmetric.learning import Learned


def predictive_checks(
    learned: Learned, kinds: dict[str, Bool[np.ndarray, "junction 3"]]
) -> xr.Dataset:
    """A junction has the first kind of any of its boundaries. Those with no equation have none."""
    found, is_left = {}, learned.locks.is_seen.any(axis=1)
    residuals = learned.residuals
    for name, members in kinds.items():
        rows = is_left & (members.all(axis=1) if name == GENERAL else members.any(axis=1))
        weights, is_left = learned.weights * rows, is_left & ~rows
        if not rows.any():
            continue
        expected, information = weights @ residuals.expected, weights @ residuals.information + 1e-9
        spread = weights @ residuals.sizes / expected
        found[name] = (
            weights.sum(),
            spread,
            np.sqrt(2 * weights @ residuals.expected**2) / expected,
            1 + weights @ residuals.scores / information,
            information**-0.5,
        )
    names = "lines", "spread", "spread_error", "magnification", "magnification_error"
    columns = np.reshape(list(found.values()), (-1, len(names))).T
    return xr.Dataset(
        {f"check_{name}": ("kind", column) for name, column in zip(names, columns, strict=True)},
        coords={"kind": np.array(list(found), str)},
    )
