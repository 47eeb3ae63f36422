"""The `.npz` that holds a table of the energy, its measured errors and its evaluator."""

import json
import zipfile
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from gbe_jax.io.paths import PathLike
from gbe_jax.io.writers.atomic import atomic_path

_EVALUATOR = "energy_table.py"


def write_energy_table(table: Mapping[str, Any], about: Mapping[str, Any], path: PathLike) -> None:
    """Write NumPy's zip of arrays, with `about.json` and the evaluator's source beside them."""
    with atomic_path(path) as scratch:
        with scratch.open("wb") as file:
            np.savez_compressed(file, **table)
        with zipfile.ZipFile(scratch, "a") as archive:
            archive.writestr("about.json", json.dumps(about, indent=2, allow_nan=False) + "\n")
            archive.writestr(_EVALUATOR, (files(__package__) / _EVALUATOR).read_bytes())


def read_about(path: PathLike) -> dict[str, Any]:
    """What `write_energy_table` recorded of a table."""
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("about.json"))
