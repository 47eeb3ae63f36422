"""`gbe_jax.check`: look at any input before fitting it."""

from typing import Any

from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.evaluation import checks
from gbe_jax.evaluation.checks.angles import AngleReport
from gbe_jax.io.loading import read_sources
from gbe_jax.io.sources import join_junctions


def check(junctions: Any, **options: Any) -> Any:
    """Describe an input, and look for the mistakes that give plausible nonsense.

    Nothing is changed: where another reading fits better, a warning names its option.

    Args:
        junctions: anything that `fit` takes, such as a path, a map or a list of inputs.
        options: how to read it, as for `fit`.

    Returns:
        A report, to print. `summary()` gives it as JSON values. That of junctions with normals also
        has `has_signal` and `warnings`.

    Examples:
        >>> report = gbe_jax.check(junctions)
        >>> report.has_signal, report.warnings
        (True, [])
    """
    sources = read_sources(junctions, **options)
    if any(isinstance(source.data, Dihedrals) for source in sources):
        return AngleReport.of(sources)
    return checks.check(join_junctions(sources))
