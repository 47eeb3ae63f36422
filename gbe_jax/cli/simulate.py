"""`gbe-jax simulate`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say
from gbe_jax.errors import InputError, require_between, require_choice
from gbe_jax.io.options import flag

_JUNCTIONS = 5000


def command(
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="FILE", help="A triples file, or an EBSD map: NAME.ang."),
    ],
    junctions: Annotated[int, Option(metavar="N", help="How many junctions.")] = _JUNCTIONS,
    noise: Annotated[
        float,
        Option(
            metavar="DEGREES", help="Standard deviation of normals and lines, or of a map's points."
        ),
    ] = 0.0,
    symmetry: Annotated[
        str, Option(metavar="GROUP", help="The Laue group, or each phase's: alpha=6/mmm,beta=m-3m.")
    ] = "m-3m",
    outliers: Annotated[
        float,
        Option(
            metavar="SHARE", help="Share of junctions with wild normals, or of a map in specks."
        ),
    ] = 0.0,
    twins: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="Share of junctions, or of a map's grains, with a twin. "
            "[default: 0; 0.45 if annealed; 0.5 in a cubic or hexagonal map]",
        ),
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
    grains: Annotated[
        int | None, Option(metavar="N", help="Map: how many grains, twins apart. [default: 1000]")
    ] = None,
    grain_size: Annotated[
        float | None, Option(metavar="µm", help="Map: their diameter. [default: 20]")
    ] = None,
    step: Annotated[
        float | None, Option(metavar="µm", help="Map: the distance between points. [default: 1]")
    ] = None,
    grid: Annotated[
        str | None, Option(metavar="square|hexagonal", help="Map: its grid. [default: square]")
    ] = None,
    probe: Annotated[
        tuple[float, float] | None,
        Option(metavar="X Y", help="Map: the probe's full widths at half maximum, in µm."),
    ] = None,
    unindexed: Annotated[
        float | None, Option(metavar="SHARE", help="Map: points lost where grains meet.")
    ] = None,
    clean_up: Annotated[
        bool, Option("--clean-up", help="Map: dilate the grains into the gaps.")
    ] = False,
    jitter: Annotated[
        float | None, Option(metavar="µm", help="Map: standard deviation of the beam's place.")
    ] = None,
    stretch: Annotated[
        float | None, Option(metavar="SHARE", help="Map: of the scan, along y.")
    ] = None,
    shear: Annotated[
        float | None, Option(metavar="SHARE", help="Map: of the scan: x drifts by this times y.")
    ] = None,
    turn: Annotated[
        float | None, Option(metavar="DEGREES", help="Map: of the scan, about the normal.")
    ] = None,
) -> None:
    """Make junctions, or an EBSD map, whose energies are known.

    The true energies are written beside them: for NAME.dat or NAME.ang, in NAME.truth.csv.
    """
    from gbe_jax.io.writers.staging import require_writable, staged
    from gbe_jax.io.writers.tables import write_table

    of_map: dict[str, Any] = {
        "grains": grains, "grain_size": grain_size, "step": step, "grid": grid, "probe": probe,
        "unindexed": unindexed, "clean_up": clean_up or None, "jitter": jitter, "stretch": stretch,
        "shear": shear, "turn": turn,
    }  # fmt: skip
    of_map = {name: value for name, value in of_map.items() if value is not None}
    plain = Path(output.name.removesuffix(".gz"))
    if (is_map := plain.suffix.lower() == ".ang") and (junctions != _JUNCTIONS or microstructure):
        raise InputError("a map takes --grains, and neither --junctions nor --microstructure")
    if of_map and not is_map:
        raise InputError(f"{flag(next(iter(of_map)))} is for a map: end the output's name in .ang")
    truth_name = f"{plain.stem}.truth.csv"
    require_writable(output.parent, [output.name, truth_name])
    shared: dict[str, Any] = {
        "symmetry": symmetry,
        "twins": twins,
        "texture": texture,
        "seed": seed,
    }
    with computing_on(device):
        made = (
            _map(shared, noise=noise, specks=outliers, **of_map)
            if is_map
            else _junctions(
                junctions, noise=noise, outliers=outliers, microstructure=microstructure, **shared
            )
        )
    with staged(output.parent) as stage:
        made.write(stage / output.name)
        write_table(made.truth, stage / truth_name)
    say(f"wrote {made.description} to {output}, and their energies to {truth_name} beside it")


class _Made(NamedTuple):
    description: str
    write: Callable[[Path], None]
    truth: dict[str, Any]


def _junctions(count: int, **options: Any) -> _Made:
    from gbe_jax.io.writers.triples import write_junctions
    from gbe_jax.simulation.junctions import simulate

    made, truth = simulate(count, **options)
    columns = {f"energy_{k + 1}": truth[:, k] for k in range(3)}
    return _Made(f"{len(made):,} junctions", partial(write_junctions, made), columns)


def _map(
    material: dict[str, Any],
    grains: int = 1000,
    grain_size: float = 20.0,
    step: float = 1.0,
    grid: str = "square",
    probe: tuple[float, float] = (0.0, 0.0),
    jitter: float = 0.0,
    **artefacts: Any,
) -> _Made:
    from gbe_jax.crystal.phases import Material
    from gbe_jax.io.writers.ang import write_ang
    from gbe_jax.io.writers.exports import boundary_columns
    from gbe_jax.simulation.microscope import Microscope
    from gbe_jax.simulation.specimen import Specimen
    from gbe_jax.simulation.toy_energy import twin_misorientation

    require_choice("grid", grid, ("square", "hexagonal"))
    require_between("the step", step, 1e-6, 1e6)
    widths = probe[0] / step, probe[1] / step
    microscope = Microscope(widths, jitter=jitter / step, hexagonal=grid != "square", **artefacts)
    if material["twins"] is None:
        material["twins"] = (
            0.5 if twin_misorientation(Material.of(material["symmetry"])[0].symmetry) else 0.0
        )
    specimen = Specimen.of(grains, **material)
    (x, y, angles), phases = specimen.scan_phases(microscope, grain_size / step, material["seed"])
    boundaries, energies, kinds = specimen.truth()
    return _Made(
        f"a map of {len(x):,} points and {len(boundaries):,} boundaries",
        partial(write_ang, step * x, step * y, angles, phases, specimen.material),
        {**boundary_columns(boundaries), "true_energy": energies, "kind": kinds},
    )
