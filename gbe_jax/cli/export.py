"""`gbe-jax export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say
from gbe_jax.cli.reading import require_output


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="What `fit` wrote, or its posterior.nc.")],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT", help="The file to write.")],
    format: Annotated[
        str | None,
        Option(metavar="gbdat|csv", help="gbdat is for GBToolbox. [default: the ending of OUT]"),
    ] = None,
    device: Device = "auto",
) -> None:
    """Write the fitted boundaries and their energies for other programs."""
    require_output(output, folder, folder / "posterior.nc")

    from gbe_jax.posterior.exporting import export

    with computing_on(device):
        count = export(folder, output, format=format)
    say(f"wrote {count:,} boundaries to {output}")
