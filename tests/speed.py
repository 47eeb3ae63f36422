"""A pytest plugin that makes the suite cheap. pyproject.toml loads it before JAX and NumPy.

The tests compile hundreds of programs and run most of them for milliseconds. Workers and
subprocesses inherit these settings, and what is already in the environment wins over them.
"""

import gc
import os
import subprocess
import sys

# These change how machine code is made, and so its rounding, but not the programs that JAX lowers.
# The options of `quick_jit` win over them, so a fit's long loops are compiled as users have them.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
_OLDER_GENERATOR = "--xla_cpu_use_fusion_emitters=false"


def _xla_knows(flag):
    """XLA aborts the process at a flag that its version lacks, so a spare process tries it."""
    trial = [sys.executable, "-c", "from jaxlib.xla_client import CompileOptions as C; C()"]
    environment = os.environ | {"XLA_FLAGS": flag}
    return subprocess.run(trial, env=environment, capture_output=True).returncode == 0


if "XLA_FLAGS" not in os.environ and _xla_knows(_OLDER_GENERATOR):
    os.environ["XLA_FLAGS"] = _OLDER_GENERATOR

# Each worker has one core, and the threads of BLAS and XLA spin while they wait for another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")

# Imports and JAX's caches hold millions of lasting objects, which each full collection searches.
gc.set_threshold(50_000)
