"""The reference sets of junctions, or simulated stand-ins where they are absent."""

import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import gbe_jax
from gbe_jax.data.junctions import Junctions

FOLDER = Path(__file__).parents[2] / "shared" / "data"
# Each has its set's size and noise, and the energy of `gbe_jax.simulate`.
STAND_INS: dict[str, dict[str, Any]] = {
    "ni_exact": {"num_junctions": 19_094},
    "ni_noisy": {"num_junctions": 19_094, "noise": 5.0},
    "ni_rough": {"num_junctions": 19_094, "noise": 10.0, "outliers": 0.05},
    "ni_twinned": {"num_junctions": 10_000, "noise": 3.0, "twins": 0.3},
    "morawiec": {"num_junctions": 5000},
}


def label(name: str, folder: Path = FOLDER) -> str:
    """What a table calls a set, so that a stand-in never passes for it."""
    return name if folder.is_dir() else f"stand-in for {name}"


@cache
def load(name: str, folder: Path = FOLDER) -> tuple[Junctions, np.ndarray]:
    """A set's junctions, and their true energies in a row a junction."""
    if not folder.is_dir():
        print(f"{folder} is absent: simulating a stand-in for {name}", file=sys.stderr)
        return gbe_jax.simulate(**STAND_INS[name], seed=0)
    truth = np.loadtxt(folder / "junctions" / f"{name}.truth.csv.gz", delimiter=",", skiprows=1)
    return gbe_jax.read_junctions(folder / "junctions" / f"{name}.dat.gz"), truth[:, -3:]
