"""`gbe-jax predict`."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gbe_jax.cli import reading
from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say
from gbe_jax.errors import DataWarning


@reading.with_options("radians", "active", "pairing", "hexagonal_x", "monoclinic_axis", "sheet")
def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="What `fit` wrote, or its posterior.nc.")],
    boundaries: Annotated[
        Path,
        Argument(
            metavar="BOUNDARIES",
            help="A junction file, or a CSV of phi1_a,Phi_a,phi2_a,phi1_b,Phi_b,phi2_b,nx,ny,nz.",
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.csv", help="The file to write.")],
    device: Device = "auto",
    *,
    options: dict[str, Any],
) -> None:
    """Predict the energy and its 95% interval at any boundaries."""
    reading.require_output(output, folder, folder / "posterior.nc", boundaries)

    from gbe_jax.crystal.conventions import Conventions
    from gbe_jax.inference.results import Fit
    from gbe_jax.io.boundaries import read_boundaries
    from gbe_jax.io.tables import write_table
    from gbe_jax.posterior.prediction import predict

    with computing_on(device):
        fit = Fit.open(folder)
        wanted = read_boundaries(boundaries, symmetry=fit.symmetry, **options)
        for name, fitted in asdict(fit.junctions.read_as).items():
            if name not in options and fitted != getattr(Conventions, name):
                option = f"--{name.replace('_', '-')}{'' if fitted is True else f' {fitted}'}"
                warnings.warn(
                    f"the fit read its input with {option}, but {boundaries} is read without. "
                    "Add the option if both files come from the same source.",
                    DataWarning,
                    stacklevel=1,
                )
        energies = predict(fit, wanted, capillarity=False)
    write_table({name: energies[name].values for name in ("energy", "lower", "upper")}, output)
    noun = "boundary" if len(wanted) == 1 else "boundaries"
    say(f"wrote the energies of {len(wanted):,} {noun} to {output}")
