"""`gbe-jax compare`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gbe_jax.cli import reading
from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.fit import Chains, Draws, Seed, Warmup
from gbe_jax.cli.messages import COMMAND, noted_warnings, say
from gbe_jax.errors import ConvergenceWarning, DataWarning
from gbe_jax.inference.settings import Settings
from gbe_jax.io.writers.staging import reserved

_FILES = ("posterior.nc", "differences.csv", "summary.json", "report.html")


@reading.with_options()
def command(
    samples: Annotated[
        list[Path],
        Argument(
            metavar="SAMPLE...",
            help="Two or more, the reference first. Each is a file, a folder of files, or what "
            "`fit` wrote.",
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    at: Annotated[
        Path | None,
        Option(metavar="FILE", help="Boundaries, as for `predict`. [default: the familiar ones]"),
    ] = None,
    chains: Chains = 4,
    warmup: Warmup = None,
    draws: Draws = None,
    seed: Seed = 0,
    columnar: reading.Columnar = False,
    device: Device = "auto",
    *,
    options: dict[str, Any],
) -> None:
    """Say whether the energies of samples differ, where, and by how much.

    Writes posterior.nc, differences.csv, summary.json and report.html into DIR.
    """
    settings = Settings(None, None, chains, warmup, draws, seed, columnar=columnar)
    inputs = [*samples, *(each / "posterior.nc" for each in samples), *filter(None, [at])]
    for name in _FILES:
        reading.require_output(output / name, *inputs)
    with (
        reserved(output),
        computing_on(device),
        noted_warnings(DataWarning, ConvergenceWarning) as noted,
    ):
        from gbe_jax.api.comparing import read_and_compare
        from gbe_jax.cli.outputs import write_comparison
        from gbe_jax.evaluation.changes import judge_comparison

        compared = read_and_compare(
            samples, options, settings, device, COMMAND.get(), at, True, say
        )
        compared.record["warnings"] = noted
        write_comparison(compared, output)
    verdict = judge_comparison(compared.record)
    say(f"{verdict.headline}. {verdict.reason}\nwrote {', '.join(_FILES)} in {output}")
