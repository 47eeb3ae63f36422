"""`gbe-jax planes`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gbe_jax.cli import reading
from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say


def command(
    fit: Annotated[Path, Argument(metavar="DIR", help="What `gbe-jax fit` wrote for EBSD maps.")],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.nc", help="The file to write.")],
    seed: Annotated[int, Option(metavar="N", help="Equal seeds give equal draws.")] = 0,
    device: Device = "auto",
) -> None:
    """Add the dependence on the plane to a fit of EBSD maps, for `predict`, `plot` and `export`."""
    reading.require_output(output, *reading.files_of(fit))

    from gbe_jax.inference.planes import add_planes
    from gbe_jax.inference.results import Fit

    with computing_on(device):
        traced = add_planes(Fit.open(fit), seed)
    traced.save(output)
    gain, error = (traced.fixed[f"held_out_{name}"].item() for name in ("gain", "gain_error"))
    say(f"the plane raises the held-out log likelihood by {gain:.0f} ± {error:.0f}; wrote {output}")
