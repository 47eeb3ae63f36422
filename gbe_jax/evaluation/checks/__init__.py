"""Look at junctions before fitting them. NumPy only, so that it takes about a second."""

from gbe_jax.evaluation.checks.report import Report, check

__all__ = ["Report", "check"]
