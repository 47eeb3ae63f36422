"""`gbe-jax extract`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gbe_jax.cli import reading
from gbe_jax.cli.messages import say
from gbe_jax.errors import InputError


@reading.with_options(but=("pairing", "sheet", "sectioned"))
def command(
    path: Annotated[
        Path,
        Argument(metavar="MAP", help="A 3-D grain map, an EBSD map, or a folder of EBSD maps."),
    ],
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="FILE", help="Triples, or a table of angles: NAME.csv."),
    ],
    *,
    options: dict[str, Any],
) -> None:
    """Measure the triple junctions in a map, and write them as `fit` reads them.

    A 3-D map gives a triples file. EBSD maps give a table of dihedral angles.
    """
    reading.require_output(output, path)

    from gbe_jax.data.dihedrals import Dihedrals
    from gbe_jax.io.loading import extract_junctions, holds_scans, read_sources
    from gbe_jax.io.readers.ebsd.segments import is_segments
    from gbe_jax.io.readers.ebsd.unread import advice_for
    from gbe_jax.io.sources import join_dihedrals, join_junctions
    from gbe_jax.io.writers.dihedral_tables import write_dihedral_table
    from gbe_jax.io.writers.triples import write_junctions

    is_scanned = holds_scans(path) or (path.is_file() and (is_segments(path) or advice_for(path)))
    sources = read_sources(path, **options) if is_scanned else []
    if sources and isinstance(sources[0].data, Dihedrals):
        if output.suffix.lower() != ".csv":
            raise InputError(
                f"{path} shows no boundary planes, so it gives a table of angles: end the output's "
                "name in .csv. For a volume from serial sections, give --spacing and --frame."
            )
        angles = join_dihedrals(sources)
        write_dihedral_table(angles, output)
        phases = angles.material.describe()
        say(f"wrote the angles of {len(angles):,} junctions ({phases}) to {output}")
        return
    junctions = join_junctions(sources) if sources else extract_junctions(path, **options)
    write_junctions(junctions, output)
    say(
        f"wrote {len(junctions):,} segments of {junctions.triplets().max() + 1:,} triple lines "
        f"({junctions.material.describe()}) to {output}"
    )
