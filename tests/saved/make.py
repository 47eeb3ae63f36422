"""Save small fits in today's format, with their predictions: python tests/saved/make.py

Run it when the format version rises, and keep the files of every version that was released.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import gbe_jax
from gbe_jax.errors import ConvergenceWarning
from gbe_jax.inference.results import FORMAT_VERSION, Fit
from gbe_jax.io.boundaries import COLUMNS
from gbe_jax.io.tables import write_table
from gbe_jax.simulation.sections import cut

HERE = Path(__file__).parent


def save(name, fit):
    path = HERE / f"format-{FORMAT_VERSION}-{name}.nc"
    fit.save(path)
    predicted = gbe_jax.predict(path, gbe_jax.read_boundaries(HERE / "boundaries.csv"))
    columns = {each: predicted[each].values for each in ("energy", "lower", "upper")}
    write_table(columns, path.with_suffix(".csv"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    if not (HERE / "boundaries.csv").exists():
        rows = np.random.default_rng(0).uniform(-1, 1, (12, 9)) * ([180] * 6 + [1] * 3)
        rows[0] = [0, 0, 0, 45, 70.53, 45, 1, -1, 1]  # a twin
        write_table(dict(zip(COLUMNS, rows.round(2).T, strict=True)), HERE / "boundaries.csv")
    junctions, _ = gbe_jax.simulate(100, noise=2, twins=0.1)
    fits = {model: (junctions, model) for model in ("symmetric", "misorientation", "additive")}
    fits["annealed"] = gbe_jax.simulate(100, noise=2, microstructure="annealed")[0], "symmetric"
    for name, (junctions, model) in fits.items():
        save(name, Fit.open(gbe_jax.fit(junctions, model=model, chains=2, draws=10)))

    seen = cut(gbe_jax.simulate(1000, symmetry="6/mmm")[0], noise=2)
    traced = Fit.open(gbe_jax.fit_planes(gbe_jax.fit(seen, chains=2, draws=10)))
    save("traces", replace(traced, junctions=seen[:20], used=traced.used[:20]))  # to keep it small
