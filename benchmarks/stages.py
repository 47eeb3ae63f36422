"""Time the stages of a fit on whatever device there is: python -m benchmarks.stages [INPUT ...]

Without an input it simulates 19,094 junctions. It fits twice, and the second fit compiles nothing.
The host waits for each program here, so the totals are a little above those of `gbe-jax fit`.
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import jax
from jax._src import pjit
from jax._src.interpreters.pxla import ExecuteReplicated

import gbe_jax
from gbe_jax.api.fitting import read_and_fit
from gbe_jax.inference.fitting import timed
from gbe_jax.inference.settings import Settings
from gbe_jax.mcmc.devices import find_devices, running_on

_LEAST_SECONDS = 0.05  # of a program that gets a row


@contextmanager
def metered(spans: list[tuple[float, float]]) -> Iterator[dict[str, Counter]]:
    """By program: its calls, the seconds that they ran, and those of its compilation.

    `spans` gets the start and the end of each call.
    """
    found: dict[str, Counter] = {"calls": Counter(), "running": Counter(), "compiling": Counter()}
    execute = ExecuteReplicated.__call__

    def execute_and_wait(program: Any, *arguments: Any) -> Any:
        began = time.perf_counter()
        results = jax.block_until_ready(execute(program, *arguments))
        found["calls"][program.name] += 1
        spans.append((began, ended := time.perf_counter()))
        found["running"][program.name] += ended - began
        return results

    def note(event: str, seconds: float, fun_name: str = "", **_: Any) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            found["compiling"][fun_name] += seconds

    jax.monitoring.register_event_duration_secs_listener(note)
    # JAX has no public clock for whole programs. Without its fast path, all pass through one call.
    with (
        patch.object(pjit, "_get_fastpath_data", lambda *_, **__: None),
        patch.object(ExecuteReplicated, "__call__", execute_and_wait),
    ):
        yield found


def covered(spans: list[tuple[float, float]]) -> float:
    """The seconds in which at least one ran."""
    total = reached = 0.0
    for began, ended in sorted(spans):
        total, reached = total + max(ended - max(began, reached), 0), max(reached, ended)
    return total


def measure(inputs: Any, device: str) -> tuple[dict[str, float], dict[str, Counter], float]:
    """The seconds of each stage, of each program, and in any program."""
    spans: list[tuple[float, float]] = []
    with metered(spans) as programs, running_on(find_devices(device)):
        fit, _, timings, _ = read_and_fit(inputs, {}, Settings(), device)
        with timed(timings, "predict"):
            gbe_jax.predict(fit, fit.junctions[fit.used], capillarity=False)
        return timings, {name: each.copy() for name, each in programs.items()}, covered(spans)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="*", metavar="INPUT")
    parser.add_argument("--device", default="auto", help="as for gbe-jax fit")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gbe_jax.DataWarning)
    inputs = options.inputs or gbe_jax.simulate(19_094, noise=5.0)[0]
    (first, cold, _), (second, warm, compiled) = (measure(inputs, options.device) for _ in range(2))

    print(f"On {find_devices(options.device)[0].device_kind}, in seconds:\n")
    print("| stage | first fit | second fit |\n| --- | --- | --- |")
    for stage in first:
        print(f"| {stage} | {first[stage]:.1f} | {second[stage]:.1f} |")
    print("\n| program | calls | running, on all threads | compiling |\n| --- | --- | --- | --- |")
    for name, seconds in (warm["running"] + cold["compiling"]).most_common():
        if seconds > _LEAST_SECONDS:
            cells = f"{warm['running'][name]:.2f} | {cold['compiling'][name]:.2f}"
            print(f"| {name} | {warm['calls'][name]} | {cells} |")
    share = compiled / (sum(second.values()) - second["read"])
    print(f"\nAfter reading, {share:.0%} of the second fit is in compiled programs.")


if __name__ == "__main__":
    main()
