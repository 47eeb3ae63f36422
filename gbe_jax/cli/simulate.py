"""`gbe-jax simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say


def command(
    output: Annotated[
        Path, Option("--output", "-o", metavar="TRIPLES.dat", help="The triples file to write.")
    ],
    junctions: Annotated[int, Option(metavar="N", help="How many junctions.")] = 5000,
    noise: Annotated[
        float, Option(metavar="DEGREES", help="Standard deviation of the normals and lines.")
    ] = 0.0,
    symmetry: Annotated[str, Option(metavar="GROUP", help="The crystal's Laue group.")] = "m-3m",
    outliers: Annotated[
        float, Option(metavar="SHARE", help="Share of junctions with normals up to 35° off.")
    ] = 0.0,
    twins: Annotated[
        float | None,
        Option(metavar="SHARE", help="Share of junctions with a twin: 0, or 0.45 if annealed."),
    ] = None,
    texture: Annotated[
        float | None, Option(metavar="DEGREES", help="Scatter of grains about one orientation.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="Equal seeds give equal junctions.")] = 0,
    microstructure: Annotated[
        str | None,
        Option(metavar="annealed|faceted", help="Lock boundaries in cusps, as twins or as facets."),
    ] = None,
    device: Device = "auto",
) -> None:
    """Make junctions whose energies are known.

    The true energies are written beside them: for NAME.dat, in NAME.truth.csv.
    """
    from gbe_jax.io.staging import require_writable, staged
    from gbe_jax.io.tables import write_table
    from gbe_jax.io.triples import write_junctions
    from gbe_jax.simulation.junctions import simulate

    truth_name = f"{Path(output.name.removesuffix('.gz')).stem}.truth.csv"
    require_writable(output.parent, [output.name, truth_name])
    with computing_on(device):
        made, truth = simulate(
            junctions,
            symmetry=symmetry,
            noise=noise,
            outliers=outliers,
            twins=twins,
            texture=texture,
            seed=seed,
            microstructure=microstructure,
        )
    with staged(output.parent) as stage:
        write_junctions(made, stage / output.name)
        write_table({f"energy_{k + 1}": truth[:, k] for k in range(3)}, stage / truth_name)
    say(f"wrote {len(made):,} junctions to {output}, and their energies to {truth_name} beside it")
