"""`gbe-jax extract`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gbe_jax.cli import reading
from gbe_jax.cli.messages import say


def command(
    path: Annotated[Path, Argument(metavar="GRAIN_MAP", help="A DREAM.3D or LabDCT file.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="TRIPLES.dat", help="The file to write.")
    ],
    phase: reading.Phase = None,
    symmetry: reading.Symmetry = None,
    active: reading.Active = False,
    hexagonal_x: reading.HexagonalX = "a",
) -> None:
    """Measure the triple junctions in a 3-D grain map."""
    reading.require_output(output, path)

    from gbe_jax.io.loading import extract_junctions
    from gbe_jax.io.triples import write_junctions

    junctions = extract_junctions(
        path, phase=phase, symmetry=symmetry, active=active, hexagonal_x=hexagonal_x
    )
    write_junctions(junctions, output)
    say(
        f"wrote {len(junctions):,} segments of {junctions.triplets().max() + 1:,} triple lines "
        f"({junctions.symmetry}) to {output}"
    )
