"""`gbe_jax.check`: look at any input before fitting it."""

from typing import Any

from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.mixed import AnyJunctions, split
from gbe_jax.evaluation import checks
from gbe_jax.evaluation.checks.angles import AngleReport
from gbe_jax.io.loading import read_sources
from gbe_jax.io.sources import Source, join_junctions


def check(junctions: Any, **options: Any) -> checks.Report | AngleReport:
    """Describe an input, and look for the mistakes that give plausible nonsense.

    Nothing is changed: where another reading fits better, a warning names its option.

    Args:
        junctions: anything that `fit` takes, such as a path, a map or a list of inputs.
        options: how to read it, as for `fit`.

    Returns:
        A report, to print, with its `warnings`. `summary()` gives it as JSON values. That of
        junctions with normals also has `has_signal`.

    Examples:
        >>> report = gbe_jax.check(junctions)
        >>> report.has_signal, report.warnings
        (True, [])
    """
    sources = read_sources(junctions, **options)
    if any(isinstance(source.data, Dihedrals) for source in sources):
        return AngleReport.of(sources)
    return checks.check(join_junctions(sources))


def screen_sources(sources: list[Source], junctions: AnyJunctions) -> dict[str, Any]:
    """Warn of what the checks find in the input of a fit, and give their entries of its record."""
    found: dict[str, Any] = {"checks": None}
    if triples := split(junctions)[0]:
        (report := checks.check(triples)).warn()
        found["checks"] = report.summary()
    if angles := [each for each in sources if isinstance(each.data, Dihedrals)]:
        (doubts := AngleReport.of(angles)).warn()
        found["angle_checks"] = {"warnings": doubts.warnings, "misreadings": doubts.misreadings}
    return found
