"""The one test of whether a model beats another, such as a constant energy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Comparison(NamedTuple):
    """One model's held-out squared residual over another's, and the standard error of that."""

    ratio: float
    standard_error: float

    @classmethod
    def of(
        cls, losses: Float[np.ndarray, "line"], rival: Float[np.ndarray, "line"]
    ) -> "Comparison":
        """Compare line by line."""
        scale = rival.mean() + 1e-9  # an exactly constant energy leaves no residual
        excess = (losses - rival) / scale
        return cls(float(1 + excess.mean()), float(excess.std(ddof=1) / np.sqrt(len(excess))))

    def is_better(self, standard_errors: float = 3.0) -> bool:
        """Whether the gain is beyond chance, and large enough to matter."""
        return 1 - self.ratio > max(standard_errors * self.standard_error, 0.005)
