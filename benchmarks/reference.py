"""The reference sets of junctions, or simulated stand-ins where they are absent."""

import sys
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gbe_jax
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.data.junctions import Junctions
from gbe_jax.simulation.junctions import simulate_with_truth

FOLDER = Path(__file__).parents[2] / "shared" / "data"
# Each has its set's size and noise, and the energy of `gbe_jax.simulate`.
STAND_INS: dict[str, dict[str, Any]] = {
    "ni_exact": {"num_junctions": 19_094},
    "ni_noisy": {"num_junctions": 19_094, "noise": 5.0},
    "ni_rough": {"num_junctions": 19_094, "noise": 10.0, "outliers": 0.05},
    "ni_twinned": {"num_junctions": 10_000, "noise": 3.0, "twins": 0.3},
    "morawiec": {"num_junctions": 5000},
}
# The file, the name of its truth, and its stand-in. Some have none.
_ANNEALED = {"num_junctions": 19_094, "microstructure": "annealed"}
_FACETED = {"num_junctions": 10_000, "microstructure": "faceted"}
MICROSTRUCTURES: dict[str, tuple[str, str, dict[str, Any] | None]] = {
    "ni_annealed": (".dat.gz", "ni_annealed", _ANNEALED | {"noise": 5.0}),
    "ni_annealed_rough": (".dat.gz", "ni_annealed", _ANNEALED | {"noise": 10.0}),
    "ni_annealed_exact": (".dat.gz", "ni_annealed", _ANNEALED),
    "fe_annealed": (".dat.gz", "fe_annealed", _ANNEALED | {"num_junctions": 10_000, "noise": 3.0}),
    "pure": (".dat.gz", "pure", None),
    "pure_again": (".dat.gz", "pure", None),
    "doped": (".dat.gz", "pure", None),
    "faceted": (".dat.gz", "faceted", _FACETED | {"noise": 5.0}),
    "grown": (".dream3d", "grown", None),
    "grown_coarse": (".dream3d", "grown", None),
}


class Microstructure(NamedTuple):
    """What a fit is given, and some of the material's boundaries as they are before noise.

    In the annealed nickel and in a simulation, they are those of its first junctions, in order.
    """

    source: Path | Junctions
    boundaries: Boundaries
    energies: np.ndarray
    kinds: np.ndarray

    @classmethod
    def simulate(cls, **options: Any) -> "Microstructure":
        made = simulate_with_truth(**options)
        return cls(made.measured, made.exact.boundaries, made.energies.ravel(), made.kinds.ravel())


def label(name: str, folder: Path = FOLDER) -> str:
    """What a table calls a set, so that a stand-in never passes for it."""
    return name if folder.is_dir() else f"stand-in for {name}"


@cache
def load(name: str, folder: Path = FOLDER, most: int | None = None) -> tuple[Junctions, np.ndarray]:
    """A set's junctions, or the first `most`, and their true energies in a row a junction."""
    if not folder.is_dir():
        return gbe_jax.simulate(**_stand_in(name, folder, STAND_INS[name], most))
    truth = np.loadtxt(folder / "junctions" / f"{name}.truth.csv.gz", delimiter=",", skiprows=1)
    junctions = gbe_jax.read_junctions(folder / "junctions" / f"{name}.dat.gz")
    return junctions[:most], truth[:most, -3:]


def microstructure_names(folder: Path = FOLDER) -> list[str]:
    """Those that are there, or have a stand-in."""
    return [name for name, (*_, options) in MICROSTRUCTURES.items() if options or folder.is_dir()]


@cache
def load_microstructure(
    name: str, folder: Path = FOLDER, most: int | None = None
) -> Microstructure:
    suffix, truth, options = MICROSTRUCTURES[name]
    if options and not folder.is_dir():
        return Microstructure.simulate(**_stand_in(name, folder, options, most))
    path = folder / "microstructures" / f"{truth}.boundaries.csv.gz"
    table, source = pd.read_csv(path), path.with_name(name + suffix)
    if most is not None:
        read = gbe_jax.read_junctions if suffix == ".dat.gz" else gbe_jax.extract_junctions
        source = read(source)[:most]
    columns = (
        table.get(f"true_energy_{name}", table["true_energy"]).to_numpy(),
        table["kind"].to_numpy(),
    )
    return Microstructure(source, gbe_jax.read_boundaries(path), *columns)


def capped(options: dict[str, Any], most: int | None) -> dict[str, Any]:
    """The options of a simulation, with no more than `most` junctions."""
    return options | {"num_junctions": min(options["num_junctions"], most or sys.maxsize)}


def _stand_in(name: str, folder: Path, options: dict[str, Any], most: int | None) -> dict[str, Any]:
    print(f"{folder} is absent: simulating a stand-in for {name}", file=sys.stderr)
    return capped(options, most)
