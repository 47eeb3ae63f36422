"""`gbe-jax predict`."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gbe_jax.cli import reading
from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say
from gbe_jax.errors import DataWarning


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
    radians: reading.Radians = False,
    active: reading.Active = False,
    pairing: reading.Pairing = "opposite",
    hexagonal_x: reading.HexagonalX = "a",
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
        conventions = asdict(Conventions(radians, active, pairing, hexagonal_x))
        wanted = read_boundaries(boundaries, symmetry=fit.symmetry, **conventions)
        for name, fitted in asdict(fit.junctions.read_as).items():
            if conventions[name] == getattr(Conventions, name) != fitted:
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
