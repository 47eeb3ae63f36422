"""Divide a cold fit's time among compiled programs, their compilation, and the host.

python -m benchmarks.accuracy.shares TRIPLES RESULT.json
"""

import json
import sys
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from jax._src import pjit
from jax._src.interpreters.pxla import ExecuteReplicated

from gbe_jax import predict, read_junctions
from gbe_jax.evaluation.checks import check
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.settings import Settings


def measure(path: str) -> dict[str, float]:
    """Seconds, over what `gbe-jax fit` does. Compilation includes tracing and lowering."""
    junctions, execute = read_junctions(path), ExecuteReplicated.__call__
    running, compiling = [], []

    def execute_and_wait(*arguments: Any) -> Any:
        start = time.time()
        results = jax.block_until_ready(execute(*arguments))
        running.append((start, time.time()))
        return results

    def note(event: str, start: float, end: float, **details: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            compiling.append((start, end))

    jax.monitoring.register_event_time_span_listener(note)
    # JAX has no public clock for whole programs. Without its fast path, all pass through one call.
    with (
        patch.object(pjit, "_get_fastpath_data", lambda *_, **__: None),
        patch.object(ExecuteReplicated, "__call__", execute_and_wait),
    ):
        began = time.time()
        check(junctions)
        fit = run_fit(junctions, Settings()).fit
        predict(fit, fit.triples, capillarity=False)
        total = time.time() - began
    programs, either = _length(running), _length(running + compiling)
    return {"compiled programs": programs, "compilation": either - programs, "host": total - either}


def _length(spans: list[tuple[float, float]]) -> float:
    """Of their union, since traces nest."""
    starts, ends = np.array(sorted(spans)).T
    reached = np.maximum.accumulate(np.append(starts[0], ends))
    return float(np.sum(reached[1:] - np.maximum(starts, reached[:-1])))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    Path(sys.argv[2]).write_text(json.dumps(measure(sys.argv[1])))
