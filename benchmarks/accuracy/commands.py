"""Run whole commands, and measure what they cost."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.study import Study

# A child's peak memory starts from its parent's, so a small process stands between them.
_METER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def run(*command: object, cache: str = "") -> Cost:
    """With this folder for the compilation cache."""
    done = subprocess.run(
        [sys.executable, "-S", "-c", _METER, *map(str, command)],
        env=os.environ | {"XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": ""},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return Cost(seconds, peak / (1e9 if sys.platform == "darwin" else 1e6))


def run_rival(study: Study, path: Path) -> tuple[Cost, np.ndarray]:
    """Also gives its energies, three a junction."""
    assert study.rival is not None
    result = study.scratch / "rival.txt"
    cost = run(*(part.format(input=path, output=result) for part in shlex.split(study.rival)))
    return cost, np.loadtxt(result).ravel()
