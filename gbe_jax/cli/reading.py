"""The arguments of every command that reads input. They go to `io.loading`."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gbe_jax.errors import InputError
from gbe_jax.io.options import ReadOptions, flag
from gbe_jax.io.writers.staging import require_writable

_RESULTS = "posterior.nc", "energies.csv", "differences.csv", "summary.json", "report.html"
Command = Callable[..., None]
Inputs = Annotated[
    list[Path],
    Argument(metavar="INPUT...", help="Junctions, maps or dihedral angles, all of one material."),
]
Columnar = Annotated[
    bool, Option("--columnar", help="Triple lines stand upright in the sections, as in a film.")
]


def with_options(*names: str, but: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Give a command the flags of `ReadOptions`: those named, or else all `but` some.

    The command gets those that the user gave, as a dictionary, in its parameter `options`.
    """
    flags = [
        inspect.Parameter(
            each.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=each.default,
            annotation=Annotated[each.type, Option(flag(each.name), **each.metadata)],
        )
        for each in fields(ReadOptions)
        if (each.name in names or not names) and each.name not in but
    ]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def wrapper(**arguments: Any) -> None:
            options = ReadOptions(**{each.name: arguments.pop(each.name) for each in flags})
            command(**arguments, options=options.given())

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
        wrapper.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {each.name: each.annotation for each in own + flags}
        return wrapper

    return decorate


def name_inputs(paths: list[Path]) -> str:
    """The inputs in a few words, for a message or a title."""
    names = list(dict.fromkeys(map(str, paths)))
    return ", ".join(names) if len(names) < 4 else f"{names[0]} and {len(names) - 1} more"


def files_of(fit: Path) -> list[Path]:
    """A result's own files, given its folder or its posterior.nc."""
    folder = fit.parent if fit.name == _RESULTS[0] else fit
    return [fit, *(folder / name for name in _RESULTS)]


def require_output(output: Path, *inputs: Path) -> None:
    """Refuse, before any work, an output file that cannot be written or that is an input."""
    require_writable(output.parent, [output.name])
    if output.exists() and any(each.exists() and output.samefile(each) for each in inputs):
        raise InputError(
            f"{output} is an input, or part of one, and would be lost. Choose another name with -o."
        )
