"""The arguments of every command that reads junctions. They go to `loading.load_junctions`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gbe_jax.errors import InputError
from gbe_jax.io.staging import require_writable

Input = Annotated[
    Path, Argument(metavar="INPUT", help="A triples file, or a DREAM.3D or LabDCT grain map.")
]
Symmetry = Annotated[
    str | None,
    Option(metavar="GROUP", help="The Laue group, such as 6/mmm. [default: the file's, or m-3m]"),
]
Radians = Annotated[bool, Option("--radians", help="The Bunge angles are in radians.")]
Active = Annotated[
    bool, Option("--active", help="The orientations are the inverse: crystal to sample.")
]
Pairing = Annotated[
    str,
    Option(
        metavar="opposite|next|previous",
        help="Normal 1 lies between grains 2 and 3, 1 and 2, or 3 and 1.",
    ),
]
HexagonalX = Annotated[
    str, Option(metavar="a|a*", help="The hexagonal direction along X that the angles assume.")
]
Phase = Annotated[
    int | None, Option(metavar="N", help="The phase of a grain map. [default: the most abundant]")
]


def require_output(output: Path, *inputs: Path) -> None:
    """Refuse, before any work, an output file that cannot be written or that is an input."""
    require_writable(output.parent, [output.name])
    if output.exists() and any(each.exists() and output.samefile(each) for each in inputs):
        raise InputError(f"{output} is an input and would be lost. Choose another name with -o.")
