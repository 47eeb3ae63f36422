"""`gbe-jax check`."""

import json
from typing import Annotated

from typer import Option

from gbe_jax.cli import reading
from gbe_jax.errors import InputError


def command(
    path: reading.Input,
    symmetry: reading.Symmetry = None,
    radians: reading.Radians = False,
    active: reading.Active = False,
    pairing: reading.Pairing = "opposite",
    hexagonal_x: reading.HexagonalX = "a",
    phase: reading.Phase = None,
    as_json: Annotated[bool, Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Describe the junctions, and look for mistakes in how they were written."""
    from gbe_jax.evaluation.checks import check
    from gbe_jax.io.loading import load_junctions

    junctions = load_junctions(
        path,
        symmetry=symmetry,
        radians=radians,
        active=active,
        pairing=pairing,
        hexagonal_x=hexagonal_x,
        phase=phase,
    )
    report = check(junctions)
    print(json.dumps(report.summary(), indent=2) if as_json else report, flush=True)
    report.warn()
    if not report.num_usable:
        raise InputError(f"{path}: no junction can be used. Correct the faults listed above.")
