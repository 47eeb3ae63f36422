"""`gbe-jax predict`."""

import os
import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from gbe_jax.cli import reading
from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say
from gbe_jax.cli.reference import COverA, Reference, open_scaled, parse_reference
from gbe_jax.errors import InputError, warn
from gbe_jax.io.options import flag

if TYPE_CHECKING:
    from gbe_jax.inference.results import Fit

# A name ends in its plane, or in a word after that. A bare Σ is a name that lacks its plane.
_LIKE_A_NAME = re.compile(r".*[)}][a-z ]*|(sigma|Σ)\d+[a-z]?|.+: [^.]+", re.IGNORECASE)


@reading.with_options("radians", "active", "pairing", "hexagonal_x", "monoclinic_axis", "sheet")
def command(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="What `fit` or `compare` wrote, or its posterior.nc.")
    ],
    boundaries: Annotated[
        list[str],
        Argument(
            metavar="BOUNDARIES...",
            help="Names such as 'sigma5 (310)', 'tilt (113)' and 'twist 20 (111)'; or one file, of "
            "junctions or with the columns phi1_a,Phi_a,phi2_a,phi1_b,Phi_b,phi2_b,nx,ny,nz. "
            "Phases go before a name, as in 'austenite/ferrite: KS', or in phase_a,phase_b.",
        ),
    ],
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="OUT.csv", help="The file to write. Names need none."),
    ] = None,
    stiffness: Annotated[
        bool, Option("--stiffness", help="Also give the least γ + γ″. Below 0, a boundary facets.")
    ] = False,
    reference: Reference = None,
    c_over_a: COverA = None,
    device: Device = "auto",
    *,
    options: dict[str, Any],
) -> None:
    """Predict the energy and its 95% interval at any boundaries."""
    known = parse_reference(reference)
    files = [Path(each) for each in boundaries if _is_file(each)]
    if files and len(boundaries) > 1:
        raise InputError(
            f"{files[0]} is not a boundary's name: give one file, or names, each in quotes and "
            "with its plane, as in 'sigma5 (310)'"
        )
    if files and output is None:
        raise InputError(f"say where the energies of {files[0]} go: add -o OUT.csv")
    if options and not files:
        raise InputError(f"{flag(next(iter(options)))} is for a file, not for names: leave it out")
    if output is not None:
        reading.require_output(output, *reading.files_of(folder), *files)

    from gbe_jax.inference.comparison import Compared, open_result
    from gbe_jax.io.readers.boundaries import read_boundaries
    from gbe_jax.io.writers.exports import unit_column
    from gbe_jax.posterior.differences import difference_columns
    from gbe_jax.posterior.prediction import predict, warn_if_unconverged

    with computing_on(device):
        warn_if_unconverged(result := open_result(folder))
        if isinstance(result, Compared):
            if known or stiffness:
                raise InputError(
                    "a comparison has only differences: leave out --reference and --stiffness"
                )
            material = result.field.material
            asked = (
                read_boundaries(
                    files[0], symmetry=material if material[1:] else material[0].symmetry, **options
                )
                if files
                else boundaries
            )
            return _write(
                difference_columns(predict(result, asked, c_over_a=c_over_a)), output, "differences"
            )
        fit = open_scaled(result, known, c_over_a)
        if not fit.field.has_planes:
            if stiffness:
                raise InputError("the misorientation model knows no planes: leave out --stiffness")
            say("but for coherent twins, this fit gives each misorientation's mean over its planes")
        wanted, places = _read(files[0], fit, options) if files else (boundaries, {})
        energies = predict(fit, wanted, capillarity=False, stiffness=stiffness, c_over_a=c_over_a)
    columns = {name: column.to_numpy() for name, column in energies.to_dataframe().items()}
    units = unit_column(energies.attrs["units"], len(columns["energy"])) if output else {}
    return _write(columns | places | units, output, "energies")


def _write(columns: dict[Any, Any], output: Path | None, what: str) -> None:
    import pandas as pd

    from gbe_jax.io.writers.tables import write_table

    if output is None:
        table = pd.DataFrame(columns).dropna(axis=1, how="all")
        print(table.to_string(index=False, float_format="{:.4f}".format))
        return
    write_table(columns, output)
    count = len(next(iter(columns.values())))
    say(f"wrote the {what} of {count:,} {'boundary' if count == 1 else 'boundaries'} to {output}")


def _is_file(argument: str) -> bool:
    return os.path.exists(argument) or not _LIKE_A_NAME.fullmatch(argument.strip())  # noqa: PTH110


def _read(path: Path, fit: "Fit", options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The boundaries in a file, and the columns that say where they are."""
    from gbe_jax.crystal.conventions import Conventions
    from gbe_jax.data.junctions import Junctions
    from gbe_jax.io.readers.boundaries import read_boundaries_or_junctions
    from gbe_jax.io.writers.exports import place_columns, side_columns

    symmetry = fit.material if fit.junctions.has_phases else fit.symmetry
    wanted = read_boundaries_or_junctions(path, symmetry=symmetry, **options)
    for name, fitted in asdict(fit.junctions.read_as).items():
        if name not in options and fitted != getattr(Conventions, name):
            option = flag(name) if fitted is True else f"{flag(name)} {fitted}"
            warn(
                f"the fit read its input with {option}, but {path} is read without. "
                "Add the option if both files come from the same source."
            )
    if isinstance(wanted, Junctions):
        return wanted, place_columns(wanted)
    return wanted, side_columns(wanted.phases) if fit.junctions.has_phases else {}
