"""The options of a run, and what all its parts do with them."""

import gzip
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import gbe_jax
from benchmarks import reference
from gbe_jax.data.junctions import Junctions
from gbe_jax.evaluation.verdict import doubts
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.cusps import describe_cusps

Row = dict[str, str]


@dataclass(frozen=True, eq=False)
class Study:
    """`python -m benchmarks.accuracy --help` describes the attributes."""

    sets: list[str]
    rival: str | None
    draws: int
    repeats: int
    junctions: int | None
    data: Path
    output: Path
    scratch: Path

    def chosen(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self.sets or not self.sets]

    def label(self, name: str) -> str:
        return reference.label(name, self.data)

    def load(self, name: str) -> tuple[Junctions, np.ndarray]:
        return reference.load(name, self.data, self.junctions)

    def microstructure(self, name: str) -> reference.Microstructure:
        return reference.load_microstructure(name, self.data, self.junctions)

    def fit(self, source: Any, **options: Any) -> Fit:
        """The default fit but for its length. `findings` gives what it would warn of."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gbe_jax.DataWarning)
            return Fit.open(gbe_jax.fit(source, draws=self.draws, progress=False, **options))

    def file(self, name: str, source: Path | Junctions) -> Path:
        """An uncompressed file, which the rival can read too."""
        path = self.scratch / f"{name}.dat"
        if isinstance(source, Junctions):
            gbe_jax.write_junctions(source, path)
        elif source.suffix == ".gz":
            path.write_bytes(gzip.decompress(source.read_bytes()))
        else:
            return source
        return path


def findings(fit: Fit) -> Row:
    """What a fit says of itself."""
    cusps = [cusp["name"] + " (locking)" * cusp["locking"] for cusp in describe_cusps(fit)]
    briefs = [doubt.partition(": ")[2].partition(". ")[0] for doubt in doubts(fit)]
    return {
        "noise": f"{float(fit.posterior['noise_degrees'].mean()):.1f}°",
        "cusps": ", ".join(cusps) or "none",
        "doubts": "; ".join(briefs) or "none",
    }
