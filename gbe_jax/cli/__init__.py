"""The `gbe-jax` command: parse, call, print.

Each command is the function `command` of a module here. Those modules import the rest of the
package inside their functions, so that `--help` waits for nothing.
"""

import atexit
import gc
import shlex
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from gbe_jax._version import __version__
from gbe_jax.cli import (
    aggregate,
    check,
    compare,
    export,
    extract,
    fit,
    planes,
    plot,
    predict,
    simulate,
    validate,
)
from gbe_jax.cli.messages import COMMAND, allow_any_console, plain_warnings, say
from gbe_jax.errors import InputError

COMMANDS: dict[str, Callable[..., None]] = {
    "fit": fit.command,
    "compare": compare.command,
    "planes": planes.command,
    "predict": predict.command,
    "check": check.command,
    "validate": validate.command,
    "aggregate": aggregate.command,
    "plot": plot.command,
    "export": export.command,
    "extract": extract.command,
    "simulate": simulate.command,
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with 0 on success, 2 on bad input and 130 when interrupted."""
    if arguments is None:
        # Importing and tracing make a million lasting objects. Searching them for garbage again
        # and again, and once more at exit, would cost most of a second.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    allow_any_console()
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_program)
    for name, command in COMMANDS.items():
        app.command(name)(command)
    COMMAND.set(shlex.join(["gbe-jax", *(sys.argv[1:] if arguments is None else arguments)]))
    try:
        with plain_warnings():
            app(arguments, prog_name="gbe-jax")
    except InputError as error:
        say(f"error: {error}")
        sys.exit(2)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        say("error: out of memory. Use fewer chains, draws or junctions, or a larger machine.")
        sys.exit(1)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gbe-jax {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Grain boundary energies from triple junctions, with intervals."""
