"""`gbe-jax fit`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gbe_jax.cli import reading
from gbe_jax.cli.device import Device, computing_on
from gbe_jax.cli.messages import COMMAND, noted_warnings, say
from gbe_jax.cli.reference import (
    COverA,
    Reference,
    parse_reference,
    require_usable,
    scale_if_possible,
)
from gbe_jax.errors import ConvergenceWarning, DataWarning, InputError
from gbe_jax.inference.settings import Settings
from gbe_jax.io.writers.staging import require_writable, reserved

_FILES = ("posterior.nc", "energies.csv", "summary.json", "report.html")

Chains = Annotated[int, Option(metavar="N", help="Chains to run.")]
Warmup = Annotated[
    int | None, Option(metavar="N", help="Sweeps that a chain discards. [default: by model]")
]
Draws = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Sweeps that a chain keeps. [default: by model, and more if they fall short]",
    ),
]
Seed = Annotated[int, Option(metavar="N", help="Equal seeds give equal draws.")]


@reading.with_options()
def command(
    paths: reading.Inputs,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    model: Annotated[
        str | None,
        Option(
            metavar="symmetric|misorientation|additive",
            help="The additive model is the published one. [default: symmetric, or misorientation "
            "if no input shows the planes]",
        ),
    ] = None,
    gauge: Annotated[
        str | None, Option(metavar="mean|shell", help="How the scale is fixed. [default: by model]")
    ] = None,
    chains: Chains = 4,
    warmup: Warmup = None,
    draws: Draws = None,
    seed: Seed = 0,
    map: Annotated[bool, Option("--map", help="Find the mode only: fast, no intervals.")] = False,
    resume: Annotated[
        bool, Option("--resume", help="Go on from DIR's checkpoint, or extend a finished run.")
    ] = False,
    num_basis: Annotated[
        int | None, Option(metavar="M", help="B-splines a parameter, for the additive model.")
    ] = None,
    full_gibbs: Annotated[
        bool, Option("--full-gibbs", help="Sample the weights, locks and local scales too: slow.")
    ] = False,
    columnar: reading.Columnar = False,
    table: Annotated[
        Path | None,
        Option(
            "--known",
            metavar="FILE",
            help="Known energies, to fit too and give J/m²: a table with name (or a boundary's "
            "columns), energy and optionally error.",
        ),
    ] = None,
    reference: Reference = None,
    c_over_a: COverA = None,
    device: Device = "auto",
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where host 0 meets the other hosts.")
    ] = None,
    hosts: Annotated[int, Option(metavar="N", help="Hosts that share the chains.")] = 1,
    host_index: Annotated[int, Option(metavar="I", help="This host's number, from 0.")] = 0,
    *,
    options: dict[str, Any],
) -> None:
    """Infer energies, with intervals, from junctions, grain maps, EBSD maps or dihedral angles.

    Writes posterior.nc, energies.csv, summary.json and report.html into DIR.
    """
    lengths = chains, warmup, draws, seed, map
    settings = Settings(model, gauge, *lengths, num_basis, full_gibbs, columnar)
    known = parse_reference(reference)
    if c_over_a is not None and not (known or table):
        raise InputError(
            "--c-over-a is for the name in --reference or in --known; the fit does not need it"
        )
    if known and table:
        raise InputError("--known gives the scale already: make --reference one more of its rows")
    for name in _FILES:
        reading.require_output(output / name, *paths, *filter(None, [table]))
    if not map:
        require_writable(output / "checkpoint", ["state.npz"])

    from gbe_jax.mcmc.devices import join_hosts

    join_hosts(coordinator, hosts, host_index)
    with (
        nullcontext() if host_index else reserved(output),
        computing_on(device),
        _resumable(not map),
        noted_warnings(DataWarning, ConvergenceWarning) as noted,
    ):
        # Only now, since importing BlackJAX starts JAX's backend.
        from gbe_jax.api.fitting import read_and_fit
        from gbe_jax.cli.outputs import write_outputs
        from gbe_jax.evaluation.verdict import judge

        outcome = read_and_fit(
            paths,
            options,
            settings,
            device,
            COMMAND.get(),
            known=table,
            c_over_a=c_over_a,
            name=reading.name_inputs(paths),
            require=lambda phases: require_usable(known, phases, c_over_a) if known else None,
            say=say,
            progress=host_index == 0,
            checkpoint=output / "checkpoint",
            resume=resume,
        )
        if host_index:
            return
        scaled = scale_if_possible(outcome.fit, known, c_over_a) if known else outcome.fit
        scaled.record["options"]["reference"] = reference and reference[0]
        scaled.record["warnings"] = noted
        summary = write_outputs(scaled, outcome.timings, output)
    say(_headline(summary))
    if (verdict := judge(summary, scaled.held_out)).grade:
        say(f"{verdict.headline}. {verdict.reason} See report.html.")
    say(f"wrote {', '.join(_FILES)} in {output}")


@contextmanager
def _resumable(is_sampling: bool) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say(f"interrupted{'; to go on, repeat the command with --resume' * is_sampling}")
        raise


def _headline(summary: dict[str, Any]) -> str:
    parts = [f"used {summary['junctions_used']:,} of {summary['junctions_total']:,} junctions"]
    if summary["noise_degrees"] is not None:
        outliers = f", outliers {len(summary['outliers']):,}" if summary["checks"] else ""
        parts.append(f"noise {summary['noise_degrees']:.2g}°{outliers}")
    if summary["converged"]:
        parts.append(f"R-hat {summary['max_rhat']:.3f}, bulk ESS {summary['min_ess_bulk']:,.0f}")
    else:
        parts.append("mode only, no intervals" if summary["settings"]["map"] else "NOT converged")
    if summary["beats_constant"] is False:
        parts.append("NO BETTER than a constant energy")
    if any(check["misfit"] for check in summary["predictive_checks"]):
        parts.append("the model MISFITS a kind of junction")
    if summary["settled"] is False:
        parts.append("the estimate did NOT settle")
    if "known" in summary and (scale := summary["reference"]):
        parts.append("mean energy {energy:g} ± {error:g} J/m²".format(**scale))
    if twin := summary["twin_ratio"]:
        parts.append(f"twin at {twin['ratio']:.2g} of a general boundary")
    return "\n".join(["; ".join(parts), *map(_ratio, summary.get("interfaces", [])[1:])])


def _ratio(row: dict[str, Any]) -> str:
    if (ratio := row["general"]) is None:
        return f"{row['name']}: no junction ties its energy to that of {row['relative_to']}"
    interval = "" if ratio["lower"] is None else " ({lower:.3f} to {upper:.3f})".format(**ratio)
    return f"{row['name']} has {ratio['ratio']:.3f}{interval} of the energy of {row['relative_to']}"
