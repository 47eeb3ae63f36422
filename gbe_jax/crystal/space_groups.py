"""A phase's Laue group and axes, from what a file says of its space group, point group and cell."""

import math

Cell = tuple[float, ...]
"""a, b, c and α, β, γ in degrees, or nothing."""

_LAST_SPACE_GROUPS = {
    2: "-1", 15: "2/m", 74: "mmm", 88: "4/m", 142: "4/mmm", 148: "-3", 167: "-3m", 176: "6/m",
    194: "6/mmm", 206: "m-3", 230: "m-3m",
}  # fmt: skip
_ACROSS_A = (149, 151, 153, 157, 159, 162, 163)  # P312 to P-31c
_POINT_GROUPS = {
    "-1": "1 -1", "2/m": "2 m 2/m", "mmm": "222 mm2 mmm", "4/m": "4 -4 4/m",
    "4/mmm": "422 4mm -42m 4/mmm", "-3": "3 -3", "-3m": "32 3m -3m", "6/m": "6 -6 6/m",
    "6/mmm": "622 6mm -6m2 6/mmm", "m-3": "23 m-3", "m-3m": "432 -43m m-3m",
}  # fmt: skip
LAUE_CLASSES = {name: laue for laue, names in _POINT_GROUPS.items() for name in names.split()}
"""Of the 32 point groups, in the order of the International Tables."""
_RIGHT_ANGLE = 0.01  # degrees


def laue_class(space_group: int) -> str:
    """Empty for a number that is no space group's."""
    return next((name for last, name in _LAST_SPACE_GROUPS.items() if 0 < space_group <= last), "")


def settle(laue: str, space_group: int = 0, cell: Cell = ()) -> str:
    """The group to compute with, or nothing if the direction of its axes stays in doubt.

    Only the cell shows a monoclinic crystal's axis, and only the space group a trigonal one's.
    """
    laue = laue or laue_class(space_group)
    if laue == "2/m":
        return laue if two_fold_axis(cell) else ""
    is_rhombohedral = bool(cell) and math.isclose(cell[3], cell[5]) and _is_oblique(cell[3])
    if laue in ("-3", "-3m") and is_rhombohedral:
        return ""
    if laue == "-3m":
        return ("-31m" if space_group in _ACROSS_A else laue) * (laue_class(space_group) == laue)
    return laue


def two_fold_axis(cell: Cell) -> str | None:
    """Of a monoclinic cell, if one oblique angle shows it to be along Y or Z."""
    oblique = [at for at, angle in enumerate(cell[3:]) if _is_oblique(angle)]
    return {(1,): "y", (2,): "z"}.get(tuple(oblique))  # type: ignore[arg-type]


def _is_oblique(degrees: float) -> bool:
    return abs(degrees - 90) > _RIGHT_ANGLE
