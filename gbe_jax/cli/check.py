"""`gbe-jax check`."""

import json
from typing import Annotated, Any

from typer import Option

from gbe_jax.cli import reading
from gbe_jax.errors import InputError


@reading.with_options()
def command(
    paths: reading.Inputs,
    as_json: Annotated[bool, Option("--json", help="Print the findings as JSON.")] = False,
    *,
    options: dict[str, Any],
) -> None:
    """Describe the junctions, and look for mistakes in how they were written."""
    from gbe_jax.evaluation.checking import check
    from gbe_jax.evaluation.checks import Report

    report = check(paths, **options)
    print(json.dumps(report.summary(), indent=2) if as_json else report, flush=True)
    report.warn()
    if isinstance(report, Report) and not report.num_usable:
        raise InputError(
            f"{reading.name_inputs(paths)}: no junction can be used. Correct the faults above."
        )
