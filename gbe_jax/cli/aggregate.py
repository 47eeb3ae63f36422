"""`gbe-jax aggregate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gbe_jax.cli import reading
from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say


@reading.with_options()
def command(
    paths: reading.Inputs,
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.csv", help="The file to write.")],
    device: Device = "auto",
    *,
    options: dict[str, Any],
) -> None:
    """Estimate energies by block aggregation, the classical baseline. It gives no intervals."""
    reading.require_output(output, *paths)

    import numpy as np

    from gbe_jax.evaluation.aggregation import block_aggregation
    from gbe_jax.io.loading import load_junctions
    from gbe_jax.io.writers.tables import write_table

    junctions = load_junctions(paths, **options)
    with computing_on(device):
        energies = block_aggregation(junctions).energies
    junction, boundary = np.indices(energies.shape).reshape(2, -1) + 1
    write_table({"junction": junction, "boundary": boundary, "energy": energies.ravel()}, output)
    say(f"wrote the energies of {len(junctions):,} junctions to {output}")
