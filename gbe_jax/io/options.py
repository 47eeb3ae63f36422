"""How inputs are read. Each option is written here once, and is both a keyword and a flag."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from gbe_jax.crystal.conventions import Conventions


def _option(default: Any, help: str, metavar: str | None = None) -> Any:
    return field(default=default, metadata={"help": help, "metavar": metavar})


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What an input does not say of itself. Each applies to the inputs that have a use for it."""

    symmetry: str | None = _option(
        None,
        "The Laue group, such as 6/mmm; or each phase's, as in alpha=6/mmm,beta=m-3m. A melt or a "
        "pore has none: melt=none, or unindexed=none. [default: the file's, or m-3m]",
        "GROUP",
    )
    radians: bool = _option(False, "The Bunge angles are in radians.")
    degrees: bool = _option(False, "A grain map's angles are in degrees, whatever its format says.")
    active: bool = _option(False, "The orientations are the inverse: crystal to sample.")
    pairing: str = _option(
        "opposite",
        "Normal 1 lies between grains 2 and 3, 1 and 2, or 3 and 1.",
        "opposite|next|previous",
    )
    hexagonal_x: str | None = _option(
        None,
        "The hexagonal direction along X that the angles assume. [default: the format's, or a]",
        "a|a*",
    )
    monoclinic_axis: str | None = _option(
        None, "The two-fold axis that 2/m angles assume. [default: the format's, or z]", "y|z"
    )
    phase: str | None = _option(
        None,
        "A name or a number; some, as in 1,3; two taken as one, as in 1+2; or all. [default: a "
        "map's most abundant, and all of a table's]",
        "PHASE",
    )
    sheet: str | None = _option(None, "The sheet of an Excel workbook.", "NAME")
    scan: str | None = _option(
        None, "A scan in an HDF5 file that has several, or all. [default: the first]", "NAME"
    )
    grain_ids: str | None = _option(None, "The array with a grain map's ids.", "NAME")
    orientations: str | None = _option(None, "The array with a grain map's orientations.", "NAME")
    form: str | None = _option(
        None,
        "The form of that array, if not Bunge angles: wxyz, xyzw, rodrigues or matrix, and then "
        ":active (crystal to sample) or :passive.",
        "FORM:SENSE",
    )
    spacing: str | None = _option(
        None,
        "The size of a voxel. With EBSD maps it stacks them into a volume, and Z is enough. "
        "[default: the file's]",
        "X,Y,Z",
    )
    axes: str | None = _option(None, "The order of a .npz map's indices. [default: zyx]", "ORDER")
    frame: str | None = _option(
        None,
        "Where the (x, y) of a map, or of junctions' vectors, points in the frame of the "
        "Euler angles, such as y,x or x,-y. [default: from an EBSD map's twins]",
        "X,Y",
    )
    threshold: float | None = _option(
        None,
        "The step in orientation that parts an EBSD map's grains. [default: 2 to 5]",
        "DEGREES",
    )
    sectioned: bool = _option(False, "A table's dihedral angles were measured on a plane section.")

    @property
    def conventions(self) -> "Conventions":
        from gbe_jax.crystal.conventions import Conventions  # `--help` does not wait for NumPy

        axes = self.hexagonal_x or "a", self.monoclinic_axis or "z"
        return Conventions(self.radians, self.active, self.pairing, *axes)

    def given(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        return {
            each.name: value
            for each in fields(self)
            if (value := getattr(self, each.name)) is not None
            and (each.default is None or value != each.default)
        }

    def only(self, names: Collection[str]) -> Self:
        """These options, with all others at their defaults."""
        return type(self)(**{name: getattr(self, name) for name in names})


def flag(name: str) -> str:
    """An option as the command line spells it."""
    return f"--{name.replace('_', '-')}"
