"""`gbe-jax extract`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gbe_jax.cli import reading
from gbe_jax.cli.messages import say


@reading.with_options(but=("pairing", "sheet", "sectioned"))
def command(
    path: Annotated[
        Path,
        Argument(
            metavar="GRAIN_MAP", help="A DREAM.3D, LabDCT, Neper or .npz file, or EBSD slices."
        ),
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="TRIPLES.dat", help="The file to write.")
    ],
    *,
    options: dict[str, Any],
) -> None:
    """Measure the triple junctions in a 3-D grain map."""
    reading.require_output(output, path)

    from gbe_jax.io.loading import extract_junctions
    from gbe_jax.io.triples import write_junctions

    junctions = extract_junctions(path, **options)
    write_junctions(junctions, output)
    say(
        f"wrote {len(junctions):,} segments of {junctions.triplets().max() + 1:,} triple lines "
        f"({junctions.symmetry}) to {output}"
    )
