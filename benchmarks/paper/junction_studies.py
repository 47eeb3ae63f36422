"""The studies on junctions: Tables 2 and 3, and the error where the truth is known."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import gbe_jax
from benchmarks import reference
from gbe_jax.crystal.rotations import unit
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import ConvergenceWarning
from gbe_jax.inference.fitting import run_fit
from gbe_jax.inference.results import Fit
from gbe_jax.inference.settings import Settings
from gbe_jax.paper.additive import model as additive

LINE_VARIANCES = (0.01, 0.05, 0.1, 0.5)
KNOWN_TRUTH = ("ni_exact", "ni_noisy", "ni_rough", "ni_twinned", "morawiec")

Row = dict[str, Any]


class Source(NamedTuple):
    """The folder of reference data, and how many junctions to take from each file."""

    folder: Path
    most_junctions: int | None

    def label(self, name: str) -> str:
        return reference.label(name, self.folder)

    def junctions(self, name: str) -> Junctions:
        if name == "SrTiO3":
            junctions = gbe_jax.read_junctions(self.folder / "measured/srtio3/triples_SrTiO3.dat")
        else:
            junctions, _ = reference.load(name, self.folder)
        return junctions[: self.most_junctions]

    def with_truth(self, name: str) -> tuple[Junctions, np.ndarray]:
        """The usable junctions of a simulated set, and their true energies with mean 1."""
        junctions, truth = reference.load(name, self.folder)
        used = np.flatnonzero(junctions[: self.most_junctions].usable())
        return junctions[used], truth[used] / truth[used].mean()


def table_2_rows(source: Source, name: str, models: list[tuple[str, int | None]]) -> Iterator[Row]:
    """The five-fold held-out residual of each model and size of basis. The folds are the same."""
    junctions = source.junctions(name)
    for model, size in models:
        scores = gbe_jax.validate(junctions, models=[model], num_basis=size)
        score = scores.sel(model=model)
        yield {
            "set": source.label(name),
            "model": model if size is None else f"{model}, m = {size}",
            "MSE": float(score["mse"]),
            "relative to a constant": float(score["ratio"]),
            "its standard error": float(score["standard_error"]),
        }


def line_noise(junctions: Junctions, replications: int) -> tuple[list[Row], np.ndarray]:
    """Table 3: the change δ in the residual when the line is disturbed and ξ̂ is held.

    Returns its rows, and the first replication's δ as (variance, junction, sample axis).
    """
    junctions = junctions[junctions.usable()]
    boundaries, lines = junctions.boundaries, junctions.lines_sample
    with jax.enable_x64(True):
        field, _, mode = additive.fit_mode(junctions, gauge="shell")
        vectors = jax.lax.map(
            lambda boundary: field.capillarity(mode.coefficients.ravel(), *boundary),
            (boundaries.misorientations, boundaries.normals_crystal),
            batch_size=256,
        )
    vectors = np.einsum("nij,ni->nj", boundaries.orientations_a, vectors)
    vectors /= np.vecdot(vectors, boundaries.normals_sample).mean()
    totals = vectors.reshape(-1, 3, 3).sum(axis=1)

    rng, rows, examples = np.random.default_rng(0), [], []
    for variance in LINE_VARIANCES:
        errors = np.sqrt(variance) * rng.normal(size=(replications, *lines.shape))
        changes = np.cross(totals, unit(lines + errors) - lines)
        correlations = np.array([np.corrcoef(change.T)[[0, 0, 1], [1, 2, 2]] for change in changes])
        row: Row = {"variance": variance}
        for pair, values in zip(("r12", "r13", "r23"), correlations.T, strict=True):
            row |= {pair: values.mean(), f"{pair} error": values.std(ddof=1) / len(values) ** 0.5}
        kurtosis = np.mean(changes**4) / np.mean(changes**2) ** 2
        rows.append(row | {"deviation": changes.std(), "kurtosis": kurtosis})
        examples.append(changes[0])
    return rows, np.stack(examples)


def known_truth_row(source: Source, name: str) -> Row:
    """The error of the additive model's mode, of block aggregation and of a constant."""
    junctions, truth = source.with_truth(name)
    with jax.enable_x64(True):
        _, system, mode = additive.fit_mode(junctions, gauge="shell")
        energies = np.asarray(system.energies(system.field(mode.coefficients)))
    estimates = {
        "additive": energies / energies.mean(),
        "aggregation": gbe_jax.block_aggregation(junctions).energies,
        "constant": 1.0,
    }
    errors = {model: np.sqrt(np.mean((at - truth) ** 2)) for model, at in estimates.items()}
    return {"set": source.label(name)} | errors


def posterior_row(source: Source, name: str, draws: int) -> tuple[Row, Fit]:
    """The coverage of the additive model's intervals, and its posterior."""
    junctions, truth = source.with_truth(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # few draws suffice for an average
        fit = run_fit(junctions, Settings("additive", warmup=draws // 4, draws=draws)).fit
    energies = gbe_jax.predict(fit, junctions, capillarity=False)
    lower, upper = (energies[end].to_numpy().reshape(-1, 3) for end in ("lower", "upper"))
    return {
        "set": source.label(name),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
    }, fit
