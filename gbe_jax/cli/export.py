"""`gbe-jax export`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gbe_jax.cli import reading
from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say
from gbe_jax.cli.reference import COverA, Reference, open_scaled, parse_reference


@reading.with_options(but=("pairing",))
def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="What `fit` wrote, or its posterior.nc.")],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT", help="The file to write.")],
    format: Annotated[
        str | None,
        Option(
            metavar="csv|gbdat|moose|vtp|npz",
            help="A table; GBToolbox; MOOSE's GBAnisotropy; a map for ParaView; or the whole "
            "energy function, for NumPy. [default: the ending of OUT]",
        ),
    ] = None,
    grains: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Orientations, an EBSD map or a 3-D map, in place of the fitted boundaries.",
        ),
    ] = None,
    reference: Reference = None,
    c_over_a: COverA = None,
    mobility: Annotated[
        float | None, Option(metavar="M0", help="For MOOSE: the prefactor, in m⁴/(J s).")
    ] = None,
    activation_energy: Annotated[
        float | None, Option(metavar="Q", help="For MOOSE: that of the mobility, in eV.")
    ] = None,
    step: Annotated[
        float | None,
        Option(metavar="DEGREES", help="For npz: between misorientations. [default: 3 if cubic]"),
    ] = None,
    device: Device = "auto",
    *,
    options: dict[str, Any],
) -> None:
    """Write energies for other programs. The reading options apply to --grains."""
    known = parse_reference(reference)
    reading.require_output(output, *reading.files_of(folder), *filter(None, [grains]))

    from gbe_jax.io.writers.energy_archive import read_about
    from gbe_jax.posterior.exporting import choose_format, export

    format = choose_format(output, format)
    with computing_on(device):
        count = export(
            open_scaled(folder, known, c_over_a),
            output,
            format=format,
            grains=grains,
            mobility=mobility,
            activation_energy=activation_energy,
            step=step,
            **options,
        )
    if format != "npz":
        say(f"wrote {count:,} {'pairs of grains' if grains else 'boundaries'} to {output}")
        return
    found = read_about(output)["random"]
    say(f"wrote {count:,} energies to {output}, with about.json and energy_table.py inside")
    line = f"at random boundaries its error is {found['energy_error_rms']:.2g} rms"
    if (share := found.get("share_with_negative_stiffness")) is not None:
        line += f", and {share:.1%} have a negative stiffness"
    say(line)
