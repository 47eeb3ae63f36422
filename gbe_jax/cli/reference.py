"""The `--reference` option, which puts a command's energies in J/m²."""

import re
import warnings
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from gbe_jax.cli.messages import say
from gbe_jax.errors import DataWarning, InputError, warn

if TYPE_CHECKING:
    from gbe_jax.crystal.phases import Material
    from gbe_jax.inference.results import Fit

Reference = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=ENERGY",
        help="Give J/m², from one known energy: general=0.87, or 'sigma5 (310)=1.2+-0.1'.",
    ),
]
COverA = Annotated[
    float | None, Option(metavar="RATIO", help="The axial ratio. [default: 1.633 if hexagonal]")
]

_NUMBER = r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_KNOWN = re.compile(rf"(.+?)={_NUMBER}(?:(?:±|\+/?-){_NUMBER})?(?:J/m\^?[2²])?")


class Known(NamedTuple):
    name: str
    energy: float
    error: float


def parse_reference(given: list[str] | None) -> Known | None:
    if not given:
        return None
    text, *others = dict.fromkeys(given)
    if others:
        raise InputError(
            "--reference sets the scale by one energy. To use several, list them in a table with "
            "the columns name,energy,error, and give that to `gbe-jax fit --known`"
        )
    if not (parts := _KNOWN.fullmatch(text.strip())):
        raise InputError(
            f"cannot read --reference {text!r}: give a boundary and its energy in J/m², as in "
            "general=0.87 or 'sigma5 (310)=1.2+-0.1'"
        )
    return Known(parts[1].strip(), float(parts[2]), float(parts[3] or 0))


def require_usable(known: Known, material: "Material", c_over_a: float | None) -> None:
    """Refuse, before a long fit, a reference that no fit could use."""
    from gbe_jax.data.known import reference_boundaries, require_known_energy

    require_known_energy(known.energy, known.error)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they come again later
        reference_boundaries(known.name, material, c_over_a)


def scale_if_possible(fit: "Fit", known: Known, c_over_a: float | None) -> "Fit":
    """A finished fit must not be lost because it knows too little of the reference."""
    try:
        return open_scaled(fit, known, c_over_a)
    except InputError as error:
        warn(f"the energies stay relative: {error}.")
        return fit


def open_scaled(source: Any, known: Known | None, c_over_a: float | None) -> "Fit":
    """A fit, in J/m² if an energy is known or if it was saved so."""
    from gbe_jax.inference.results import Fit
    from gbe_jax.posterior.scale import Scale
    from gbe_jax.posterior.scaling import scale_fit

    fit = Fit.open(source)
    if known:
        fit = scale_fit(fit, *known, c_over_a)
    if scale := Scale.of(fit):
        say(f"energies are in J/m², with {scale.label}")
    return fit
