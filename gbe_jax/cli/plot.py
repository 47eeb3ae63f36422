"""`gbe-jax plot`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import say
from gbe_jax.cli.reading import files_of, require_output
from gbe_jax.cli.reference import COverA, Reference, open_scaled, parse_reference
from gbe_jax.errors import InputError, require_choice
from gbe_jax.io.options import flag
from gbe_jax.io.writers.atomic import atomic_path

_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".csv")
_LATTICE = ("c_over_a", "hexagonal_x", "phase")
_OPTIONS = {
    "stereogram": ("misorientation", "limits", *_LATTICE),
    "section": ("misorientation", "zone", *_LATTICE),
    "series": ("axis", "plane", *_LATTICE),
    "residuals": (),
    "map": ("number", "limits"),
    "angle": ("phase",),
    "measurement": ("number", "window"),
    "differences": (),
}
# TrueType, since many journals refuse the Type 3 fonts that Matplotlib embeds by default.
_FONTS: Any = {"pdf.fonttype": 42}


def command(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="What `fit` or `compare` wrote, or its posterior.nc.")
    ],
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            metavar="FIGURE.png",
            help="A PNG, PDF, SVG, JPEG or TIFF; or a CSV of its numbers.",
        ),
    ],
    kind: Annotated[
        str | None,
        Option(
            metavar="stereogram|section|series|residuals|map|angle|measurement|differences",
            help="The figure. [default: the first that takes the options given]",
        ),
    ] = None,
    misorientation: Annotated[
        str | None,
        Option(metavar="NAME", help="sigma3, sigma13a, KS, or degrees about an axis: 60@1,1,1."),
    ] = None,
    axis: Annotated[
        str | None,
        Option(metavar="UVW", help="The axis of a series, or with --angle of a misorientation."),
    ] = None,
    angle: Annotated[
        float | None, Option(metavar="DEGREES", help="The misorientation about --axis.")
    ] = None,
    zone: Annotated[
        str | None, Option(metavar="UVW", help="The direction that a section's planes share.")
    ] = None,
    plane: Annotated[
        str | None, Option(metavar="HKL", help="The plane that a tilt series opens from.")
    ] = None,
    limits: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="The ends of a colour scale."),
    ] = None,
    number: Annotated[
        int | None, Option(metavar="N", help="Which of several maps to draw. [default: 1]")
    ] = None,
    window: Annotated[
        tuple[float, float, float, float] | None,
        Option(metavar="X0 X1 Y0 Y1", help="The part of a map whose measurement to draw."),
    ] = None,
    c_over_a: COverA = None,
    hexagonal_x: Annotated[
        str | None,
        Option(metavar="a|a*", help="The X that the fitted angles assumed. [default: as in fit]"),
    ] = None,
    phase: Annotated[
        str | None,
        Option(metavar="A|A/B", help="A phase, or a pair of them. [default: the main one]"),
    ] = None,
    dpi: Annotated[int, Option(metavar="N", min=30, max=1200, help="Dots an inch.")] = 300,
    device: Device = "auto",
    reference: Reference = None,
) -> None:
    """Draw a stereogram, a section, tilt and twist series, the residuals, a map, or differences."""
    if angle is not None and (axis is None or misorientation is not None):
        raise InputError("--angle goes with --axis, in place of --misorientation")
    given = {
        "misorientation": misorientation if angle is None else (axis, angle),
        "axis": axis if angle is None else None,
        "zone": zone,
        "plane": plane,
        "limits": limits,
        "number": number,
        "window": window,
        "c_over_a": c_over_a,
        "hexagonal_x": hexagonal_x,
        "phase": phase,
    }
    given = {name: value for name, value in given.items() if value is not None}
    is_comparison = (folder / "differences.csv").is_file() and not given
    kind = _settle_kind(kind or ("differences" if is_comparison else None), set(given))
    if output.suffix.lower() not in _ENDINGS:
        raise InputError(f"cannot tell the format of {output}: end it in {', '.join(_ENDINGS)}")
    require_output(output, *files_of(folder))
    known = parse_reference(reference)

    import matplotlib

    import gbe_jax
    from gbe_jax.inference.comparison import open_result
    from gbe_jax.io.writers.tables import write_table

    with computing_on(device):
        result = (
            open_result(folder) if kind == "differences" else open_scaled(folder, known, c_over_a)
        )
        figure = getattr(gbe_jax, f"plot_{kind}")(result, **given)
    if output.suffix.lower() == ".csv":
        write_table(figure.numbers, output)
    else:
        with atomic_path(output) as scratch, matplotlib.rc_context(_FONTS):
            figure.savefig(scratch, dpi=dpi)
    say(f"wrote the {kind} to {output}")


def _settle_kind(kind: str | None, given: set[str]) -> str:
    """The figure to draw, which must have a use for every option that was given."""
    kind = kind or max(_OPTIONS, key=lambda each: len(given.intersection(_OPTIONS[each])))
    require_choice("kind of figure", kind, _OPTIONS)
    if unused := sorted(given.difference(_OPTIONS[kind])):
        raise InputError(
            f"{flag(unused[0])} does not apply to the {kind}: "
            "leave it out, or choose another --kind"
        )
    if "misorientation" in _OPTIONS[kind] and given.isdisjoint({"misorientation", "phase"}):
        raise InputError(
            f"a {kind} needs a misorientation: add --misorientation sigma3, or --axis and --angle"
        )
    return kind
